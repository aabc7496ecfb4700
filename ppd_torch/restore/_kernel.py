"""The point spread function, as `deblur` takes it."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.items import last_axes
from ppd_torch.core.notes import Note
from ppd_torch.estimate import distil_beads, is_bead_field, without_background
from ppd_torch.operators import kernel_tensor


def normalised_kernel(psf: Any, ndim: int, clean: bool) -> tuple[Tensor, list[Note]]:
    """Kernels of sum 1 as (B or 1, C or 1, ...), in float64 on the CPU, and notes on them.

    Args:
        clean: Whether to take the background off a kernel that was measured, or to distil it
            from a field of beads.
    """
    kernel = kernel_tensor(psf, ndim).detach().cpu().double()
    if kernel.ndim > 2 + ndim:
        shape = tuple(kernel.shape)
        raise ValueError(f"a kernel has at most the axes B, C and {ndim} spatial ones, not {shape}")
    kernel = kernel[(None,) * (2 + ndim - kernel.ndim)]
    cleaned = from_beads if shows_beads(kernel) else without_background
    kernel, notes = cleaned(kernel) if clean else (kernel, [])
    axes_of_taps = tuple(range(2, kernel.ndim))
    total = kernel.sum(axes_of_taps, keepdim=True)
    if (total <= 1e-3 * kernel.abs().sum(axes_of_taps, keepdim=True)).any():
        raise ValueError(
            "the kernel's taps must have a positive sum, as a blur's do; if it was measured, "
            "too much background may have been subtracted"
        )
    kernel = kernel / total
    notes += _off_centre(kernel.reshape(*kernel.shape[:2], -1, *kernel.shape[-2:]).sum(2))
    return kernel[:, :1] if (kernel == kernel[:, :1]).all() else kernel, notes


def shows_beads(kernels: Tensor) -> bool:
    """Whether (B, C, ...) kernels are in fact recordings of many beads."""
    return any(map(is_bead_field, kernels.flatten(0, 1).numpy()))


def from_beads(recordings: Tensor) -> tuple[Tensor, list[Note]]:
    """The (B, C, ...) kernels that recordings of beads show, and a note on them."""
    found = list(map(distil_beads, recordings.flatten(0, 1).numpy()))
    kernels = [without_negative_taps(torch.from_numpy(own.kernel)[None, None]) for own in found]
    counts = ", ".join(str(own.used) for own in found)
    note = Note(f"The kernel is the mean of {counts} beads in its recording.", topic="kernel")
    return stacked_kernels(kernels)[:, 0].unflatten(0, recordings.shape[:2]), [note]


def without_negative_taps(kernel: Tensor) -> Tensor:
    """(B, C, ...) kernels that sum to one and that light could have made.

    Negative taps are the noise of a measurement. Setting them to zero would leave the positive
    half of that noise as a false haze, so taps that are no stronger are averaged first.
    """
    if kernel.min() < 0:
        noise, planes = kernel[kernel < 0].square().mean().sqrt(), kernel.flatten(0, -3)
        smooth = torch.nn.functional.avg_pool2d(planes, 5, 1, 2).view_as(kernel)
        kernel = torch.where(kernel > 3 * noise, kernel, smooth.clamp(0, float(3 * noise)))
    return kernel / kernel.sum(tuple(range(2, kernel.ndim)), keepdim=True)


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
