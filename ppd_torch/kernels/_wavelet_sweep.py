"""The CPU kernel of the wavelet pass: gradient, analysis, dual update and synthesis.

Level n of the workspace holds that level's four bands with their rows interleaved: row 2i is
[coarse | detail] and row 2i + 1 is [detail | detail]. The coarse band is the input of the next
level on the way down, and receives its output on the way up. Level 0 holds the picture.
"""

from typing import Any, NamedTuple

from ppd_torch.kernels._compile import helper, kernel
from ppd_torch.kernels._interfaces import WaveletRule
from ppd_torch.kernels._pointers import Pointer, pointers
from ppd_torch.kernels._rows import wrap, wrap_ends
from ppd_torch.kernels._vectors import Span, Vector, vectorised

GROUP = 4  # Rows of M*Mx computed together, so that they share their loads.
RULE = len(WaveletRule._fields)


class Gram(NamedTuple):
    columns: Pointer  # (planes, H / 4, column_taps, 4): the column factor, four rows at a time
    rows: Pointer  # (planes, row_taps): the row factor in the middle of the picture
    ends: Pointer  # (planes, 2, edge + 2 reach, edge): how it differs from that at either end
    end_offsets: Pointer
    planes: int
    column_taps: int  # 0 if there is no such term
    row_taps: int
    reach: int
    edge: int


class Filters(NamedTuple):
    analysis: tuple[Any, ...]  # Taps from a line of even and one of odd samples, to low and high.
    synthesis: tuple[Any, ...]  # Taps from a line of low and one of high, to even and odd.
    carry: Pointer  # The tap that hands an odd row over unchanged.
    reach: int  # How many samples past the end of a line the taps go.


class Workspace(NamedTuple):
    bands: Pointer  # (planes, levels + 1, rows, pitch)
    lines: Pointer  # Four lines with margins, `line` samples apart.
    offsets: Pointer
    planes: int
    rows: int
    pitch: int
    ring: int  # Masks row numbers, so that a strip needs a workspace only one strip high.
    line: int


@kernel
def sweep(plan: Any, data: Any, gram: Gram, filters: Filters, workspace: Workspace) -> None:
    """Run some stages on some strips: stage 0 is the gradient, then each level down and up."""
    first, last, first_stage, last_stage, height, width, levels, strip = plan
    out, x, y, shift, rules, rule_count, bounds, bound_count, bound_rows = pointers(data)
    g, f, w = pointers((gram, filters, workspace))
    strips, level_size = (height + strip - 1) // strip, w.rows * w.pitch
    for unit in range(first, last):
        p, top = unit // strips, unit % strips * strip
        bottom, plane = min(top + strip, height), p * height * width
        bands = w.bands + p % w.planes * (levels + 1) * level_size
        rule, bound = rules + p % rule_count * RULE, bounds + p % bound_count * bound_rows * width
        for stage in range(first_stage, last_stage):
            if stage == 0:
                rows = top, bottom, height, width
                _load(bands, out + plane, x + plane, shift + plane, rule, p % g.planes, rows, g, w)
                continue
            n = stage - 1 if stage <= levels else 2 * levels - stage
            rows = top >> n + 1, -(-bottom >> n + 1), -(-height >> n), -(-width >> n)
            fine, coarse = bands + n * level_size, bands + (n + 1) * level_size
            if stage <= levels:
                dual = y + plane, width, bound, width if bound_rows > 1 else 0, rule
                _descend(coarse, fine, 2 if n else 1, n + 1 == levels, dual, rows, f, w)
            else:
                _ascend(fine if n else out + plane, coarse, n == 0, rows, f, w)


