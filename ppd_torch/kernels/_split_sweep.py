"""The CPU kernel of a split pass: filter, prox, relax and filter back, one row at a time.

The adjoint follows a few rows behind the update, while those rows are still in the cache. The
rows at both ends of a thread's share depend on its neighbours, and wait for a second call.
"""

from typing import Any, NamedTuple

from ppd_torch.kernels._compile import helper, kernel
from ppd_torch.kernels._pointers import Pointer, pointers
from ppd_torch.kernels._rows import filter_row, wrap, wrap_ends
from ppd_torch.kernels._stencil import Stencil
from ppd_torch.kernels._vectors import Span, vectorised

ADVANCE, SEAMS, MEASURE, REPORT = range(4)


class Prox(NamedTuple):
    """Either `Balls` or `Misfit`; the tables of the other are empty."""

    group: int  # bands per ball, or 0 for a misfit
    scales: Pointer  # (B, groups) radii, or (B,) gains
    target: Pointer  # (B, C, height, width)
    mask: Pointer  # (B, height, width)
    clipped: Pointer  # (B, C, height, width), as bytes
    has_clipped: Pointer  # (B, height)
    basis: Pointer  # (C, C): Qᵀ
    height: int
    width: int
    is_masked: int


class Workspace(NamedTuple):
    z: Pointer  # (C, bands) lines: the filtered row
    spare: Pointer  # (2C + 1) lines
    lines: Pointer  # what lies between the two halves of a stencil
    offsets: Pointer
    sums: Pointer  # (B, 3, W)
    line: int


@kernel
def sweep(
    plan: Any, data: Any, forward: Stencil, adjoint: Stencil, prox: Prox, workspace: Workspace
) -> None:
    first, last, task, start, add, channels, height, width = plan
    out, x, u, rules = pointers(data)
    f, a, p, w = pointers((forward, adjoint, prox, workspace))
    plane, bands = height * width, f.outputs
    for row in range(first, last):
        b, i = row // height, row % height
        top, bottom = max(first - b * height, 0), min(last - b * height, height)
        item, rule = b * channels * bands * plane, rules + 2 * b
        if task != SEAMS:
            for c in range(b * channels, (b + 1) * channels):
                z = w.z + (c - b * channels) * bands * w.line
                _apply(z, x + c * plane, c, i, height, width, f, w)
            for n in range(channels * bands if start else 0):
                _scale(width, u + (item + n * plane + i * width), w.z + n * w.line, -1)
            place = b, i, channels, bands, plane, width
            _update(u + (item + i * width), out + (item + i * width), rule, task, place, p, w)
            i -= a.below
        is_inner = top + a.above <= i < bottom - a.below
        if a.outputs and task <= SEAMS and is_inner != (task == SEAMS):
            for c in range(b * channels, (b + 1) * channels):
                _apply(w.z, u + c * bands * plane, c, i, height, width, a, w)
                target = out + (c * plane + i * width)
                if add:
                    _add_scaled(width, target, w.z, rule[1])
                else:
                    _scale(width, target, w.z, rule[1])


@helper
def _apply(
    out: Pointer, source: Pointer, p: int, i: int, height: int, width: int, s: Stencil, w: Workspace
) -> None:
    """Row i of each output of the stencil, on plane p."""
    values = s.values + p % s.planes * s.starts[s.lines + s.outputs]
    for n in range(s.lines + s.outputs):
        start, count, is_line = s.starts[n], s.starts[n + 1] - s.starts[n], n < s.lines
        for k in range(count):
            origin, shift = s.origins[start + k], s.shifts[start + k]
            if is_line:
                w.offsets[k] = (origin * height + wrap(i + shift, height)) * width
            else:
                w.offsets[k] = origin * w.line + shift
        target = w.lines + n * w.line if is_line else out + (n - s.lines) * w.line
        filter_row(
            width, target, source if is_line else w.lines, (count, w.offsets, values + start)
        )
        if is_line:
            wrap_ends(target, width, s.reach)


