"""The grid and the tiles on which photon counts are restored."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ppd_torch.core.fourier import fast_length
from ppd_torch.imaging import Degradation, Grid, Pixels, UniformBlur
from ppd_torch.operators import Blur, LinearOperator, pad
from ppd_torch.restore._kernel import without_negative_taps
from ppd_torch.restore._settings import Settings
from ppd_torch.restore._tiles import TileSpan, axis_spans, tiling

_SLACK = 4  # Unseen samples between opposite faces, which the prior would otherwise tie together.
_OWN_MARGIN = 16
_NEGLIGIBLE = 1e-6  # The share of a kernel's light that may be cut from each of its faces.
# A sample of the scene takes about 250 bytes while it is restored.
_MOST_SAMPLES = {2: 2**21, 3: 5 * 2**20}
_LEAST_SIDE, _MOST_OVERLAP = 160, 32  # Smaller tiles would consist mostly of overlap.


@dataclass(frozen=True)
class Scene:
    """A grid whose faces are all out of sight, and the operator that images it.

    Attributes:
        sensor: The size of the operator's output, whose first corner the pixels fill.
        kernel: The blur as the pixels show it, with no negative taps.
    """

    operator: LinearOperator
    grid: Grid
    sensor: tuple[int, ...]
    kernel: Tensor

    def on_sensor(self, values: Tensor, fill: float) -> Tensor:
        """Extend values, one for each pixel, to the size of the operator's output."""
        sides = zip(values.shape[2:], self.sensor, strict=True)
        margins = [n for side, full in reversed(list(sides)) for n in (0, full - side)]
        return torch.nn.functional.pad(values, margins, value=fill)


class _WithoutSlack(LinearOperator):
    """Drop the last `_SLACK` samples along each spatial axis."""

    def forward(self, x: Tensor) -> Tensor:
        for dim in range(2, x.ndim):
            x = x.narrow(dim, 0, x.shape[dim] - _SLACK)
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        for dim in range(2 - y.ndim, 0):
            y = pad(y, dim, 0, _SLACK, "zeros")
        return y


def scene_for(forward: Degradation, pixels: Pixels, boundary: str) -> Scene:
    """State how a scene becomes these pixels."""
    size, ndim = tuple(pixels.values.shape[2:]), pixels.values.ndim - 2
    kernel = without_negative_taps(forward.kernel)
    if type(forward) is UniformBlur and boundary == "unknown":
        kernel = _trimmed(kernel, size).to(pixels.values, non_blocking=True)
        # Opposite faces get margins of their own, or a bright body beyond one would show at both.
        least = (n + _margins(taps) for n, taps in zip(size, kernel.shape[2:], strict=True))
        shape = tuple(fast_length(n, (2, 3, 5, 7, 11), step=8 if n > 48 else 4) for n in least)
        return Scene(Blur(kernel, ndim=ndim), Grid(shape, size, (0,) * ndim, True), shape, kernel)
    if type(forward) is UniformBlur:
        forward = UniformBlur(kernel)
    observation = forward.observe(pixels, boundary, split=False)
    inner = observation.grid
    sensor = observation.operator.output_shape_for((pixels.values.shape[1], *inner.shape))[1:]
    shape = tuple(side + _SLACK for side in inner.shape)
    grid = Grid(shape, inner.size, inner.origin, False)
    return Scene(observation.operator @ _WithoutSlack(), grid, sensor, kernel.to(pixels.values))


def _margins(taps: int) -> int:
    """The samples between opposite faces. Light from far out is smooth, so both may share those."""
    return max(min(taps - 1, taps // 2 + _OWN_MARGIN), _SLACK)


def _reach(kernel: Tensor, dim: int, lost: float) -> int:
    """How far from its centre the kernel holds all but the share `lost` of its light."""
    profile = kernel.abs().transpose(dim, -1).reshape(-1, kernel.shape[dim]).sum(0).cpu()
    distance = (torch.arange(len(profile), device="cpu") - len(profile) // 2).abs()
    beyond = profile.sum() - torch.zeros_like(profile).index_add(0, distance, profile).cumsum(0)
    return int((beyond > lost * profile.sum()).sum())


def _trimmed(kernel: Tensor, size: Sequence[int]) -> Tensor:
    """The kernel without its empty rim, and reaching little further than the image is long.

    What is cut is not made up for, since that light falls outside the image. Light that comes in
    from as far away is smooth, and the nearer part of the margin accounts for it.
    """
    for dim, side in enumerate(size, -len(size)):
        reach, centre = min(_reach(kernel, dim, _NEGLIGIBLE), max(side, 16)), kernel.shape[dim] // 2
        if 2 * reach + 1 < kernel.shape[dim]:
            kernel = kernel.narrow(dim, centre - reach, 2 * reach + 1)
    return kernel


def photon_tiles(
    size: Sequence[int], forward: Degradation, settings: Settings
) -> list[list[TileSpan]]:
    """Tiles that fit in memory with their margins, and overlap by the bulk of the kernel."""
    kernel, ndim = forward.kernel, len(size)
    if settings.boundary != "unknown" or settings.tile == 0:
        return tiling(size, kernel.shape[2:], settings.tile, settings.boundary)
    overlaps = [min(_reach(kernel, dim, 0.1) + 8, _MOST_OVERLAP) for dim in range(-ndim, 0)]
    margins = [_margins(taps) + 1 for taps in _trimmed(kernel, size).shape[2:]]

    def samples(side: int) -> int:
        return math.prod(min(n, side) + margin for n, margin in zip(size, margins, strict=True))

    side = max(size)
    while side > _LEAST_SIDE and samples(side) > _MOST_SAMPLES[ndim]:
        side -= 8
    if _MOST_SAMPLES[ndim] < samples(side) > samples(max(size)) / 2:
        # The margins of so large a kernel take the memory, and tiles would save little.
        side = max(size)
    side = settings.tile or side
    return [axis_spans(n, side, overlap, False) for n, overlap in zip(size, overlaps, strict=True)]
