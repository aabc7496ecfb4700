"""The reduced levels of a pyramid, made anew from a result."""

from dataclasses import replace

import numpy as np

from ppd_torch.datasets._pages import Page
from ppd_torch.datasets._samples import rescale


def remade_level(level: Page) -> Page:
    """Return a level that shows what its full page holds now, at that page's depth."""
    full: Page = level.native.level_of
    sides = zip(full.pixels.shape, level.pixels.shape[:2], strict=False)
    rows, columns = (np.arange(count) * side // count for side, count in sides)
    if full.void() is not None:  # A mean would mix the marks of missing pixels into the others.
        pixels = full.pixels[np.ix_(rows, columns)]
    else:
        height, width, _ = full.pixels.shape
        areas = np.outer(np.diff(rows, append=height), np.diff(columns, append=width))
        sums = np.add.reduceat(np.add.reduceat(full.pixels, rows, 0, np.float64), columns, 1)
        means = sums / areas[..., None]
        pixels = (means if full.pixels.dtype.kind == "f" else means.round()).astype(
            full.pixels.dtype
        )
    alpha = None if level.alpha is None else rescale(level.alpha, pixels.dtype)
    return replace(level, pixels=pixels, alpha=alpha)
