"""A whole picture and its reduced copies, from which small windows are read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from ppd_torch.core.caching import cached_property
from ppd_torch.core.pixels import as_floats, mask_in
from ppd_torch.estimate._extremes import extremes
from ppd_torch.estimate.blur._regions import (
    Regions,
    Window,
    black_and_white,
    inside_frame,
    read_regions,
)
from ppd_torch.estimate.blur._score import WINDOW
from ppd_torch.imaging import fill_holes

_STRIP = 2**20  # pixels
_GLIMPSES = 8  # along each axis


@dataclass(frozen=True)
class Picture:
    """(C, H, W) pixels of any dtype, which are never copied whole at their own size.

    Attributes:
        mask: (1, H, W), False where a pixel is missing; or None.
        black, white: The levels that count as 0 and 1.
        inside: What lies within any plain bars along the sides.
        factor: How many times larger the original is, along each axis.
    """

    pixels: Tensor
    mask: Tensor | None
    black: float
    white: float
    inside: Window
    factor: int = 1

    @classmethod
    def of(cls, pixels: Tensor, mask: Tensor | None) -> "Picture":
        levels = black_and_white(pixels, mask, extremes(pixels, mask))
        return cls(pixels, mask, *levels, inside_frame(pixels))

    @property
    def shape(self) -> tuple[int, int]:
        return self.pixels.shape[1], self.pixels.shape[2]

    @cached_property
    def halved(self) -> "Picture":
        rows = 2 * max(_STRIP // self.shape[1], 1)
        strips = (as_floats(strip).nan_to_num(0, 0, 0) for strip in self.pixels.split(rows, 1))
        pixels = torch.cat([avg_pool2d(strip, 2, ceil_mode=True) for strip in strips], 1)
        mask = None if self.mask is None else avg_pool2d(self.mask.float(), 2, ceil_mode=True) == 1
        down, across = (slice((own.start + 1) // 2, own.stop // 2) for own in self.inside)
        return replace(
            self, pixels=pixels, mask=mask, inside=(down, across), factor=2 * self.factor
        )

    def reduced(self, factor: int) -> "Picture":
        """The first copy that is at least this many times smaller than the original."""
        return self if factor <= self.factor else self.halved.reduced(factor)

    def channels(self) -> list["Picture"]:
        return [replace(self, pixels=plane) for plane in self.pixels.split(1)]

    def regions(self, box: Window = (slice(None), slice(None))) -> Regions | None:
        """What the search for a kernel reads of this part."""
        part = (..., *box)
        return read_regions([self.pixels[part]], [mask_in(self.mask, part)])

    def glimpses(self) -> Tensor:
        """Grey windows from all over the picture, as (N, 73, 73)."""
        tops, lefts = (
            torch.linspace(own.start, max(own.stop - WINDOW, own.start), _GLIMPSES).long().tolist()
            for own in self.inside
        )
        return self.windows(list(product(tops, lefts)))[0].mean(1)

    def windows(self, corners: Sequence[tuple[int, int]]) -> tuple[Tensor, Tensor]:
        """The (N, C, 73, 73) windows at these corners, and the share of each that is there."""
        height, width = (min(own.stop - own.start, WINDOW) for own in self.inside)

        def gathered(planes: Tensor) -> Tensor:
            return torch.stack([planes[:, r : r + height, c : c + width] for r, c in corners])

        values = as_floats(gathered(self.pixels))
        values = ((values - self.black) / (self.white - self.black)).float()
        present = torch.ones_like(values[:, 0, 0, 0])
        if self.mask is not None:
            usable = gathered(self.mask)
            values, present = fill_holes(values, usable), usable.float().mean((1, 2, 3))
        while min(values.shape[2:]) < WINDOW:
            rows, columns = (min(WINDOW - side, side - 1) for side in values.shape[2:])
            values = pad(values, (0, columns, 0, rows), "reflect")
        return values.nan_to_num(0).clamp(0, 1), present