@helper
def _update(
    u: Pointer, y: Pointer, rule: Pointer, task: int, place: Any, p: Prox, w: Workspace
) -> None:
    """Find P(u + 2z) = scale · (u + 2z - centre) on one row, and do the task with it."""
    b, _, channels, bands, plane, width = place
    scale, group = w.spare, max(p.group, 1)
    for first in range(0, bands, group):
        _fill(width, scale, 0)
        if p.group:
            for c in range(channels):
                for n in range(c * bands + first, c * bands + first + group):
                    _add_square(width, scale, u + n * plane, w.z + n * w.line)
            _shrink(width, scale, p.scales[(b * bands + first) // group])
        else:
            _misfit(u, place, p, w)
        for c in range(channels):
            centre = w.spare + (c + 1) * w.line  # For balls it stays zero.
            for n in range(c * bands + first, c * bands + first + group):
                terms = u + n * plane, w.z + n * w.line, scale, centre
                if task == MEASURE:
                    sums = w.sums + 3 * b * width
                    _measure(width, (sums, sums + width, sums + 2 * width), terms)
                elif task == REPORT:
                    _report(width, y + n * plane, terms, rule[1])
                else:
                    _relax(width, terms, rule)


@helper
def _misfit(u: Pointer, place: Any, p: Prox, w: Workspace) -> None:
    b, i, channels, _, plane, _ = place
    if i >= p.height:
        return
    scale, centres, errors = w.spare, w.spare + w.line, w.spare + (channels + 1) * w.line
    if p.is_masked:
        _scale(p.width, scale, p.mask + (b * p.height + i) * p.width, p.scales[b])
    else:
        _fill(p.width, scale, p.scales[b])
    row, size = (b * channels * p.height + i) * p.width, p.height * p.width
    for c in range(channels):
        _scale(p.width, centres + c * w.line, p.target + (row + c * size), 1)
    if not p.has_clipped[b * p.height + i]:
        return
    # Moving the centre by the overshoot of the clipped channels takes it out of the misfit.
    for c in range(channels):
        w.offsets[c] = c * w.line
        _error(p.width, errors + c * w.line, u + c * plane, w.z + c * w.line, centres + c * w.line)
    for c in range(channels):
        taps, flags = (channels, w.offsets, p.basis + c * channels), p.clipped + (row + c * size)
        _overshoot(p.width, w.lines, errors, taps, flags)
        for d in range(channels):
            _add_scaled(p.width, centres + d * w.line, w.lines, p.basis[c * channels + d])


def _projection(at: Span, terms: Any) -> Any:
    u, z, scale, centre = (at[row] for row in terms)
    return u, z, scale * (u + z * 2 - centre)


@vectorised(registers=2)
def _relax(at: Span, terms: Any, rule: Pointer) -> None:
    u, z, projection = _projection(at, terms)
    (relaxation,) = at.numbers(rule, [0])
    at[terms[0]] = u + relaxation * (projection - z - u)


@vectorised()
def _measure(at: Span, sums: Any, terms: Any) -> None:
    u, z, projection = _projection(at, terms)
    for total, value in zip(sums, (projection - z - u, projection, z), strict=True):
        at[total] += value * value


@vectorised()
def _report(at: Span, y: Pointer, terms: Any, factor: Any) -> None:
    at[y] = -at.spread(factor) * _projection(at, terms)[2]


@vectorised(registers=2)
def _add_square(at: Span, total: Pointer, u: Pointer, z: Pointer) -> None:
    point = at[u] + at[z] * 2
    at[total] += point * point


@vectorised()
def _shrink(at: Span, square: Pointer, radius: Any) -> None:
    at[square] = at.spread(1.0).at_most(at.spread(radius) / at[square].sqrt())  # 1 for 0 / 0


@vectorised()
def _error(at: Span, error: Pointer, u: Pointer, z: Pointer, centre: Pointer) -> None:
    at[error] = at[u] + at[z] * 2 - at[centre]


@vectorised()
def _overshoot(at: Span, out: Pointer, errors: Pointer, taps: Any, flags: Pointer) -> None:
    at[out] = at.filter(errors, taps)[0].at_least(0) * at.flags(flags)


@vectorised()
def _fill(at: Span, out: Pointer, value: Any) -> None:
    at[out] = at.spread(value)


@vectorised()
def _scale(at: Span, out: Pointer, row: Pointer, factor: Any) -> None:
    at[out] = at.spread(factor) * at[row]


@vectorised()
def _add_scaled(at: Span, out: Pointer, row: Pointer, factor: Any) -> None:
    at[out] += at.spread(factor) * at[row]
