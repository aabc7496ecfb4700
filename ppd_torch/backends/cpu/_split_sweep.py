"""The compiled loop of a split pass: filter, prox, relax and filter back, one row at a time.

The adjoint follows a few rows behind the update, while those rows are still in the cache. The
rows at both ends of a thread's share depend on its neighbours, and wait for the task `SEAMS`.
"""

from typing import Any

from ppd_torch.backends.cpu import _split_haar as haar
from ppd_torch.backends.cpu import _split_rows as rows
from ppd_torch.backends.cpu._compile import compiled, helper
from ppd_torch.backends.cpu._pointers import pointers
from ppd_torch.backends.cpu._rows import wrap, wrap_ends
from ppd_torch.backends.cpu._split_rows import ADVANCE, MEASURE, SEAMS, Prox, SplitJob, Workspace
from ppd_torch.backends.cpu._stencil import Stencil


@compiled
def sweep(
    plan: Any, data: Any, forward: Stencil, adjoint: Stencil, prox: Prox, workspace: Workspace
) -> None:
    first, last, task, start, add, channels, height, width = plan
    out, x, u, rules, members, member_offsets = pointers(data)
    f, a, p, w = pointers((forward, adjoint, prox, workspace))
    plane, bands = height * width, f.outputs
    for row in range(first, last):
        b, i = row // height, row % height
        at, item = b * channels * bands * plane + i * width, b * channels
        job = SplitJob(
            u + at, out + at, w.sums + 3 * b * width, rules + 2 * b, task, start, plane, width
        )
        if task in (ADVANCE, MEASURE) and p.is_haar:
            haar.advance(x + item * plane, p.scales + 2 * b, job, i, channels, height, w)
        elif task != SEAMS:
            for c in range(channels):
                n, z = item + c, w.z + c * w.line
                places = z, w.lines + c * f.lines * w.line, x + n * plane, job.u + c * plane
                _apply(places, 0 if p.group else 1, n, i, height, width, f, w)
            count = channels * p.group
            for group in range(bands // p.group if p.group else 0):
                ball = members + 4 * group * count, count, member_offsets, f.values, w.line
                rows.project(width, w.lines, w.z, job, ball, p.scales[b * bands // p.group + group])
            if not p.group:
                _misfit(job, b, i, channels, p, w)
        i -= 0 if task == SEAMS else a.below
        top, bottom = max(first - b * height, 0), min(last - b * height, height)
        is_inner = top + a.above <= i < bottom - a.below
        if a.outputs and task <= SEAMS and is_inner != (task == SEAMS):
            for n in range(item, item + channels):
                target, source = out + (n * plane + i * width), u + n * bands * plane
                if p.is_haar:
                    haar.adjoint(target, source, job, i, height, add, w)
                else:
                    _apply((w.z, w.lines, source, target), a.outputs, n, i, height, width, a, w)
                    rows.scale(width, target, w.z, job.rule[1], add)


@helper
def _apply(
    places: Any, outputs: int, p: int, i: int, height: int, width: int, s: Stencil, w: Workspace
) -> None:
    """The lines of the stencil for row i of plane p, and its first output if `outputs` is 1."""
    out, lines, source, wanted_next = places
    values = s.values + p % s.planes * s.starts[s.lines + s.outputs]
    for n in range(s.lines + outputs):
        start, count, is_line = s.starts[n], s.starts[n + 1] - s.starts[n], n < s.lines
        if s.is_dense and not is_line:
            rows.slide_row(
                width, out, (lines + s.shifts[start], count, values + start), wanted_next
            )
            continue
        for k in range(count):
            origin, shift = s.origins[start + k], s.shifts[start + k]
            if is_line:
                w.offsets[k] = (origin * height + wrap(i + shift, height)) * width
            else:
                w.offsets[k] = origin * w.line + shift
        target = lines + n * w.line if is_line else out
        upcoming = source + (i + s.below + 1) * width if is_line else wanted_next
        taps = count, w.offsets, values + start
        rows.filter_row(width, target, source if is_line else lines, taps, upcoming)
        wrap_ends(target, width, s.reach if is_line else 0)


@helper
def _misfit(job: SplitJob, b: int, i: int, channels: int, p: Prox, w: Workspace) -> None:
    weights, excess, errors = w.spare, w.spare + w.line, w.spare + 2 * w.line
    seen = p.width if i < p.height else 0
    rows.fill(job.width - seen, weights + seen, 0.0)
    if p.is_masked:
        rows.scale(seen, weights, p.mask + (b * p.height + i) * p.width, p.scales[b], False)
    else:
        rows.fill(seen, weights, p.scales[b])
    row, size = (b * channels * p.height + i) * p.width, p.height * p.width
    for c in range(channels):
        w.offsets[c], error = c * w.line, errors + c * w.line
        rows.subtract_target(seen, error, w.z + c * w.line, p.target + (row + c * size), job, c)
        rows.fill(job.width - seen, error + seen, 0.0)
    # The sensor's channels are orthogonal, so each one's excess can be removed in turn.
    for c in range(channels if seen and p.has_clipped[b * p.height + i] else 0):
        axis, flags = p.basis + c * channels, p.clipped + (row + c * size)
        rows.overshoot(seen, excess, errors, (channels, w.offsets, axis), flags)
        for d in range(channels):
            rows.scale(seen, errors + d * w.line, excess, -axis[d], True)
    for c in range(channels):
        rows.weigh(job.width, errors + c * w.line, w.z + c * w.line, weights, job, c)
