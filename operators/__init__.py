"""Linear operators with exact adjoints, and blur kernels."""

from ppd_torch.operators._base import Identity, LinearOperator
from ppd_torch.operators._blur import Blur, GaussianBlur
from ppd_torch.operators._gradient import Gradient
from ppd_torch.operators._matrix import Matrix
from ppd_torch.operators._psf import disk_kernel, gaussian_kernel, motion_kernel
from ppd_torch.operators._stack import Stack
from ppd_torch.operators._undecimated import UndecimatedWavelet
from ppd_torch.operators._wavelet import WaveletTransform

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
