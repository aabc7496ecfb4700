"""The default prior's update on the CPU: two levels of undecimated Haar details, a ball for each.

The general stencil gives the same numbers in twice the time, since it cannot share sums.
"""

from collections.abc import Iterator
from typing import Any

from ppd_torch.backends.cpu._compile import helper
from ppd_torch.backends.cpu._pointers import Pointer
from ppd_torch.backends.cpu._rows import wrap, wrap_ends
from ppd_torch.backends.cpu._split_rows import MEASURE, SplitJob, Workspace, ball_scale, point
from ppd_torch.backends.cpu._vectorised import vectorised
from ppd_torch.backends.cpu._vectors import RowSlice, Vector

BANDS = 6
LINES = 4  # A low and a high one for each level.
GAINS = 1 / 4, 1 / 16
Rows = tuple[Pointer, ...]


@helper
def advance(
    x: Pointer, radii: Pointer, job: SplitJob, i: int, channels: int, height: int, w: Workspace
) -> None:
    """Update or measure row i of u, from the planes x of one item."""
    for c in range(channels):
        lines, rows = w.lines + c * LINES * w.line, _rows(x + c * job.plane, i, 1, height, job)
        _analyse_columns(job.width, lines, w.line, rows, rows[3] + job.width)
        for n in range(LINES):
            wrap_ends(lines + n * w.line, job.width, 3)
    strides = w.line, LINES * w.line, BANDS * w.line, BANDS * job.plane
    if job.task == MEASURE:
        _measure(job.width, w.lines, w.z, job, radii, channels, strides)
    else:
        _project(job.width, w.lines, w.z, job, radii, channels, strides)


@helper
def adjoint(
    out: Pointer, u: Pointer, job: SplitJob, i: int, height: int, add: int, w: Workspace
) -> None:
    """Write or add row i of -A*u / δ, from the bands u of one plane."""
    _synthesise_columns(job.width, w.lines, w.line, _rows(u, i, -1, height, job), job.plane, out)
    for n in range(LINES):
        wrap_ends(w.lines + n * w.line, job.width, 3)
    _synthesise_row(job.width, out, w.lines, w.line, job.rule[1], add)


@helper
def _rows(plane: Pointer, i: int, step: int, height: int, job: SplitJob) -> Rows:
    return (
        plane + i * job.width,
        plane + wrap(i + step, height) * job.width,
        plane + wrap(i + 2 * step, height) * job.width,
        plane + wrap(i + 3 * step, height) * job.width,
    )


def _filtered(samples: list[Vector]) -> tuple[Vector, Vector]:
    """The sum of two or four samples, and their first half less their second."""
    near, far = samples if len(samples) == 2 else (samples[0] + samples[1], samples[2] + samples[3])
    return near + far, near - far


@vectorised(registers=2)
def _analyse_columns(
    at: RowSlice, lines: Pointer, line: Any, rows: Rows, upcoming: Pointer
) -> None:
    at.prefetch(upcoming)
    samples = [at[row] for row in rows]
    for level, gain in enumerate(GAINS):
        for high, value in enumerate(_filtered(samples[: 2 << level])):
            at[at.step(lines, 2 * level + high, line)] = value * gain


def _bands(at: RowSlice, lines: Pointer, line: Any) -> Iterator[tuple[int, Vector]]:
    """Each band of one channel, from the lines that `_analyse_columns` wrote."""
    for level in range(len(GAINS)):
        low, high = (
            _filtered(at.window(at.step(lines, 2 * level + n, line), range(2 << level)))
            for n in range(2)
        )
        yield from enumerate((high[0], low[1], high[1]), start=3 * level)


@vectorised(registers=2)
def _project(
    at: RowSlice,
    lines: Pointer,
    stash: Pointer,
    job: SplitJob,
    radii: Pointer,
    channels: Any,
    strides: Any,
) -> None:
    """u ← u + ρ (P(u + 2z) - z - u), whose first term waits for the lengths over all channels."""
    line, lines_apart, stashes_apart, bands_apart = strides
    squares, held = [at.total() for _ in GAINS], at.first()
    (relaxation,) = at.numbers(job.rule, [0])
    for c in at.each(channels):
        own, kept = at.step(lines, c, lines_apart), at.step(stash, c, stashes_apart)
        channel = job._replace(u=at.step(job.u, c, bands_apart))
        for band, z in _bands(at, own, line):
            u, ahead = at.step(channel.u, band, job.plane), point(at, channel, band, z)
            at[u] -= relaxation * (ahead - z)
            held[at.step(kept, band, line)] = ahead
            squares[band // 3].add(ahead * ahead)
            at.prefetch(at.step(u, job.width))
    balls = zip(at.numbers(radii, range(len(GAINS))), squares, strict=True)
    scales = [relaxation * ball_scale(at, radius, total.value) for radius, total in balls]
    for c in at.each(channels):
        u, kept = at.step(job.u, c, bands_apart), at.step(stash, c, stashes_apart)
        for band in range(BANDS):
            at[at.step(u, band, job.plane)] += scales[band // 3] * held[at.step(kept, band, line)]


@vectorised()
def _measure(
    at: RowSlice,
    lines: Pointer,
    stash: Pointer,
    job: SplitJob,
    radii: Pointer,
    channels: Any,
    strides: Any,
) -> None:
    """Add to the sums of the squares of P(u + 2z) - z - u, of P(u + 2z) and of z."""
    line, lines_apart, stashes_apart, bands_apart = strides
    squares, sums, held = [at.total() for _ in GAINS], [at.total() for _ in range(3)], at.first()
    for c in at.each(channels):
        channel = job._replace(u=at.step(job.u, c, bands_apart))
        for band, z in _bands(at, at.step(lines, c, lines_apart), line):
            held[at.step(at.step(stash, c, stashes_apart), band, line)] = z
            ahead = point(at, channel, band, z)
            squares[band // 3].add(ahead * ahead)
            at.prefetch(at.step(at.step(channel.u, band, job.plane), job.width))
    balls = zip(at.numbers(radii, range(len(GAINS))), squares, strict=True)
    scales = [ball_scale(at, radius, total.value) for radius, total in balls]
    for c in at.each(channels):
        for band in range(BANDS):
            z = held[at.step(at.step(stash, c, stashes_apart), band, line)]
            u = at[at.step(at.step(job.u, c, bands_apart), band, job.plane)]
            projection = scales[band // 3] * (u + z * 2)
            for total, value in zip(sums, (projection - z - u, projection, z), strict=True):
                total.add(value * value)
    for n, total in enumerate(sums):
        at[at.step(job.sums, n, job.width)] += total.value


@vectorised(registers=2)
def _synthesise_columns(
    at: RowSlice, lines: Pointer, line: Any, rows: Rows, plane: Any, upcoming: Pointer
) -> None:
    at.prefetch(upcoming)
    for level, gain in enumerate(GAINS):
        horizontal, vertical, diagonal = (
            _filtered([at[at.step(row, 3 * level + n, plane)] for row in rows[: 2 << level]])
            for n in range(3)
        )
        at[at.step(lines, 2 * level, line)] = horizontal[1] * gain
        at[at.step(lines, 2 * level + 1, line)] = (vertical[0] + diagonal[1]) * gain


@vectorised(registers=2)
def _synthesise_row(
    at: RowSlice, out: Pointer, lines: Pointer, line: Any, factor: Any, add: Any
) -> None:
    a, b, c, d = (
        _filtered(at.window(at.step(lines, n, line), range(0, -(2 << n // 2), -1)))[n % 2]
        for n in range(LINES)
    )
    at.put(out, at.spread(factor) * (a + b + (c + d)), add)
