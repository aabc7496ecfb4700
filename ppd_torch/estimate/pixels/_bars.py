"""Plain paint along the frame, added after the blur: bars, borders and a rotated scan's corners.

Such paint has one colour and ends along a straight line, beyond which the image departs from that
colour at once. A plain part of the scene, such as a clear sky, ends in the ramp that the blur gave
it. Judging a whole line finds even paint that differs little from the image beside it.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ppd_torch.core.pixels import as_floats
from ppd_torch.estimate.sensor._jpeg import jpeg_luma

_SAMPLES = 64  # This many lines across an edge are enough to judge it.
_MOST_VARIATION = 0.02  # within the paint, over the image's range
_LEAST_STEP = 0.015
_ABRUPT = 0.75  # The share of a step that an unblurred edge makes within two pixels.
_MOST_NESTED = 3  # A border may surround bars of another colour.


class Corner(NamedTuple):
    """A triangle of paint in a corner of the frame.

    Attributes:
        down, right: 1 or -1, the directions that lead from that corner into the image.
        height, width: Its sides along the frame.
    """

    down: int
    right: int
    height: float
    width: float

    def depth(self, size: tuple[int, int]) -> tuple[tuple[slice, slice], Tensor]:
        """A box that holds the triangle, and how many pixels inside it each pixel of the box is."""
        box, distances = [], []
        for side, length, step in zip(self[2:], size, self[:2], strict=True):
            lines = range(length)[::step][: int(side * (1 + 4 / min(self[2:]))) + 1]
            box.append(slice(min(lines), max(lines) + 1))
            distances.append((torch.tensor(range(len(lines))[::step]) + 0.5) / side)
        steepness = np.hypot(1 / self.height, 1 / self.width)
        return (box[0], box[1]), (1 - distances[0][:, None] - distances[1]) / steepness


def bar_widths(pixels: Tensor, kernel: Tensor, span: float) -> list[int]:
    """The widths of the bars at the top, bottom, left and right of a (C, H, W) image.

    Args:
        kernel: (h, w).
        span: The range of the image's values.
    """
    widths = []
    for view, profile in ((pixels, kernel.numpy().sum(1)), (pixels.mT, kernel.numpy().sum(0))):
        # If the blur leaves such an edge sharp, a bar cannot be told from the scene, nor harm it.
        ramp = float(np.convolve(profile, [1, 1]).max())
        if ramp >= 0.95 * _ABRUPT:
            widths += [0, 0]
            continue
        sample = view[..., :: max(view.shape[2] // _SAMPLES, 1)]
        rows = as_floats(sample).cpu().numpy() / span
        # A codec that halves the colours smears a coloured edge, but leaves it sharp in luma.
        views = [rows, jpeg_luma(rows)[None]] if len(rows) == 3 else [rows]
        for order in (1, -1):
            found = (_nested_width(each[:, ::order], len(profile) // 2, ramp) for each in views)
            widths.append(next(filter(None, found), 0))
    leaves_an_image = all(sum(widths[2 * n : 2 * n + 2]) < pixels.shape[1 + n] - 8 for n in (0, 1))
    return widths if leaves_an_image else [0] * 4


def _nested_width(rows: NDArray, reach: int, ramp: float) -> int:
    total = 0
    for _ in range(_MOST_NESTED):
        if not (width := _width(rows[:, total : rows.shape[1] // 2], max(reach, 3), ramp)):
            break
        total += width
    return total


def _width(rows: NDArray, reach: int, ramp: float) -> int:
    """The rows of paint that (C, rows, samples) start with.

    `ramp` is the most that a blurred step of height 1 rises within two pixels.
    """
    samples = rows.shape[2]
    if rows.shape[1] < reach + 3 or samples < 16:
        return 0
    colour = np.sort(rows[:, :1])[..., samples // 2, None]
    if not np.sort(np.abs(rows[:, 0] - colour[:, 0]).mean(0))[samples * 4 // 5] < _MOST_VARIATION:
        return 0
    departures = np.abs(rows - colour).mean(0)
    ranked = np.sort(departures)
    # The median sees past subtitles, and the higher quantile past an image of the paint's colour.
    edge = _step(ranked[:, samples // 2], reach) or _step(ranked[:, samples * 4 // 5], reach)
    # A step in the last row has nothing after it to judge by, and a ramp that has begun before the
    # step shows that the blur acted there.
    high = ranked[:, samples * 9 // 10]
    if not 0 < edge < len(high) - 1 or high[max(edge - 2, 0)] > 0.25 * high[edge + 1]:
        return 0
    # A margin beside text ends raggedly, but an image starts on the same row all along.
    near, far = (departures[edge : edge + count].max(0) for count in (2, 3 * reach))
    differs = far > 2 * _LEAST_STEP + 2 * ranked[0, samples * 4 // 5]
    is_straight = (near > 0.2 * far)[differs].sum() >= max(0.75 * differs.sum(), samples / 5)
    # The lines that run along the sides of a border never meet the image, so they do not count.
    meets = len(np.trim_zeros(departures.max(0) > 2 * _LEAST_STEP))
    is_sure = differs.sum() > 0.8 * meets or np.sort(near)[samples * 4 // 5] > 1.3 * ramp
    return edge if is_straight and is_sure else 0


def _step(departure: NDArray, reach: int) -> int:
    """Where a profile that starts near zero rises abruptly, or 0 if it does not."""
    within = np.maximum.accumulate(departure)
    # The entry between the two that are compared may be half covered by the paint.
    is_step = (departure[2:] > 3 * within[:-2] + _LEAST_STEP) & (within[:-2] < _MOST_VARIATION)
    edge = int(is_step.argmax()) + 2
    if departure[edge - 1] > 0.5 * departure[edge]:
        edge -= 1
    near, far = departure[edge : edge + 2].max(), departure[edge : edge + reach + 2].max()
    return edge if is_step.any() and near >= _ABRUPT * far else 0


def painted_corners(pixels: Tensor, reach: int, span: float) -> list[Corner]:
    """The triangles that turning a (C, H, W) image has left, under a blur of this reach."""
    height, width = pixels.shape[1:]
    tips = as_floats(pixels[:, :: height - 1, :: width - 1]).flatten(1).cpu().numpy() / span
    is_alike = np.abs(tips[:, :, None] - tips[:, None]).max(0) < 2 * _MOST_VARIATION
    if is_alike.sum(0).max() < 3:
        return []
    reach, directions = max(reach, 4), product((1, -1), repeat=2)
    corners = list(filter(None, (_corner(pixels, i, j, reach, span) for i, j in directions)))
    return corners if len(corners) > 1 else []  # One alone may be the edge of a roof.


def _corner(pixels: Tensor, down: int, right: int, reach: int, span: float) -> Corner | None:
    # Lines should cross the edge and not run along it, so both rows and columns are tried.
    for view, order in ((pixels, 1), (pixels.mT, -1)):
        across, along = (down, right)[::order]
        stride = max(view.shape[1] // _SAMPLES, 1)
        lines = range(view.shape[1])[::across][::stride]
        rows = as_floats(view[:, min(lines) :: stride]).cpu().numpy()[:, ::across, ::along] / span
        if sides := _triangle(rows, stride * np.arange(len(lines)) + 0.5, reach):
            return Corner(down, right, *sides[::order])
    return None


def _triangle(rows: NDArray, places: NDArray, reach: int) -> tuple[float, float] | None:
    """The height and width of the paint at the start of (C, n, W) rows that lie at `places`."""
    departure = np.abs(rows - rows[:, :1, :1]).mean(0)
    is_image = departure > 3 * _MOST_VARIATION
    runs = is_image.argmax(1)
    count = int(np.append(is_image[:, 0], True).argmax())
    crossing = np.flatnonzero(runs[:count] > 0)
    if len(crossing) < 6:
        return None
    # Theil and Sen's line ignores the rows in which the image has the colour of the paint.
    y, x, half = places[crossing], runs[crossing], len(crossing) // 2
    slope = np.median((x[half : 2 * half] - x[:half]) / (y[half : 2 * half] - y[:half]))
    width = np.median(x - slope * y)
    is_on_line = np.abs(x - slope * y - width) <= 1.5
    if not -1.3 < slope < -0.005 or width < 3 or is_on_line.sum() < max(0.4 * len(x), 6):
        return None
    offsets = x[is_on_line, None] + np.arange(-3, reach + 4)
    across = departure[crossing[is_on_line, None], offsets.clip(0, rows.shape[2] - 1)]
    profile = np.median(across, axis=0)
    is_abrupt = profile[4] >= _ABRUPT * profile.max() and profile[0] < _MOST_VARIATION
    return (float(-width / slope), float(width)) if is_abrupt else None
