"""The records that the CPU's wavelet pass works with, and its formulas on rows."""

from typing import Any, NamedTuple

from ppd_torch.backends._interfaces import WaveletRule
from ppd_torch.backends.cpu._pointers import Pointer
from ppd_torch.backends.cpu._vectorised import vectorised
from ppd_torch.backends.cpu._vectors import RowSlice, Vector

GROUP = 4  # Rows of Gx computed together, so that they share their loads.
RULE = len(WaveletRule._fields)
Taps = tuple[Any, ...]  # As `RowSlice.filter` takes them.
Rows = tuple[Pointer, ...]


class Gram(NamedTuple):
    columns: Pointer  # (planes, H / 4, column_taps, 4): the column factor, four rows at a time
    rows: Pointer  # (planes, row_taps): the row factor in the middle of the image
    ends: Pointer  # (planes, 2, edge + 2 reach, edge): how it differs from that at either end
    end_offsets: Pointer
    planes: int
    column_taps: int  # 0 if there is no such term
    row_taps: int
    reach: int
    edge: int


class Filters(NamedTuple):
    analysis: Taps  # From a line of even and one of odd samples, to low and high.
    synthesis: Taps  # From a line of low and one of high, to even and odd.
    carry: Pointer  # The tap that hands an odd row over unchanged.
    reach: int  # How many samples past the end of a line the taps go.


class Workspace(NamedTuple):
    """Level n of `bands` holds that level's four bands with their rows interleaved.

    Row 2i is [coarse | detail] and row 2i + 1 is [detail | detail]. The coarse band is the input
    of the next level on the way down, and receives its output on the way up. Level 0 holds u.
    """

    bands: Pointer  # (planes, levels + 1, rows, pitch)
    lines: Pointer  # Four lines with margins, `line` samples apart.
    offsets: Pointer
    planes: int
    rows: int
    pitch: int
    ring: int  # Masks row numbers, so that a strip needs a workspace only one strip high.
    line: int


def _weights(at: RowSlice, rule: Pointer) -> Any:
    return WaveletRule._make(at.numbers(rule, range(RULE)))


@vectorised(registers=2)
def filter_group(at: RowSlice, lines: Rows, x: Pointer, taps: Taps) -> None:
    for line, total in zip(lines, at.filter(x, taps, GROUP), strict=True):
        at[line] = total


@vectorised(registers=4)
def mix(at: RowSlice, rows: Rows, taps: Any, rule: Pointer, upcoming: Rows) -> None:
    """Finish s = Gx + shift along the row, and start u and `out`."""
    u, out, x, shift = rows
    for row in upcoming:
        at.prefetch(row)
    slope, sample, r = at.slide(*taps) + at[shift], at[x], _weights(at, rule)
    at[u] = r.u_x * sample + r.u_s * slope
    at[out] = r.out_x * sample + r.out_s * slope


@vectorised()
def mend(
    at: RowSlice, u: Pointer, out: Pointer, table: Pointer, samples: Taps, rule: Pointer
) -> None:
    """Correct `mix` at one end of the row. The table is filtered, with the samples as taps."""
    (slope,), r = at.filter(table, samples), _weights(at, rule)
    at[u] += r.u_s * slope
    at[out] += r.out_s * slope


def _updated(at: RowSlice, u: Vector, y: Pointer, bound: Pointer, r: Any) -> Vector:
    """Update y, and give what is to be synthesised."""
    old, limit = at[y], at[bound]
    clipped = (r.clip_y * old + r.clip_u * u).at_most(limit).at_least(-limit)
    at[y] = new = r.y_clip * clipped + r.y_y * old
    return r.back_new * new + r.back_old * old


@vectorised()
def update(at: RowSlice, row: Pointer, y: Pointer, bound: Pointer, rule: Pointer) -> None:
    at[row] = _updated(at, at[row], y, bound, _weights(at, rule))


@vectorised(registers=2)
def analyse_columns(at: RowSlice, lines: Rows, source: Pointer, taps: Taps) -> None:
    low, high = at.doubled().filter(source, taps, 2)
    at[lines[0]], at[lines[1]] = low.unzip()
    at[lines[2]], at[lines[3]] = high.unzip()


@vectorised(registers=4)
def filter_twice(
    at: RowSlice, first: Pointer, second: Pointer, source: Pointer, taps: Taps
) -> None:
    at[first], at[second] = at.filter(source, taps, 2)


@vectorised(registers=4)
def synthesise_row(at: RowSlice, row: Pointer, lines: Pointer, taps: Taps, add: Any) -> None:
    even, odd = at.filter(lines, taps, 2)
    at.doubled().put(row, even.zip(odd), add)


def _haar(a: Vector, b: Vector, c: Vector, d: Vector) -> list[Vector]:
    """The transform of the square [[a, b], [c, d]], which is its own inverse."""
    sums, differences = (a + c, b + d), (a - c, b - d)
    return [v * 0.5 for left, right in (sums, differences) for v in (left + right, left - right)]


@vectorised()
def analyse_haar(
    at: RowSlice, bands: Rows, pair: Rows, ys: Rows, bounds: Rows, rule: Pointer
) -> None:
    """A whole level on a pair of rows, with the update of its three detail bands."""
    squares = *at.doubled()[pair[0]].unzip(), *at.doubled()[pair[1]].unzip()
    coefficients, r = _haar(*squares), _weights(at, rule)
    at[bands[0]] = coefficients[0]
    for n in (1, 2, 3):
        at[bands[n]] = _updated(at, coefficients[n], ys[n], bounds[n], r)


@vectorised()
def synthesise_haar(at: RowSlice, upper: Pointer, lower: Pointer, bands: Rows, add: Any) -> None:
    a, b, c, d = _haar(*(at[band] for band in bands))
    at.doubled().put(upper, a.zip(b), add)
    at.doubled().put(lower, c.zip(d), add)
