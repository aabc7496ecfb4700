"""Estimate a kernel of any shape, from coarse to fine.

In a much reduced image every blur is a few pixels long, and is easy to find. Each finer level
starts from the kernel of the one before, on a support that follows the kernel's size.
"""

import math
from typing import NamedTuple

from torch import Tensor

from ppd_torch.core.fourier import fast_length
from ppd_torch.estimate.blur._canvas import Canvas, on_canvas
from ppd_torch.estimate.blur._kernels import point, pruned, reach, resampled
from ppd_torch.estimate.blur._network import trained_round
from ppd_torch.estimate.blur._regions import Regions

_RATIO = math.sqrt(2)
_FIRST_REACH = 6  # taps each way, which the network can find without a start
_COARSEST_SIDE = 44
_MOST_REACH = 45
_PIXELS = 300_000  # that a round reads
_ROUNDS = 4
_CLIPPED = 0.3  # One channel of three is enough.


class LevelKernel(NamedTuple):
    """A kernel for the image reduced by `zoom`."""

    kernel: Tensor
    zoom: float

    def at(self, zoom: float, margin: int = 0) -> Tensor:
        """The kernel for another zoom, with this many empty taps around it."""
        ratio = zoom / self.zoom
        rows, columns = (math.ceil(ratio * (side + 0.5) - 0.5) for side in reach(self.kernel))
        return resampled(self.kernel, (2 * (rows + margin) + 1, 2 * (columns + margin) + 1), ratio)


def coarse_to_fine(regions: Regions, max_size: float) -> list[LevelKernel]:
    """The kernel at each level. The last is at full size unless the blur is very long."""
    least_zoom = max(2 * _FIRST_REACH / max_size / _RATIO, _COARSEST_SIDE / min(regions.shape))
    count = max(math.floor(-math.log(least_zoom, _RATIO)), 0)
    pyramid = [regions]
    for level in range(1, count + 1):
        pyramid.append(regions.reduced(1 / _RATIO) if level == 1 else pyramid[-2].reduced(0.5))
    found = [LevelKernel(point((1, 1), regions.grey), _RATIO**-count)]
    for level in range(count, -1, -1):
        zoom = _RATIO**-level
        if max(reach(found[-1].kernel)) * _RATIO > _MOST_REACH:
            break
        found.append(refined(pyramid[level], found[-1], zoom, max_size, _ROUNDS))
    return found[1:]


def refined(
    regions: Regions, start: LevelKernel, zoom: float, max_size: float, rounds: int
) -> LevelKernel:
    """Improve a kernel on regions that are already reduced by `zoom`."""
    kernel = start.at(zoom)
    most = max(math.ceil(zoom * max_size / 2), 1)
    canvas = canvas_for(regions, _support(kernel, most))
    most = min(most, min(canvas.shape) // 4)
    network = trained_round(kernel.device)
    for _ in range(rounds):
        canvas, kernels = network(canvas, resampled(kernel, _support(kernel, most))[None], 0.65)
        kernel = pruned(kernels[0])
    return LevelKernel(kernel, zoom)


def canvas_for(regions: Regions, support: tuple[int, int], pixels: int = _PIXELS) -> Canvas:
    """The best windows, each several times as large as the kernel."""
    wanted = max(6 * max(support), 256)
    if regions.shape[0] * regions.shape[1] <= 1.2 * pixels:
        wanted = max(regions.shape)
    height, width = (min(side, wanted) for side in regions.shape)
    parts = regions.best_parts((height, width), max(round(pixels / (height * width)), 1))
    rows, columns = (
        fast_length(side + 2 * taps // 3, step=4)
        for side, taps in zip(parts.shape, support, strict=True)
    )
    usable = None if parts.usable is None else parts.usable[None] > 0.5
    return on_canvas(parts.grey[None], parts.clipped[None] > _CLIPPED, usable, (rows, columns))


def _support(kernel: Tensor, most: int) -> tuple[int, int]:
    """Room for the kernel to grow, since a coarse level may have missed a faint arm."""
    reaches = reach(kernel)
    margin = 3 + max(reaches) // 5
    rows, columns = (min(max(side + margin, _FIRST_REACH), most) for side in reaches)
    return 2 * rows + 1, 2 * columns + 1