@helper
def _load(
    u: Pointer, out: Pointer, x: Pointer, shift: Pointer, rule: Pointer, p: int, rows: Any,
    g: Gram, w: Workspace,
) -> None:  # fmt: skip
    top, bottom, height, width = rows
    lines = w.lines, w.lines + w.line, w.lines + 2 * w.line, w.lines + 3 * w.line
    for i in range(top, bottom):
        if g.column_taps and i % GROUP == 0:
            for k in range(g.column_taps):
                w.offsets[k] = wrap(i + k - (g.column_taps - GROUP >> 1), height) * width
            values = g.columns + (p * (height + GROUP - 1 & -GROUP) + i) * g.column_taps
            _filter_group(width, lines, x, (g.column_taps, w.offsets, values))
            for n in range(GROUP):
                wrap_ends(w.lines + n * w.line, width, g.reach)
        line, mixed, row = (
            w.lines + (i % GROUP * w.line - g.reach),
            u + (i & w.ring) * w.pitch,
            i * width,
        )
        ahead = (
            out + (row + 2 * width),
            shift + (row + 2 * width),
            x + (row + (g.reach + 8) * width),
        )
        taps = line, g.row_taps, g.rows + p * g.row_taps
        _mix(width, (mixed, out + row, x + row, shift + row), taps, rule, ahead)
        for end in range(2 if g.edge else 0):
            j, count = end * (width - g.edge), g.edge + 2 * g.reach
            table, samples = (
                g.ends + (2 * p + end) * count * g.edge,
                (count, g.end_offsets, line + j),
            )
            _mend(g.edge, mixed + j, out + (row + j), table, samples, rule)


@helper
def _descend(
    bands: Pointer, source: Pointer, step: int, is_last: bool, dual: Any, rows: Any, f: Filters,
    w: Workspace,
) -> None:  # fmt: skip
    y, y_pitch, bound, bound_pitch, rule = dual
    first, last, height, width = rows
    pairs, lows = width >> 1, width + 1 >> 1
    lines = w.lines, w.lines + w.line, w.lines + 2 * w.line, w.lines + 3 * w.line
    for i in range(first, last):
        is_pair = 2 * i + 1 < height
        if is_pair and f.analysis[0] == 2 and lows == pairs:
            upper, row = (
                source + (step * 2 * i & w.ring) * w.pitch,
                bands + (2 * i & w.ring) * w.pitch,
            )
            r = i + (height + 1 >> 1)
            ys = y + (i * y_pitch + lows), y + r * y_pitch, y + (r * y_pitch + lows)
            limits = (
                bound + (i * bound_pitch + lows),
                bound + r * bound_pitch,
                bound + (r * bound_pitch + lows),
            )
            outs = row, row + lows, row + w.pitch, row + (w.pitch + lows)
            _analyse_haar(pairs, outs, (upper, upper + step * w.pitch), ys, limits, rule)
            _update(pairs if is_last else 0, row, y + i * y_pitch, bound + i * bound_pitch, rule)
            continue
        count, _, values = f.analysis if is_pair else (1, w.offsets, f.carry)
        for k in range(count):
            r = wrap(2 * i + k + 1 - (count >> 1), height & -2) if is_pair else 2 * i
            w.offsets[k] = (step * r & w.ring) * w.pitch
        _analyse_columns(lows, lines, source, (count, w.offsets, values))
        for high in range(1 + is_pair):
            row, even = bands + (2 * i + high & w.ring) * w.pitch, w.lines + 2 * high * w.line
            row[pairs] = even[pairs]  # The odd sample, if there is one.
            wrap_ends(even, pairs, f.reach)
            wrap_ends(even + w.line, pairs, f.reach)
            _analyse_row(pairs, row, row + lows, even, f.analysis)
            j, r = 0 if high or is_last else lows, i + high * (height + 1 >> 1)
            _update(width - j, row + j, y + (r * y_pitch + j), bound + (r * bound_pitch + j), rule)


@helper
def _ascend(
    target: Pointer, bands: Pointer, is_picture: bool, rows: Any, f: Filters, w: Workspace
) -> None:
    first, last, height, width = rows
    pairs, lows = width >> 1, width + 1 >> 1
    for i in range(first, last):
        is_pair = 2 * i + 1 < height
        if is_pair and f.analysis[0] == 2 and lows == pairs:
            row = bands + (2 * i & w.ring) * w.pitch
            parts = row, row + lows, row + w.pitch, row + (w.pitch + lows)
            upper = target + (2 * i * width if is_picture else (4 * i & w.ring) * w.pitch)
            lower = upper + (width if is_picture else 2 * w.pitch)
            _synthesise_haar(pairs, (upper, lower), parts, is_picture)
            continue
        count, _, values = f.synthesis if is_pair else (1, w.offsets, f.carry)
        for k in range(count):
            r = wrap(2 * (i - f.reach) + k, height & -2) if is_pair else 2 * i
            w.offsets[k] = (r & w.ring) * w.pitch
        for high in range(2):
            even, half = w.lines + high * w.line, bands + high * lows
            taps = count, w.offsets, values
            _synthesise_columns(pairs if high else lows, even, even + 2 * w.line, half, taps)
        for r in range(2 * i, 2 * i + 1 + is_pair):
            low = w.lines + (r & 1) * 2 * w.line
            row = target + (r * width if is_picture else (2 * r & w.ring) * w.pitch)
            if width & 1:
                row[width - 1] = row[width - 1] + low[pairs] if is_picture else low[pairs]
            wrap_ends(low, pairs, f.reach)
            wrap_ends(low + w.line, pairs, f.reach)
            _synthesise_row(pairs, row, low, f.synthesis, is_picture)


