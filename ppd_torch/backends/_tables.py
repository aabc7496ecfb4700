"""Descriptions of filters and updates that the CPU and CUDA back ends share."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor


class Bands(NamedTuple):
    """The map X ↦ C X Rᵀ on each plane, with C and R banded and periodic.

    Entry [p, i, k] of either array multiplies sample i + k - r, for 2r + 1 entries a row.
    Here and in every table, plane p of the data uses entry p modulo the table's length.
    """

    columns: np.ndarray  # (planes, H, 2r + 1)
    rows: np.ndarray  # (planes, W, 2r + 1)


class FilterTable(NamedTuple):
    """band[m, i, j] = Σ taps[p, m, a, b] · x[i + a - top, j + b - left], with periodic indices."""

    taps: np.ndarray  # (planes, bands, h, w)
    top: int
    left: int
    is_haar: bool = False  # Whether the bands are two levels of undecimated Haar details.


class Balls(NamedTuple):
    """Projection onto a ball at each pixel, across all channels and a group of adjacent bands."""

    radii: Tensor  # (B, groups)


class Misfit(NamedTuple):
    """z ↦ gain · mask · (z - target) on the top left corner of a single band, and 0 beyond.

    Where `clipped`, the channels `basisᵀ (z - target)` count only when they are negative.
    """

    gains: Tensor  # (B,)
    target: Tensor  # (B, C, h, w)
    mask: Tensor | None  # (B, 1, h, w)
    clipped: Tensor | None  # (B, C, h, w)
    basis: Tensor  # (C, C)


def rank_one(kernels: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Columns, with a peak of 1, and rows whose outer products are these (n, h, w) kernels.

    Return None unless every kernel is such a product, to the rounding error of its type.
    """
    each = np.arange(len(kernels))
    i, j = np.divmod(np.abs(kernels).reshape(len(kernels), -1).argmax(1), kernels.shape[2])
    peaks = kernels[each, i, j, None]
    columns, rows = kernels[each, :, j] / np.where(peaks == 0, 1, peaks), kernels[each, i]
    error = np.abs(columns[:, :, None] * rows[:, None] - kernels).max(2)
    return (
        (columns, rows) if (error <= 4 * np.finfo(kernels.dtype).eps * abs(peaks)).all() else None
    )


def quadrature_pair(low: Sequence[float]) -> np.ndarray:
    """(2, L): the low-pass filter of an orthogonal wavelet, and its high-pass filter."""
    return np.array([low, low[::-1] * (-1.0) ** np.arange(len(low))])
