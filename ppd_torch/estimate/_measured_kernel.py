"""Take the camera's offset and noise off a kernel that was measured, such as an image of a bead.

A pedestal of one per cent of the peak holds more light than a small blur does, once it is summed
over the whole frame. It would pass for a wide haze, and undoing that haze ruins the image.
"""

from functools import lru_cache

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import pad

from ppd_torch.core.notes import Note

_LEAST_SIDE = 9
_DIFFERENCE_QUANTILE = 1.47  # 70% of the differences of two standard normal values are smaller.
_SECOND_DIFFERENCE_MEDIAN = 1.65  # Half of their second differences are smaller.
_LEAST_EFFECT = 0.02  # The share of the kernel's mass below which a background is left alone.
_SIGNIFICANT = 3.5  # deviations


def without_background(kernels: Tensor) -> tuple[Tensor, list[Note]]:
    """Clean (B, C, ...) kernels. Those that were computed, or are clean, come back as they are."""
    cleaned, offsets = zip(*map(_cleaned, kernels.flatten(0, 1)), strict=True)
    if all(offset is None for offset in offsets):
        return kernels, []
    kernels = torch.stack(cleaned).view(kernels.shape)
    offset = max((offset or 0.0 for offset in offsets), key=abs)
    what = f"a background of {offset:.4g}" if offset else "the noise around it"
    notes = [Note(f"The kernel looks measured, so {what} was taken off.", topic="kernel")]
    if offset > 0 and any(shift := _shift_to_centre(kernels)):
        kernels = _shifted(kernels, shift)
        notes.append(Note(f"The bead was moved to the centre, by {shift} pixels.", topic="kernel"))
    return _cropped(kernels), notes


def _cleaned(kernel: Tensor) -> tuple[Tensor, float | None]:
    """The kernel and the offset that was taken off it, which is None if nothing was changed."""
    if min(kernel.shape[-2:]) < _LEAST_SIDE or not _may_have_background(kernel.numpy()):
        return kernel, None
    return _examined(kernel.double().numpy().tobytes(), kernel.shape)


