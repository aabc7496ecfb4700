"""The parts of an image from which its blur is estimated."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, max_pool2d

from ppd_torch.core.caching import cached_property
from ppd_torch.core.fourier import fast_length
from ppd_torch.core.pixels import as_floats, mask_in, masked
from ppd_torch.estimate._extremes import Extremes, extremes
from ppd_torch.estimate._regions import dilated
from ppd_torch.estimate.blur._canvas import Canvas, on_canvas
from ppd_torch.estimate.pixels._bars import bar_widths
from ppd_torch.imaging import fill_holes, to_linear

SMALLEST_SIDE = 32
_LARGEST_SIDE = 896  # Six times the longest blur that is looked for.
_MOST_REGIONS, _MOST_IMAGES = 3, 6
_OVERVIEW_SIDE = 768
_NEARLY_WHITE = 0.98  # Compression scatters clipped values this far.
_WHITE_PER_MEAN = 8.0
_BAR_RINGING = 4  # pixels beside a bar that compression disturbs
_CLIPPED_SHARE = 0.3  # One channel of three is enough.
_LAMP_REACH = 6
_CELL, _LEAST_WINDOW = 8, 216

Window = tuple[slice, slice]


@dataclass(frozen=True)
class Regions:
    """N regions of the same size that share one blur. Every tensor is (N, H, W) in float32.

    Attributes:
        grey: The mean of the channels as they are stored, within [0, 1].
        light: The same after undoing the sRGB curve, or None if the values cannot be sRGB.
        clipped: The share of the channels that met the top of the range.
        missing: 1 where a pixel is missing and was filled in.
    """

    grey: Tensor
    light: Tensor | None
    clipped: Tensor
    missing: Tensor

    @property
    def shape(self) -> tuple[int, int]:
        return self.grey.shape[1], self.grey.shape[2]

    @property
    def doubt(self) -> Tensor:
        """1 where a pixel is clipped or missing."""
        return self.clipped + self.missing * (1 - self.clipped)

    @cached_property
    def information(self) -> Tensor:
        """For each cell, the contrast in its weakest direction: one straight edge says little."""
        down, right = self.grey.diff(dim=1)[:, :, 1:], self.grey.diff(dim=2)[:, 1:]
        products = torch.stack([down * down, right * right, down * right], 1)
        tensor = avg_pool2d(avg_pool2d(products, _CELL, ceil_mode=True), 3, stride=1, padding=1)
        vertical, horizontal, mixed = tensor.unbind(1)
        weakest = vertical + horizontal - torch.hypot(vertical - horizontal, 2 * mixed)
        doubt = max_pool2d(avg_pool2d(self.doubt[:, 1:, 1:], _CELL, ceil_mode=True), 3, 1, 1)
        return weakest.relu().sqrt() * (1 - 2 * doubt).clamp(min=0.1)

    def planes(self) -> tuple[Tensor, Tensor | None, Tensor, Tensor]:
        return self.grey, self.light, self.clipped, self.missing

    def _each(self, change: Callable[[Tensor], Tensor]) -> "Regions":
        light = None if self.light is None else change(self.light)
        return Regions(change(self.grey), light, change(self.clipped), change(self.missing))

    def reduced(self, zoom: float) -> "Regions":
        """Resampled by a factor of at most 1."""
        size = [round(side * zoom) for side in self.shape]

        def resample(planes: Tensor) -> Tensor:
            return interpolate(planes[:, None], size, mode="bicubic", antialias=True)[:, 0]

        return self._each(resample)

    def unlit(self) -> "Regions":
        """With whatever lies near a clipped pixel missing, since the trails of lamps look sharp."""
        lit = dilated(self.clipped > 0, _LAMP_REACH)
        filled = self._each(lambda planes: fill_holes(planes[:, None], ~lit[:, None])[:, 0])
        return replace(filled, missing=self.missing.maximum(lit))

    def values(self, linear: bool) -> Tensor:
        return self.light if linear and self.light is not None else self.grey

    def canvas(self, support: tuple[int, int], pixels: int, linear: bool) -> Canvas:
        """About this many pixels, in the best windows of several times the kernel's size."""
        wanted = max(5 * max(support), _LEAST_WINDOW)
        if self.shape[0] * self.shape[1] <= 1.2 * pixels:
            wanted = max(self.shape)
        height, width = (min(side, wanted) for side in self.shape)
        parts = self.best_parts((height, width), max(round(pixels / (height * width)), 1))
        rows, columns = (
            fast_length(side + 2 * taps // 3, step=4)
            for side, taps in zip(parts.shape, support, strict=True)
        )
        usable = parts.missing[None] < 0.5
        clipped = parts.clipped[None] > _CLIPPED_SHARE
        return on_canvas(parts.values(linear)[None], clipped, usable, (rows, columns))

    def best_parts(self, shape: tuple[int, int], count: int) -> "Regions":
        """Up to `count` windows of this shape, those that say most about the blur."""
        if shape == self.shape and count >= len(self.grey):
            return self
        windows = _best_windows(self.information, _CELL, self.shape, shape, count)

        def gather(planes: Tensor) -> Tensor:
            return torch.stack([planes[index][window] for index, window in windows])

        return self._each(gather)


def read_regions(images: Sequence[Tensor], masks: Sequence[Tensor | None]) -> Regions | None:
    """From (C, H, W) images with (1, H, W) masks. None if all are too small or are blank."""
    picks = torch.linspace(0, len(images) - 1, min(len(images), _MOST_IMAGES)).round().tolist()
    framed = [_without_frame(images[int(pick)], masks[int(pick)]) for pick in picks]
    # The regions have one size, which a thumbnail among photographs must not set.
    least = max(SMALLEST_SIDE, min(_LARGEST_SIDE, max(min(p.shape[1:]) for p, _ in framed)) // 2)
    framed = [(pixels, mask) for pixels, mask in framed if min(pixels.shape[1:]) >= least]
    height, width = (min([_LARGEST_SIDE, *(p.shape[dim] for p, _ in framed)]) for dim in (1, 2))
    count = max(_MOST_REGIONS // (len(framed) or 1), 1)
    read = [region for image in framed for region in _read(*image, (height, width), count)]
    if not read:
        return None
    grey, light, clipped, missing = zip(*(region.planes() for region in read), strict=True)
    joined_light = None if any(part is None for part in light) else torch.cat(light)
    return Regions(torch.cat(grey), joined_light, torch.cat(clipped), torch.cat(missing))


def _read(pixels: Tensor, mask: Tensor | None, shape: tuple[int, int], count: int) -> list[Regions]:
    if mask is not None and not mask.any():
        return []
    limits = extremes(pixels, mask)
    if limits.low == limits.high:
        return []
    black, white = black_and_white(pixels, mask, limits)
    is_photograph = (black, white) == (0, 1)
    is_clipped = limits.share_high > 0 or limits.high > (_NEARLY_WHITE if is_photograph else white)
    clipping = _NEARLY_WHITE * min((limits.high - black) / (white - black), 1) if is_clipped else 2

    def region(window: Window) -> Regions:
        values = ((as_floats(pixels[:, window[0], window[1]]) - black) / (white - black)).float()
        usable = mask_in(mask, (None, slice(None), *window))
        values = fill_holes(values[None], usable)[0].clamp(max=1.1)
        missing = masked(torch.zeros_like(values[None, :1]), usable, 1.0)[0]
        return Regions(
            values.mean(0, keepdim=True),
            to_linear(values).mean(0, keepdim=True) if is_photograph else None,
            (values > clipping).float().mean(0, keepdim=True),
            missing,
        )

    size = pixels.shape[1], pixels.shape[2]
    step = max(min(max(size) // _OVERVIEW_SIDE, min(size) // SMALLEST_SIDE), 1)
    overview = region((slice(None, None, step), slice(None, None, step)))
    windows = _best_windows(overview.information, _CELL * step, size, shape, count)
    return [region(window) for _, window in windows]


def black_and_white(pixels: Tensor, mask: Tensor | None, limits: Extremes) -> tuple[float, float]:
    """Values that fill the unit range are taken for a photograph; others are measurements.

    In a colour picture, a lamp that no sensor clipped would outweigh all else. So such a picture
    is exposed as a camera would do it.
    """
    if limits.low >= -0.1 and 0.1 < limits.high <= 1.1:
        return 0.0, 1.0
    rows = (slice(None), slice(None, None, _CELL))
    mean = float(masked(as_floats(pixels[rows]), mask_in(mask, rows), torch.nan).nanmean())
    exposed = limits.low + _WHITE_PER_MEAN * (mean - limits.low)
    is_exposed = len(pixels) == 3 and limits.low < exposed < limits.high
    return limits.low, exposed if is_exposed else limits.high


def _without_frame(pixels: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
    inside = (..., *inside_frame(pixels))
    return pixels[inside], mask_in(mask, inside)


def inside_frame(pixels: Tensor) -> Window:
    """All but the plain bars along the sides, whose sharp edges were added after the blur."""
    step = max(min(pixels.shape[1:]) // 64, 1)
    sample = as_floats(pixels[:, ::step, ::step]).nan_to_num(0, 0, 0)
    span = float(sample.amax() - sample.amin())
    # Any blur that is worth undoing is at least this wide.
    widths = bar_widths(pixels, torch.full((7, 7), 1 / 49), span or 1.0)
    top, bottom, left, right = (width + _BAR_RINGING * (width > 0) for width in widths)
    return slice(top, pixels.shape[1] - bottom), slice(left, pixels.shape[2] - right)


def _best_windows(
    information: Tensor, cell: int, size: tuple[int, int], shape: tuple[int, int], count: int
) -> list[tuple[int, Window]]:
    """Choose windows one by one, each for what those before it have not covered."""
    cells = information.shape[1:]
    rows, columns = (min(max(side // cell, 1), n) for side, n in zip(shape, cells, strict=True))
    # A rotating camera and a lens blur the corners differently, so the middle is preferred.
    down, right = (torch.linspace(-1, 1, n).to(information).square() for n in cells)
    left = information * (1 - 0.25 * (down[:, None] + right))
    chosen: list[tuple[int, Window]] = []
    enough = 0.0
    for _ in range(count):
        means = avg_pool2d(avg_pool2d(left, (rows, 1), 1), (1, columns), 1)
        if chosen and float(means.max()) <= enough:
            break
        enough = enough or 0.25 * float(means.max())
        index, place = divmod(int(means.argmax()), means[0].numel())
        row, column = divmod(place, means.shape[2])
        left[index, row : row + rows, column : column + columns] = 0
        top, start = min(row * cell, size[0] - shape[0]), min(column * cell, size[1] - shape[1])
        chosen.append((index, (slice(top, top + shape[0]), slice(start, start + shape[1]))))
    return chosen
