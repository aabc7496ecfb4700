"""The point spread function, as `deblur` takes it."""

import warnings
from typing import Any

import torch
from torch import Tensor

from ppd_torch.operators import kernel_tensor


def normalised_kernel(psf: Any, ndim: int = 2) -> Tensor:
    """Kernels of sum 1 as (B or 1, C or 1, ...), in float64 on the CPU. None means no blur."""
    if psf is None:
        return torch.ones([1] * (2 + ndim), dtype=torch.float64, device="cpu")
    kernel = kernel_tensor(psf, ndim).detach().cpu().double()
    if kernel.ndim > 2 + ndim:
        axes = "(B, C, h, w)" if ndim == 2 else "(B, C, d, h, w)"
        raise ValueError(f"a kernel has at most the axes {axes}, not {tuple(kernel.shape)}")
    kernel = kernel[(None,) * (2 + ndim - kernel.ndim)]
    axes_of_taps = tuple(range(2, kernel.ndim))
    total = kernel.sum(axes_of_taps, keepdim=True)
    if (total <= 1e-3 * kernel.abs().sum(axes_of_taps, keepdim=True)).any():
        raise ValueError(
            "the kernel's taps must have a positive sum, as a blur's do; if it was measured, "
            "too much background may have been subtracted"
        )
    kernel = kernel / total
    _warn_if_off_centre(kernel.sum(2) if ndim == 3 else kernel)
    return kernel[:, :1] if (kernel == kernel[:, :1]).all() else kernel


def is_identity(kernel: Tensor) -> bool:
    """Whether the (C, ...) kernels of one image leave it as it is."""
    centre = kernel[(slice(None), *(side // 2 for side in kernel.shape[1:]))]
    return bool(centre.all()) and int(kernel.count_nonzero()) == centre.numel()


def _warn_if_off_centre(kernel: Tensor) -> None:
    sides = kernel.shape[-2:]
    profiles = kernel.sum(3), kernel.sum(2)
    down, right = (
        (profile * (torch.arange(side) - side // 2)).sum(2).flatten()
        for profile, side in zip(profiles, sides, strict=True)
    )
    distance = torch.hypot(down, right)
    worst = distance.argmax()
    if distance[worst] > max(2, max(sides) / 3.5):
        warnings.warn(
            f"the kernel's mass lies off centre ({down[worst]:+.1f} rows, {right[worst]:+.1f} "
            "columns), so the image will shift the other way; crop or pad the kernel around "
            "its mass to avoid that",
            stacklevel=4,
        )
