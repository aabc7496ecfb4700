"""The compiled loop of the wavelet pass: gradient, analysis, dual update and synthesis."""

from typing import Any

from ppd_torch.backends.cpu import _wavelet_rows as rows
from ppd_torch.backends.cpu._compile import compiled, helper
from ppd_torch.backends.cpu._pointers import Pointer, pointers
from ppd_torch.backends.cpu._queues import finish_unit, may_begin, next_unit
from ppd_torch.backends.cpu._rows import wrap, wrap_ends
from ppd_torch.backends.cpu._wavelet_rows import GROUP, RULE, Filters, Gram, Rows, Workspace

Strip = tuple[int, int, int, int]  # The first and last row or pair of rows, the height, the width.


@compiled
def sweep(plan: Any, data: Any, gram: Gram, filters: Filters, workspace: Workspace) -> None:
    """Do one thread's share of several updates. After each, x and `out` change places.

    Stage 0 is the gradient. Each level of the analysis is a further stage, and then each level of
    the synthesis. The threads wait for each other after every `together` stages.
    """
    share, threads, updates, stages, together, sizes = plan
    table, out, x, y, shift, rules, rule_count, bounds = pointers(data)
    g, f, w = pointers((gram, filters, workspace))
    turn = 0
    for update in range(updates):
        arrays = out, x, y, shift, rules + update * rule_count * RULE, rule_count, bounds
        for stage in range(0, stages, together):
            if not may_begin(table, turn, threads):
                return
            unit = next_unit(table, turn, share, threads)
            while unit >= 0:
                _strip(unit, stage, min(stage + together, stages), sizes, arrays, g, f, w)
                finish_unit(table)
                unit = next_unit(table, turn, share, threads)
            turn += 1
        out, x = x, out


@helper
def _strip(
    unit: int, first: int, last: int, sizes: Any, arrays: Any, g: Gram, f: Filters, w: Workspace
) -> None:
    """Run the stages from `first` up to `last` on one strip."""
    height, width, levels, strip = sizes
    out, x, y, shift, rules, rule_count, (bounds, bound_count, bound_rows) = arrays
    strips, level_size = (height + strip - 1) // strip, w.rows * w.pitch
    p, top = unit // strips, unit % strips * strip
    bottom, plane = min(top + strip, height), p * height * width
    bands = w.bands + p % w.planes * (levels + 1) * level_size
    rule, bound = rules + p % rule_count * RULE, bounds + p % bound_count * bound_rows * width
    for stage in range(first, last):
        if stage == 0:
            planes = bands, out + plane, x + plane, shift + plane, y + plane
            _load(planes, rule, p % g.planes, (top, bottom, height, width), g, w)
            continue
        n = stage - 1 if stage <= levels else 2 * levels - stage
        part = top >> n + 1, -(-bottom >> n + 1), -(-height >> n), -(-width >> n)
        fine, coarse = bands + n * level_size, bands + (n + 1) * level_size
        is_haar = f.analysis[0] == 2 and part[3] % 2 == 0
        if stage <= levels:
            dual = y + plane, width, bound, width if bound_rows > 1 else 0, rule
            _descend(coarse, fine, n, n + 1 == levels, is_haar, dual, part, f, w)
        else:
            _ascend(fine if n else out + plane, coarse, n == 0, is_haar, part, f, w)


@helper
def _load(planes: Rows, rule: Pointer, p: int, part: Strip, g: Gram, w: Workspace) -> None:
    u, out, x, shift, y = planes
    top, bottom, height, width = part
    for i in range(top, bottom):
        if g.column_taps and i % GROUP == 0:
            for k in range(g.column_taps):
                w.offsets[k] = wrap(i + k - (g.column_taps - GROUP >> 1), height) * width
            values = g.columns + (p * (height + GROUP - 1 & -GROUP) + i) * g.column_taps
            lines = _corners(w.lines, w.line, 2 * w.line)
            rows.filter_group(width, lines, x, (g.column_taps, w.offsets, values))
            for n in range(GROUP):
                wrap_ends(w.lines + n * w.line, width, g.reach)
        line, mixed = w.lines + (i % GROUP * w.line - g.reach), u + (i & w.ring) * w.pitch
        row, soon = i * width, (i + 2) * width
        details = y + ((i >> 1) + (i & 1) * (height + 1 >> 1)) * width
        upcoming = out + soon, shift + soon, x + (soon + (g.reach + 6) * width), details
        taps = line, g.row_taps, g.rows + p * g.row_taps
        rows.mix(width, (mixed, out + row, x + row, shift + row), taps, rule, upcoming)
        for end in range(2 if g.edge else 0):
            j, count = end * (width - g.edge), g.edge + 2 * g.reach
            table = g.ends + (2 * p + end) * count * g.edge
            rows.mend(
                g.edge, mixed + j, out + (row + j), table, (count, g.end_offsets, line + j), rule
            )


