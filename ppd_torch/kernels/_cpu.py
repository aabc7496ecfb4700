"""The back end for the CPU, on Numba."""

from torch import Tensor

from ppd_torch.kernels._cpu_fourier import PackedFourier
from ppd_torch.kernels._cpu_split import SplitPass
from ppd_torch.kernels._cpu_wavelet import WaveletPass
from ppd_torch.kernels._fourier import RealFourier
from ppd_torch.kernels._interfaces import Backend, Fourier
from ppd_torch.kernels._stencil import tap_count
from ppd_torch.kernels._tables import FilterBank

_MOST_TAPS = 80


def _fourier(like: Tensor) -> Fourier:
    return RealFourier(like) if like.shape[-1] % 2 else PackedFourier(like)


def _is_cheap(bank: FilterBank) -> bool:
    return tap_count(bank) <= _MOST_TAPS


BACKEND = Backend(WaveletPass, SplitPass, _fourier, _is_cheap, is_proven=True)
