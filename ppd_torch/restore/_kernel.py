"""The point spread function, as `deblur` takes it."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.items import last_axes
from ppd_torch.core.notes import Note
from ppd_torch.estimate import without_background
from ppd_torch.operators import kernel_tensor


def normalised_kernel(psf: Any, ndim: int, clean: bool) -> tuple[Tensor, list[Note]]:
    """Kernels of sum 1 as (B or 1, C or 1, ...), in float64 on the CPU, and notes on them.

    Args:
        psf: None means no blur.
        clean: Whether to take the background off a kernel that was measured.
    """
    if psf is None:
        return torch.ones([1] * (2 + ndim), dtype=torch.float64, device="cpu"), []
    kernel = kernel_tensor(psf, ndim).detach().cpu().double()
    if kernel.ndim > 2 + ndim:
        axes = "(B, C, h, w)" if ndim == 2 else "(B, C, d, h, w)"
        raise ValueError(f"a kernel has at most the axes {axes}, not {tuple(kernel.shape)}")
    kernel = kernel[(None,) * (2 + ndim - kernel.ndim)]
    kernel, notes = without_background(kernel) if clean else (kernel, [])
    axes_of_taps = tuple(range(2, kernel.ndim))
    total = kernel.sum(axes_of_taps, keepdim=True)
    if (total <= 1e-3 * kernel.abs().sum(axes_of_taps, keepdim=True)).any():
        raise ValueError(
            "the kernel's taps must have a positive sum, as a blur's do; if it was measured, "
            "too much background may have been subtracted"
        )
    kernel = kernel / total
    notes += _off_centre(kernel.sum(2) if ndim == 3 else kernel)
    return kernel[:, :1] if (kernel == kernel[:, :1]).all() else kernel, notes


def is_identity(kernel: Tensor) -> bool:
    """Whether the (C, ...) kernels of one image leave it as it is."""
    centre = kernel[last_axes(slice(side // 2, side // 2 + 1) for side in kernel.shape[1:])]
    return bool(centre.all()) and int(kernel.count_nonzero()) == centre.numel()


def _off_centre(kernel: Tensor) -> list[Note]:
    sides = kernel.shape[-2:]
    profiles = kernel.sum(3), kernel.sum(2)
    down, right = (
        (profile * (torch.arange(side) - side // 2)).sum(2).flatten()
        for profile, side in zip(profiles, sides, strict=True)
    )
    distance = torch.hypot(down, right)
    worst = distance.argmax()
    if distance[worst] <= max(2, max(sides) / 3.5):
        return []
    text = (
        f"The kernel's mass lies off centre ({down[worst]:+.1f} rows, {right[worst]:+.1f} "
        "columns), so the image will shift the other way; crop or pad the kernel around its "
        "mass to avoid that."
    )
    return [Note(text, is_warning=True, topic="kernel")]


def stacked_kernels(kernels: Sequence[Tensor]) -> Tensor:
    """Join (1, C or 1, ...) kernels of any sizes into one batch, keeping their centres."""
    shape = [max(sides) for sides in zip(*(kernel.shape for kernel in kernels), strict=True)]
    stacked = kernels[0].new_zeros(len(kernels), *shape[1:])
    for item, kernel in enumerate(kernels):
        sides = zip(shape[2:], kernel.shape[2:], strict=True)
        place = [slice(full // 2 - own // 2, full // 2 - own // 2 + own) for full, own in sides]
        stacked[item][last_axes(place)] = kernel[0]
    return stacked