@helper
def _descend(
    bands: Pointer, source: Pointer, level: int, is_last: bool, is_haar: bool, dual: Any,
    part: Strip, f: Filters, w: Workspace,
) -> None:  # fmt: skip
    y, y_pitch, bound, bound_pitch, rule = dual
    first, last, height, width = part
    pairs, lows, low_rows, step = width >> 1, width + 1 >> 1, height + 1 >> 1, 2 if level else 1
    for i in range(first, last):
        is_pair, upper = 2 * i + 1 < height, bands + (2 * i & w.ring) * w.pitch
        if is_haar and is_pair:
            even = source + (step * 2 * i & w.ring) * w.pitch
            ys = _corners(y + i * y_pitch, lows, low_rows * y_pitch)
            limits = _corners(bound + i * bound_pitch, lows, low_rows * bound_pitch)
            pair = even, even + step * w.pitch
            rows.analyse_haar(pairs, _corners(upper, lows, w.pitch), pair, ys, limits, rule)
            rows.update(pairs if is_last else 0, upper, ys[0], limits[0], rule)
            continue
        count, _, values = f.analysis if is_pair else (1, w.offsets, f.carry)
        for k in range(count):
            r = wrap(2 * i + k + 1 - (count >> 1), height & -2) if is_pair else 2 * i
            w.offsets[k] = (step * r & w.ring) * w.pitch
        lines = _corners(w.lines, w.line, 2 * w.line)
        rows.analyse_columns(lows, lines, source, (count, w.offsets, values))
        for high in range(1 + is_pair):
            row, even = upper + high * w.pitch, w.lines + 2 * high * w.line
            row[pairs] = even[pairs]  # The odd sample, if there is one.
            wrap_ends(even, pairs, f.reach)
            wrap_ends(even + w.line, pairs, f.reach)
            rows.filter_twice(pairs, row, row + lows, even, f.analysis)
            j, r = 0 if high or is_last else lows, i + high * low_rows
            limit = bound + (r * bound_pitch + j)
            rows.update(width - j, row + j, y + (r * y_pitch + j), limit, rule)


@helper
def _ascend(
    target: Pointer, bands: Pointer, is_image: bool, is_haar: bool, part: Strip, f: Filters,
    w: Workspace,
) -> None:  # fmt: skip
    """The finest level is added to the image, and the others replace a coarse band."""
    first, last, height, width = part
    pairs, lows, down = width >> 1, width + 1 >> 1, width if is_image else 2 * w.pitch
    for i in range(first, last):
        is_pair = 2 * i + 1 < height
        upper = target + (2 * i * width if is_image else (4 * i & w.ring) * w.pitch)
        if is_haar and is_pair:
            corners = _corners(bands + (2 * i & w.ring) * w.pitch, lows, w.pitch)
            rows.synthesise_haar(pairs, upper, upper + down, corners, is_image)
            continue
        count, _, values = f.synthesis if is_pair else (1, w.offsets, f.carry)
        for k in range(count):
            r = wrap(2 * (i - f.reach) + k, height & -2) if is_pair else 2 * i
            w.offsets[k] = (r & w.ring) * w.pitch
        for high in range(2):
            even, taps = w.lines + high * w.line, (count, w.offsets, values)
            length = pairs if high else lows
            rows.filter_twice(length, even, even + 2 * w.line, bands + high * lows, taps)
        for odd in range(1 + is_pair):
            row, low = upper + odd * down, w.lines + odd * 2 * w.line
            if width & 1:
                row[width - 1] = row[width - 1] + low[pairs] if is_image else low[pairs]
            wrap_ends(low, pairs, f.reach)
            wrap_ends(low + w.line, pairs, f.reach)
            rows.synthesise_row(pairs, row, low, f.synthesis, is_image)


@helper
def _corners(origin: Pointer, right: int, down: int) -> Rows:
    return origin, origin + right, origin + down, origin + (down + right)
