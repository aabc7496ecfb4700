"""The records that the CPU's split pass works with, and its formulas on rows."""

from typing import Any, NamedTuple

from ppd_torch.backends.cpu._pointers import Pointer
from ppd_torch.backends.cpu._vectorised import vectorised
from ppd_torch.backends.cpu._vectors import RowSlice, Vector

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
    is_haar: int = 0  # Whether these are the default prior's balls, which have their own code.


class Workspace(NamedTuple):
    lines: Pointer  # For each channel, what lies between the two halves of a stencil.
    z: Pointer  # A line for each member of a ball, or each channel of a misfit.
    spare: Pointer  # C + 2 lines
    offsets: Pointer
    sums: Pointer  # (B, 3, W)
    line: int  # How far apart the lines lie.


class SplitJob(NamedTuple):
    """What to do with one row of u, whose bands lie `plane` samples apart."""

    u: Pointer
    y: Pointer
    sums: Pointer
    rule: Pointer  # The relaxation, and -1 / δ.
    task: int
    start: int
    plane: int
    width: int


def point(at: RowSlice, job: SplitJob, band: Any, z: Vector) -> Vector:
    """u + 2z."""
    u = at.step(job.u, band, job.plane)
    with at.when(job.start, 1):
        at[u] = -z
    return at[u] + z * 2


def ball_scale(at: RowSlice, radius: Vector, square: Vector) -> Vector:
    """The factor that projects a point of this squared length onto the ball; 1 for 0 / 0."""
    return at.spread(1.0).at_most(radius / square.sqrt())


def _finish(at: RowSlice, job: SplitJob, band: Any, z: Vector, projection: Vector) -> None:
    u, (relaxation, factor) = at.step(job.u, band, job.plane), at.numbers(job.rule, range(2))
    error = projection - z - at[u]
    with at.when(job.task, ADVANCE):
        at[u] += relaxation * error
    with at.when(job.task, REPORT):
        at[at.step(job.y, band, job.plane)] = -factor * projection
    with at.when(job.task, MEASURE):
        for n, value in enumerate((error, projection, z)):
            at[at.step(job.sums, n, job.width)] += value * value


@vectorised(registers=4)
def project(
    at: RowSlice, lines: Pointer, stash: Pointer, job: SplitJob, ball: Any, radius: Any
) -> None:
    """Filter, project and finish the members of one ball while they are in the nearest cache.

    A member is a record of its band, its number of taps, and where its offsets and values start.
    """
    members, count, offsets, values, line = ball
    squares, held = at.total(), at.first()
    for n in at.each(count):
        band, taps, first_offset, first_value = at.record(members, n, 4)
        taps = taps, at.step(offsets, first_offset), at.step(values, first_value)
        (z,) = at.filter(lines, taps)
        held[at.step(stash, n, line)] = z
        ahead = point(at, job, band, z)
        squares.add(ahead * ahead)
        at.prefetch(at.step(at.step(job.u, band, job.plane), job.width))
    scale = ball_scale(at, at.spread(radius), squares.value)
    for n in at.each(count):
        band, z = at.record(members, n, 4)[0], held[at.step(stash, n, line)]
        _finish(at, job, band, z, scale * (at[at.step(job.u, band, job.plane)] + z * 2))


@vectorised()
def subtract_target(
    at: RowSlice, error: Pointer, z: Pointer, target: Pointer, job: SplitJob, c: Any
) -> None:
    at[error] = point(at, job, c, at[z]) - at[target]


@vectorised(registers=2)
def weigh(
    at: RowSlice, error: Pointer, z: Pointer, weights: Pointer, job: SplitJob, c: Any
) -> None:
    point(at, job, c, at[z])
    _finish(at, job, c, at[z], at[weights] * at[error])


@vectorised()
def overshoot(at: RowSlice, out: Pointer, errors: Pointer, taps: Any, flags: Pointer) -> None:
    at[out] = at.filter(errors, taps)[0].at_least(0) * at.flags(flags)


@vectorised()
def fill(at: RowSlice, out: Pointer, value: Any) -> None:
    at[out] = at.spread(value)


@vectorised()
def scale(at: RowSlice, out: Pointer, row: Pointer, factor: Any, add: Any) -> None:
    at.put(out, at.spread(factor) * at[row], add)


@vectorised(registers=4)
def filter_row(at: RowSlice, out: Pointer, source: Pointer, taps: Any, upcoming: Pointer) -> None:
    at.prefetch(upcoming)
    (at[out],) = at.filter(source, taps)


@vectorised(registers=4)
def slide_row(at: RowSlice, out: Pointer, taps: Any, upcoming: Pointer) -> None:
    at.prefetch(upcoming)
    at[out] = at.slide(*taps)