@vectorised(registers=2)
def _filter_group(at: Span, lines: Any, x: Pointer, taps: Any) -> None:
    for line, total in zip(lines, at.filter(x, taps, GROUP), strict=True):
        at[line] = total


@vectorised(registers=4)
def _mix(at: Span, terms: Any, taps: Any, rule: Pointer, ahead: Any) -> None:
    u, out, x, shift = terms
    for row in ahead:
        at.prefetch(row)
    slope, sample, r = at.slide(*taps) + at[shift], at[x], _weights(at, rule)
    at[u] = r.u_x * sample + r.u_s * slope
    at[out] = r.out_x * sample + r.out_s * slope


@vectorised()
def _mend(at: Span, u: Pointer, out: Pointer, table: Pointer, samples: Any, rule: Pointer) -> None:
    (slope,), r = at.filter(table, samples), _weights(at, rule)
    at[u] += r.u_s * slope
    at[out] += r.out_s * slope


def _weights(at: Span, rule: Pointer) -> Any:
    return WaveletRule._make(at.numbers(rule, range(RULE)))


def _updated(at: Span, u: Vector, y: Pointer, bound: Pointer, r: Any) -> Vector:
    """Update y, and give what is to be synthesised."""
    old, limit = at[y], at[bound]
    clipped = (r.clip_y * old + r.clip_u * u).at_most(limit).at_least(-limit)
    at[y] = new = r.y_clip * clipped + r.y_y * old
    return r.back_new * new + r.back_old * old


@vectorised(registers=2)
def _update(at: Span, row: Pointer, y: Pointer, bound: Pointer, rule: Pointer) -> None:
    at[row] = _updated(at, at[row], y, bound, _weights(at, rule))


@vectorised(registers=2)
def _analyse_columns(at: Span, lines: Any, source: Pointer, taps: Any) -> None:
    low, high = at.doubled().filter(source, taps, 2)
    at[lines[0]], at[lines[1]] = low.unzip()
    at[lines[2]], at[lines[3]] = high.unzip()


@vectorised(registers=4)
def _analyse_row(at: Span, low: Pointer, high: Pointer, lines: Pointer, taps: Any) -> None:
    at[low], at[high] = at.filter(lines, taps, 2)


@vectorised(registers=4)
def _synthesise_columns(at: Span, even: Pointer, odd: Pointer, bands: Pointer, taps: Any) -> None:
    at[even], at[odd] = at.filter(bands, taps, 2)


@vectorised(registers=4)
def _synthesise_row(at: Span, row: Pointer, lines: Pointer, taps: Any, add: Any) -> None:
    even, odd = at.filter(lines, taps, 2)
    at.doubled().put(row, even.zip(odd), add)


def _haar(a: Vector, b: Vector, c: Vector, d: Vector) -> list[Vector]:
    """The transform of the square [[a, b], [c, d]], which is its own inverse."""
    sums, differences = (a + c, b + d), (a - c, b - d)
    return [v * 0.5 for left, right in (sums, differences) for v in (left + right, left - right)]


@vectorised()
def _analyse_haar(at: Span, bands: Any, rows: Any, ys: Any, bounds: Any, rule: Pointer) -> None:
    at[bands[0]], *details = _haar(*at.doubled()[rows[0]].unzip(), *at.doubled()[rows[1]].unzip())
    r = _weights(at, rule)
    for band, detail, y, bound in zip(bands[1:], details, ys, bounds, strict=True):
        at[band] = _updated(at, detail, y, bound, r)


@vectorised()
def _synthesise_haar(at: Span, rows: Any, bands: Any, add: Any) -> None:
    a, b, c, d = _haar(*(at[band] for band in bands))
    at.doubled().put(rows[0], a.zip(b), add)
    at.doubled().put(rows[1], c.zip(d), add)
