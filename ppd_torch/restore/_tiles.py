"""Cut a large image into overlapping tiles."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from ppd_torch.imaging import Grid

_USUAL_SIDE = 592
_LEEWAY = 1.1  # The factor by which a tile may be longer than usual.
_LARGEST_SIDE = {2: 1152, 3: 160}  # By the number of spatial axes.
_MOST_UNTILED = 2**22  # pixels, where tiles would change the boundary
_PIXELS_AT_ONCE = {"cpu": 2**18}
_ALIGNMENT = 8  # Every tile must see the wavelet blocks where the whole image has them.


class TileSpan(NamedTuple):
    """A tile along one axis. `read` passes the image's ends only where that wraps around."""

    read: range
    keep: range

    def in_image(self, scale: int = 1) -> slice:
        """Where the kept part lies in a result that is `scale` times as large as the image."""
        return slice(scale * self.keep.start, scale * self.keep.stop)

    def in_tile(self, scale: int = 1) -> slice:
        """Where the kept part lies in the result for this tile."""
        first = self.keep.start - self.read.start
        return slice(scale * first, scale * (first + len(self.keep)))


def tiling(
    size: Sequence[int],
    kernel_size: Sequence[int],
    tile: int | None,
    boundary: str,
    shrink: float = 1,
) -> list[list[TileSpan]]:
    """The spans of the tiles along each spatial axis. They depend on sizes alone.

    Args:
        tile: The side of a tile, None to choose it, or 0 for no tiles.
        shrink: Divides the largest side, for a solve in which each pixel takes more memory.
    """
    # Twice the kernel's side, plus 22 to 80 pixels in which the effect of a cut dies away.
    overlaps = [2 * side + min(max(side + 6, 22), 80) for side in kernel_size]
    side, sides, most_untiled = tile or 0, [tile or 0], 0.0
    if tile is None:
        largest = max(int(_LARGEST_SIDE[len(size)] / shrink), 4 * max(overlaps))
        most_untiled = 1.2 * largest ** len(size) if boundary == "unknown" else _MOST_UNTILED
        # Small tiles need little memory, but only a narrow overlap lets them waste little work.
        side = min(max(_USUAL_SIDE, 12 * max(overlaps)), largest)
        most = min(int(_LEEWAY * side), largest)
        sides = list(range(most, int(side / _LEEWAY**2), -_ALIGNMENT))
    if not side or math.prod(size) <= most_untiled or max(size) <= max(side, 3 * max(overlaps)):
        return [[_whole(length)] for length in size]

    def cheapest(axis: int) -> list[TileSpan]:
        """The FFT pads a tile to one of few lengths, so a side that just fills one saves work."""

        def work(spans: list[TileSpan]) -> int:
            grid = Grid.for_fft([len(spans[0].read)] * len(size), kernel_size)
            return len(spans) * grid.shape[axis]

        wrap = boundary == "circular"
        return min((axis_spans(size[axis], each, overlaps[axis], wrap) for each in sides), key=work)

    return [cheapest(axis) for axis in range(len(size))]


def items_at_once(pixels_each: int, device: torch.device) -> int:
    """A CPU is quickest on what fits its cache, and an accelerator on much more."""
    return max(_PIXELS_AT_ONCE.get(device.type, 2**23) // pixels_each, 1)


def _whole(length: int) -> TileSpan:
    return TileSpan(range(length), range(length))


def axis_spans(length: int, side: int, overlap: int, wrap: bool) -> list[TileSpan]:
    """Tiles of about `side` pixels at most, which keep what lies `overlap` away from a cut."""
    overlap = _round_up(overlap)
    side = max(side, 3 * overlap)
    if length <= side and not wrap:
        return [_whole(length)]
    rim = 0 if wrap else overlap  # At the image's own edge there is nothing to discard.
    count = math.ceil((length - 2 * rim) / (side - 2 * overlap))
    stride = _round_up((length - 2 * rim) / count)
    cuts = [0, *range(rim + stride, length - rim, stride), length]
    first, last = rim - overlap, length + overlap - rim
    # The tiles are equally long, so that they can be solved as one batch. The last one therefore
    # starts earlier than it needs to, though still at a multiple of the alignment.
    read = min(stride + 2 * overlap + (last - first) % _ALIGNMENT, last - first)
    starts = [min(max(start - overlap, first), last - read) for start in cuts[:-1]]
    return [
        TileSpan(range(start, start + read), range(*keep))
        for start, keep in zip(starts, pairwise(cuts), strict=True)
    ]


def _round_up(length: float) -> int:
    return math.ceil(length / _ALIGNMENT) * _ALIGNMENT


def cut(image: Tensor, region: Sequence[range]) -> Tensor:
    """A view of the tile, or a copy where it wraps around."""
    for dim, wanted in enumerate(region, -len(region)):
        length, pieces, start = image.shape[dim], [], wanted.start
        while start < wanted.stop:
            count = min(wanted.stop - start, length - start % length)
            pieces.append(image.narrow(dim, start % length, count))
            start += count
        image = torch.cat(pieces, dim) if pieces[1:] else pieces[0]
    return image
