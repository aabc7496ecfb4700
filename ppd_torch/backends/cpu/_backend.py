"""The back end for the CPU, on Numba."""

from torch import Tensor

from ppd_torch.backends._fourier import RealFourier
from ppd_torch.backends._interfaces import Backend, FourierTransform
from ppd_torch.backends._tables import FilterTable
from ppd_torch.backends.cpu._fourier import PackedFourier
from ppd_torch.backends.cpu._photons import PhotonPasses
from ppd_torch.backends.cpu._split import SplitPass
from ppd_torch.backends.cpu._stencil import tap_count
from ppd_torch.backends.cpu._wavelet import WaveletPass

_MOST_TAPS = 80


def _fourier(like: Tensor, ndim: int) -> FourierTransform:
    return RealFourier(like, ndim) if like.shape[-1] % 2 else PackedFourier(like, ndim)


def _is_cheap(bank: FilterTable) -> bool:
    return tap_count(bank) <= _MOST_TAPS


BACKEND = Backend(WaveletPass, SplitPass, PhotonPasses, _fourier, _is_cheap, is_proven=True)
