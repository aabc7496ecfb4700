"""Cut a large picture into overlapping tiles."""

import math
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from ppd_torch.restore._settings import Settings

_SIDE = 1152
_MOST_UNTILED = 2**22  # pixels, where tiles would change the boundary
_PIXELS_AT_ONCE = {"cpu": 2**18}
_ALIGNMENT = 8  # Every tile must see the wavelet blocks where the whole picture has them.


class Span(NamedTuple):
    """A tile along one axis. `read` passes the picture's ends only where that wraps around."""

    read: range
    keep: range

    @property
    def in_picture(self) -> slice:
        return slice(self.keep.start, self.keep.stop)

    @property
    def in_tile(self) -> slice:
        return slice(self.keep.start - self.read.start, self.keep.stop - self.read.start)


def tiling(pixels: Tensor, kernel: Tensor, settings: Settings) -> tuple[list[Span], list[Span]]:
    """The rows and the columns of tiles. They depend on sizes alone."""
    sizes = pixels.shape[-2:]
    overlaps = [2 * side + min(max(2 * side + 20, 32), 80) for side in kernel.shape[-2:]]
    side, most = settings.tile, 0.0
    if side is None:
        side = max(_SIDE, 4 * max(overlaps))
        most = 1.2 * side**2 if settings.boundary == "unknown" else _MOST_UNTILED
    if not side or math.prod(sizes) <= most or max(sizes) <= max(side, 3 * max(overlaps)):
        return [_whole(sizes[0])], [_whole(sizes[1])]
    wrap = settings.boundary == "circular"
    return _spans(sizes[0], side, overlaps[0], wrap), _spans(sizes[1], side, overlaps[1], wrap)


def items_at_once(pixels_each: int, device: torch.device) -> int:
    """A CPU is quickest on what fits its cache, and an accelerator on much more."""
    return max(_PIXELS_AT_ONCE.get(device.type, 2**23) // pixels_each, 1)


def _whole(length: int) -> Span:
    return Span(range(length), range(length))


def _spans(length: int, side: int, overlap: int, wrap: bool) -> list[Span]:
    """Tiles of about `side` pixels at most, which keep what lies `overlap` away from a cut."""
    overlap = _round_up(overlap)
    side = max(side, 3 * overlap)
    if length <= side and not wrap:
        return [_whole(length)]
    rim = 0 if wrap else overlap  # At the picture's own edge there is nothing to discard.
    count = math.ceil((length - 2 * rim) / (side - 2 * overlap))
    stride = _round_up((length - 2 * rim) / count)
    cuts = [0, *range(rim + stride, length - rim, stride), length]
    first, last = (-overlap, length + overlap) if wrap else (0, length)
    return [
        Span(range(max(start - overlap, first), min(stop + overlap, last)), range(start, stop))
        for start, stop in pairwise(cuts)
    ]


def _round_up(length: float) -> int:
    return math.ceil(length / _ALIGNMENT) * _ALIGNMENT


def cut(picture: Tensor, rows: range, columns: range) -> Tensor:
    """A view of the tile, or a copy where it wraps around."""
    for dim, wanted in ((-2, rows), (-1, columns)):
        length, pieces, start = picture.shape[dim], [], wanted.start
        while start < wanted.stop:
            count = min(wanted.stop - start, length - start % length)
            pieces.append(picture.narrow(dim, start % length, count))
            start += count
        picture = torch.cat(pieces, dim) if pieces[1:] else pieces[0]
    return picture