@lru_cache(maxsize=4)  # A folder of images brings the same kernel again and again.
def _examined(taps: bytes, shape: torch.Size) -> tuple[Tensor, float | None]:
    kernel = torch.from_numpy(np.frombuffer(taps).reshape(shape).copy())
    smooth = _box(kernel, 1)
    peak = map(int, np.unravel_index(int(smooth.argmax()), kernel.shape))
    axes = [(torch.arange(n) - at) / n for n, at in zip(kernel.shape, peak, strict=True)]
    distance = torch.stack(torch.meshgrid(*axes, indexing="ij")).norm(dim=0).flatten()
    by_distance = kernel.flatten()[distance.argsort(stable=True)]
    count = len(by_distance)
    inner, outer = by_distance[count // 2 : count * 7 // 10], by_distance[count * 8 // 10 :]
    level = float(outer.median())
    spread = float(outer.diff().abs().quantile(0.7)) / _DIFFERENCE_QUANTILE
    height = float(smooth.max()) - level
    # The wings of a real blur go on falling towards the rim, but a camera's offset is level.
    chance = _SIGNIFICANT * spread * (2.5 / len(outer)) ** 0.5
    fall = abs(float(inner.median()) - level)
    is_level = fall <= chance + min(0.1 * abs(level), 0.01 * height)
    if not is_level or height <= 4 * spread or _dips_below(kernel, smooth, level):
        return kernel, None

    # Noise that was clipped at zero has a median of zero, but a mean above it.
    calm = outer[(outer - level).abs() <= 6 * spread]
    background, spread = float(calm.mean()), float(calm.std())
    light = kernel - background
    if spread > 1e-9 * height:
        light = _without_noise(light, spread)
    mass, changed = light.sum(), (kernel - light).abs().sum()
    if mass <= 0 or changed < _LEAST_EFFECT * mass:
        return kernel, None
    return light, background if abs(background) > spread else 0.0


def _dips_below(kernel: Tensor, smooth: Tensor, level: float) -> bool:
    """Whether part of the kernel lies well under a level that is therefore light, not an offset.

    The cone of a widefield microscope fills the rim of its volume, but not near the focal plane.
    """
    noise = float(kernel.diff(n=2).abs().median()) / _SECOND_DIFFERENCE_MEDIAN
    return level > 0 and float(smooth.flatten().quantile(0.01)) < min(0.7 * level, level - noise)


def _may_have_background(kernel: NDArray) -> bool:
    """Whether the four corners look alike and are not empty, as under an offset or noise."""
    rows, columns = (side // 4 + 1 for side in kernel.shape[-2:])
    corners = np.array(
        [kernel[..., ::i, ::j][..., :rows, :columns].ravel() for i in (1, -1) for j in (1, -1)]
    )
    sizes = np.sort(np.abs(corners).mean(1))  # A bead that is off centre may fill one of them.
    is_filled = (corners != 0).mean(1).min() > 0.15
    return bool(is_filled and sizes[0] > max(0.25 * sizes[2], 1e-6 * kernel.max()))


def _without_noise(light: Tensor, spread: float) -> Tensor:
    """Zero the taps that neither lie beside a bright one nor belong to a faint, wide glow."""

    def is_bright(values: Tensor, radius: int, deviations: float) -> Tensor:
        taps = _box_sum(torch.ones_like(light), radius)
        return _box(values, radius) > deviations * spread / taps.sqrt()

    core = _box(is_bright(light, 1, 1.5 * _SIGNIFICANT).to(light), 1) > 1e-9
    # The limit keeps the core from lifting the wide means around it.
    glow = is_bright(light.clamp(max=2 * spread), 4, _SIGNIFICANT)
    return light * (core | glow)


def _box(values: Tensor, radius: int) -> Tensor:
    """The mean over the part of a box round each tap that lies within the kernel."""
    return _box_sum(values, radius) / _box_sum(torch.ones_like(values), radius)


def _box_sum(values: Tensor, radius: int) -> Tensor:
    side = 2 * radius + 1
    means = ndimage.uniform_filter(values.numpy(), side, mode="constant")
    return torch.from_numpy(means) * side**values.ndim


def _shift_to_centre(kernels: Tensor) -> list[int]:
    """Whole pixels from a bead's core to the index `size // 2`, the same for all kernels.

    A blur that is no round spot, such as a shake, has no such centre and gives an empty list.
    """
    total = kernels.sum((0, 1))
    peak = _box(total, 1).max()
    places = (total > 0.3 * peak).nonzero()
    weights = total[tuple(places.T)] - 0.3 * peak
    middle = (weights @ places.to(total) / weights.sum()).round().long()
    lateral = (places - middle)[:, -2:].to(total)
    narrow, wide = torch.linalg.eigvalsh(lateral.T @ lateral / len(lateral)) + 0.25
    if total[tuple(middle)] < 0.7 * peak or wide > 2.5 * narrow:
        return []
    return [side // 2 - at for side, at in zip(total.shape, middle.tolist(), strict=True)]


def _shifted(kernels: Tensor, shifts: list[int]) -> Tensor:
    """Move the centre by padding one side, so that no light is lost."""
    margins = [(2 * max(shift, 0), 2 * max(-shift, 0)) for shift in reversed(shifts)]
    return pad(kernels, [side for pair in margins for side in pair])


def _cropped(kernels: Tensor) -> Tensor:
    """Drop as many empty lines from both ends of each axis, which keeps the centre."""
    for dim in range(2, kernels.ndim):
        used = kernels.movedim(dim, 0).flatten(1).any(1).nonzero()
        empty = min(int(used[0]), kernels.shape[dim] - 1 - int(used[-1]))
        kernels = kernels.narrow(dim, empty, kernels.shape[dim] - 2 * empty)
    return kernels
