"""Linear operators with exact adjoints, and blur kernels."""

from ppd_torch.operators._base import Identity, LinearOperator
from ppd_torch.operators._base import check_operator as check_operator
from ppd_torch.operators._blur import BOUNDARIES as BOUNDARIES
from ppd_torch.operators._blur import Blur, GaussianBlur
from ppd_torch.operators._blur import check_fit as check_fit
from ppd_torch.operators._blur import kernel_tensor as kernel_tensor
from ppd_torch.operators._blur import transfer_function as transfer_function
from ppd_torch.operators._convolution import rank_one_factors as rank_one_factors
from ppd_torch.operators._details import HaarDetails as HaarDetails
from ppd_torch.operators._gradient import Gradient
from ppd_torch.operators._matrix import Matrix
from ppd_torch.operators._padding import fold as fold
from ppd_torch.operators._padding import pad as pad
from ppd_torch.operators._padding import source_index as source_index
from ppd_torch.operators._psf import disk_kernel, gaussian_kernel, motion_kernel
from ppd_torch.operators._stack import Stack
from ppd_torch.operators._undecimated import UndecimatedWavelet
from ppd_torch.operators._wavelet import WaveletTransform
from ppd_torch.operators._wavelet import assemble_bands as assemble_bands

__all__ = [
    "Blur",
    "GaussianBlur",
    "Gradient",
    "Identity",
    "LinearOperator",
    "Matrix",
    "Stack",
    "UndecimatedWavelet",
    "WaveletTransform",
    "disk_kernel",
    "gaussian_kernel",
    "motion_kernel",
]
