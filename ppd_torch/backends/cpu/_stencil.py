"""A filter bank, or its adjoint, factored into a pass down the columns and one along the rows."""

import functools
from typing import NamedTuple

import numpy as np

from ppd_torch.backends._tables import FilterTable, rank_one
from ppd_torch.backends.cpu._vectors import SLIDE

Factor = tuple[int, np.ndarray]  # What a filter reads, and its (planes, length) taps.


class Stencil(NamedTuple):
    """Sparse filters: first `lines` that read rows of the source, then `outputs` that read those.

    Filter n has the taps starts[n] to starts[n + 1]. Each reads the plane or line `origins`,
    `shifts` rows down or columns along.
    """

    starts: np.ndarray
    origins: np.ndarray
    shifts: np.ndarray
    values: np.ndarray  # (planes, taps)
    planes: int
    lines: int
    outputs: int
    above: int  # How far the filters see, in rows up and down and in columns either way.
    below: int
    reach: int
    is_dense: int  # Whether there is one output, whose taps are adjacent as `slide` needs them.


def stencils(bank: FilterTable, dtype: type) -> tuple[Stencil, Stencil]:
    """The stencils of a bank and of its adjoint. They are cached for the next tile or image."""
    taps = bank.taps
    return _stencils(taps.tobytes(), taps.dtype.str, taps.shape, bank.top, bank.left, dtype)


@functools.lru_cache(maxsize=8)
def _stencils(
    taps: bytes, kind: str, shape: tuple[int, ...], top: int, left: int, dtype: type
) -> tuple[Stencil, Stencil]:
    bank = FilterTable(np.frombuffer(taps, kind).reshape(shape), top, left)
    return _forward(bank, dtype), _adjoint(bank, dtype)


def _forward(bank: FilterTable, dtype: type) -> Stencil:
    """The stencil from a plane to its bands. Bands with the same column filter share a line."""
    columns: list[np.ndarray] = []
    outputs = [
        [(_index(columns, column), row) for column, row in _separate(kernel)]
        for kernel in bank.taps.swapaxes(0, 1)
    ]
    return assemble_bands(
        [[(0, column)] for column in columns], outputs, bank.top, bank.left, dtype
    )


def _adjoint(bank: FilterTable, dtype: type) -> Stencil:
    """The stencil from the bands back to a plane. Bands with the same row filter share a line."""
    rows: list[np.ndarray] = []
    lines: dict[int, list[Factor]] = {}
    for band, kernel in enumerate(bank.taps[..., ::-1, ::-1].swapaxes(0, 1)):
        for row, column in _separate(kernel.swapaxes(1, 2)):
            lines.setdefault(_index(rows, row), []).append((band, column))
    top, left = bank.taps.shape[2] - 1 - bank.top, bank.taps.shape[3] - 1 - bank.left
    return assemble_bands(list(lines.values()), [list(enumerate(rows))], top, left, dtype)


def tap_count(bank: FilterTable) -> int:
    """The most multiplications per sample that the bank costs as a stencil."""
    terms = [term for kernel in bank.taps.swapaxes(0, 1) for term in _separate(kernel)]
    return sum(int(factor.any(0).sum()) for term in terms for factor in term)


def _separate(kernels: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Columns, with a peak of 1, and rows whose outer products add up to the kernels."""
    if (factors := rank_one(kernels)) is not None:
        return [factors]
    units = np.eye(kernels.shape[1])[:, None].repeat(len(kernels), 1)
    return [
        (unit, row) for unit, row in zip(units, kernels.swapaxes(0, 1), strict=True) if row.any()
    ]


def _index(filters: list[np.ndarray], taps: np.ndarray) -> int:
    """Where these taps stand in the list, to which they are added if they are new."""
    for index, known in enumerate(filters):
        if np.array_equal(known, taps):
            return index
    filters.append(taps)
    return len(filters) - 1


def assemble_bands(
    lines: list[list[Factor]], outputs: list[list[Factor]], top: int, left: int, dtype: type
) -> Stencil:
    starts, origins, shifts, values = [0], [], [], []
    is_dense = len(outputs) == len(outputs[0]) == 1 and outputs[0][0][1].any(0).sum() > SLIDE
    for n, factors in enumerate(lines + outputs):
        for origin, taps in factors:
            used = np.flatnonzero(taps.any(0))
            if is_dense and n == len(lines):
                taps = np.pad(taps, ((0, 0), (0, -taps.shape[1] % SLIDE)))
                used = np.arange(taps.shape[1])
            origins += [origin] * len(used)
            shifts += (used - (top if n < len(lines) else left)).tolist()
            values.append(taps[:, used])
        starts.append(len(origins))
    down, along = [0, *shifts[: starts[len(lines)]]], [0, *shifts[starts[len(lines)] :]]
    return Stencil(
        np.array(starts, np.intp),
        np.array(origins, np.intp),
        np.array(shifts, np.intp),
        np.concatenate(values, 1).astype(dtype, order="C"),
        planes=len(values[0]),
        lines=len(lines),
        outputs=len(outputs),
        above=-min(down),
        below=max(down),
        reach=max(map(abs, along)),
        is_dense=int(is_dense),
    )
