"""Plain bars and borders along the sides of an image, which were added after the blur."""

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ppd_torch.core.pixels import as_floats

_COLUMNS = 96  # This many are enough for a median.
_MOST_VARIATION = 0.02  # within a bar, over the image's range
_LEAST_STEP = 0.015
_ABRUPT = 0.75  # The share of a step that an unblurred edge makes within two pixels.
_MOST_NESTED = 3  # A border may surround bars of another colour.


def bar_widths(pixels: Tensor, kernel: Tensor, span: float) -> list[int]:
    """The widths of the bars at the top, bottom, left and right of a (C, H, W) image.

    A bar is a run of rows of one colour, from which most of the next row departs at once. A plain
    part of the scene, such as a clear sky, ends in the ramp that the (h, w) kernel gave it.

    Args:
        span: The range of the image's values.
    """
    widths = []
    for view, profile in ((pixels, kernel.sum(1)), (pixels.mT, kernel.sum(0))):
        # If the blur leaves such an edge sharp, a bar cannot be told from the scene, nor harm it.
        is_blurred = len(profile) > 2 and (profile[1:] + profile[:-1]).max() < 0.95 * _ABRUPT
        sample = view[..., :: max(view.shape[2] // _COLUMNS, 1)]
        rows = as_floats(sample).cpu().numpy() / span if is_blurred else None
        for order in (1, -1):
            widths.append(0 if rows is None else _nested_width(rows[:, ::order], len(profile) // 2))
    is_left = [sum(widths[n : n + 2]) < pixels.shape[1 + n // 2] - 8 for n in (0, 2)]
    return widths if all(is_left) else [0] * 4


def _nested_width(rows: NDArray, reach: int) -> int:
    total = 0
    for _ in range(_MOST_NESTED):
        if not (width := _width(rows[:, total : rows.shape[1] // 2], max(reach, 3))):
            break
        total += width
    return total


def _width(rows: NDArray, reach: int) -> int:
    if rows.shape[1] < reach + 3 or rows.shape[2] < 16:
        return 0
    colour = np.median(rows[:, :1], axis=2, keepdims=True)
    if not np.quantile(np.abs(rows[:, 0] - colour[:, 0]).mean(0), 0.8) < _MOST_VARIATION:
        return 0
    departure = np.median(np.abs(rows - colour).mean(0), axis=1)
    within = np.maximum.accumulate(departure)
    # The row between the two that are compared may be half covered by the bar.
    is_step = (departure[2:] > 3 * within[:-2] + _LEAST_STEP) & (within[:-2] < _MOST_VARIATION)
    if not is_step.any():
        return 0
    edge = int(is_step.argmax()) + 2
    if departure[edge - 1] > 0.5 * departure[edge]:
        edge -= 1
    near, far = departure[edge : edge + 2].max(), departure[edge : edge + reach + 2].max()
    return edge if near >= _ABRUPT * far else 0
