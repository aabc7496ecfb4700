"""Linear operators with exact adjoints, and blur kernels."""

from ppd_torch.operators._algebra import Adjoint as Adjoint
from ppd_torch.operators._algebra import Composition as Composition
from ppd_torch.operators._algebra import Scaled as Scaled
from ppd_torch.operators._base import Identity, LinearOperator
from ppd_torch.operators._base import ZeroOperator as ZeroOperator
from ppd_torch.operators._base import check_operator as check_operator
from ppd_torch.operators._blur import BOUNDARIES as BOUNDARIES
from ppd_torch.operators._blur import Blur, GaussianBlur
from ppd_torch.operators._blur import check_fit as check_fit
from ppd_torch.operators._blur import kernel_tensor as kernel_tensor
from ppd_torch.operators._blur import transfer_function as transfer_function
from ppd_torch.operators._convolution import rank_one_factors as rank_one_factors
from ppd_torch.operators._details import HaarDetails as HaarDetails
from ppd_torch.operators._fourier import Fourier
from ppd_torch.operators._gradient import Gradient
from ppd_torch.operators._gradient import laplacian_spectrum as laplacian_spectrum
from ppd_torch.operators._kernel_resampling import resample_kernel
from ppd_torch.operators._layout import Reshape, Select
from ppd_torch.operators._matrix import Matrix
from ppd_torch.operators._optics import confocal_kernel, widefield_kernel
from ppd_torch.operators._optics import haze_shape as haze_shape
from ppd_torch.operators._padding import fold as fold
from ppd_torch.operators._padding import pad as pad
from ppd_torch.operators._padding import source_index as source_index
from ppd_torch.operators._patches import Patches as Patches
from ppd_torch.operators._psf import (
    airy_kernel,
    disk_kernel,
    gaussian_kernel,
    moffat_kernel,
    motion_kernel,
)
from ppd_torch.operators._sampling import Mask, Subsample
from ppd_torch.operators._stack import Stack
from ppd_torch.operators._undecimated import UndecimatedWavelet
from ppd_torch.operators._varying_blur import MOST_MIXED as MOST_MIXED
from ppd_torch.operators._varying_blur import KernelMixture as KernelMixture
from ppd_torch.operators._varying_blur import VaryingBlur
from ppd_torch.operators._varying_blur import node_weights as node_weights
from ppd_torch.operators._wavelet import WaveletTransform
from ppd_torch.operators._wavelet import assemble_bands as assemble_bands

__all__ = [
    "Blur",
    "Fourier",
    "GaussianBlur",
    "Gradient",
    "Identity",
    "LinearOperator",
    "Mask",
    "Matrix",
    "Reshape",
    "Select",
    "Stack",
    "Subsample",
    "UndecimatedWavelet",
    "VaryingBlur",
    "WaveletTransform",
    "airy_kernel",
    "confocal_kernel",
    "disk_kernel",
    "gaussian_kernel",
    "moffat_kernel",
    "motion_kernel",
    "resample_kernel",
    "widefield_kernel",
]
