"""Moving a measured kernel to a grid with another voxel size."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.checks import check_positive
from ppd_torch.core.precision import device_for
from ppd_torch.operators._blur import kernel_tensor

SUBSAMPLES = 16


def resample_kernel(kernel: Any, voxel_size: Sequence[float], to: Sequence[float]) -> Tensor:
    """Resample a kernel from one voxel size to another, keeping its sum and its centre.

    Args:
        kernel: Its last `len(voxel_size)` axes are resampled, each about the index `size // 2`.
        voxel_size: The spacing of the kernel's samples, as (Z, Y, X) or (Y, X).
        to: The spacing of the image's samples, in the same unit.

    Returns:
        A float64 kernel with odd sides that covers the same extent. It is on the CPU if the
        kernel's device has no float64.

    Examples:
        >>> from ppd_torch.operators import gaussian_kernel, resample_kernel
        >>> resample_kernel(gaussian_kernel(4.0), (0.05, 0.05), to=(0.1, 0.1)).shape
        torch.Size([13, 13])
    """
    if len(voxel_size) != len(to):
        raise ValueError(f"the voxel sizes {voxel_size} and {to} need the same number of axes")
    axes = tuple(range(-len(to), 0))
    kernel = kernel_tensor(kernel, len(to))
    resampled = kernel = kernel.to(device_for(torch.float64, kernel.device)).double()
    for dim, old, new in zip(axes, voxel_size, to, strict=True):
        check_positive(old, "voxel_size")
        check_positive(new, "to")
        if not 0.01 < new / old < 100:
            raise ValueError(f"the voxel sizes {voxel_size} and {to} seem to be in different units")
        weights = _interpolation(kernel.shape[dim], new / old).to(kernel.device)
        resampled = (resampled.movedim(dim, -1) @ weights.T).movedim(-1, dim)
    if kernel.min() >= 0:  # Cubic interpolation overshoots beside a steep edge.
        resampled = resampled.clamp(min=0)
    return resampled * kernel.sum(axes, keepdim=True) / resampled.sum(axes, keepdim=True)


def _interpolation(size: int, step: float) -> Tensor:
    """The matrix that takes `size` samples to samples that are `step` of them apart."""
    reach = math.ceil((size // 2 + 0.5) / step - 0.5)
    centres = step * torch.arange(-reach, reach + 1, dtype=torch.float64)
    # A larger voxel averages over more of the kernel. The old samples are already averages over
    # a width of 1, and the variances of two averages add, so only this much is left to average.
    width = math.sqrt(max(step**2 - 1, 0))
    within = width * ((torch.arange(SUBSAMPLES, dtype=torch.float64) + 0.5) / SUBSAMPLES - 0.5)
    t = (centres[:, None, None] + within - (torch.arange(size) - size // 2)[:, None]).abs()
    # This is the Catmull-Rom cubic.
    near, far = (1.5 * t - 2.5) * t**2 + 1, ((2.5 - 0.5 * t) * t - 4) * t + 2
    return torch.where(t < 1, near, torch.where(t < 2, far, 0)).mean(-1)
