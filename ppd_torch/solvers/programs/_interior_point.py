"""Mehrotra's predictor and corrector, on the homogeneous embedding of a quadratic program.

The embedding is that of Goulart and Chen, "Clarabel: An interior-point solver for conic programs
with quadratic objectives" (2024). With A and b standing for all sides of all rows:

    Px + A*z + qτ = 0        Ax + s - bτ = 0        κ + ⟨q, x⟩ + ⟨b, z⟩ + ⟨x, Px⟩ / τ = 0

and s z = 0, τ κ = 0. It always has a solution. If τ > 0 there, then (x, z) / τ solves the program.
If κ > 0, the program has no solution, and z or x shows why.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ppd_torch.core.items import dot, flat, item_sum, per_item, select
from ppd_torch.solvers.programs._newton_system import NewtonSystem
from ppd_torch.solvers.programs._program import Program

TO_BOUNDARY = 0.99  # The share of the way to the nearest bound that a step may go.
PATIENCE = 30  # Iterations without a better point, after which an item has stalled.
LATE_PATIENCE = 3  # The same, once complementarity has shrunk to rounding error.


class Point(NamedTuple):
    """A point of the embedding, or a direction."""

    x: Tensor
    z: Tensor
    s: Tensor
    tau: Tensor
    kappa: Tensor

    def moved(self, direction: "Point", step: Tensor) -> "Point":
        pairs = zip(self, direction, strict=True)
        return Point(*(value + per_item(step, value) * change for value, change in pairs))

    def where(self, items: Tensor, otherwise: "Point") -> "Point":
        return Point(*(select(items, *pair) for pair in zip(self, otherwise, strict=True)))


class Progress(NamedTuple):
    """The current point, and the best one so far with its relative error and its age."""

    point: Point
    best: Point
    error: Tensor
    age: Tensor
    has_stalled: Tensor


def first_progress(program: Program) -> Progress:
    """Start at x = 0 with all products s z equal, so that a loose bound has a tiny multiplier."""
    one = program.q.new_ones(len(program.q))
    s = program.b.abs().clamp(min=1) * program.is_inequality
    z = program.is_inequality / s.clamp(min=1)
    point = Point(torch.zeros_like(program.q), z, s, one, one)
    # If x = 0 is feasible and nothing pulls it away, the iterations would only creep towards it.
    is_met = (program.b == 0) | (program.is_inequality & (program.b > 0))
    is_solved = flat(is_met).all(1) & (program.q == 0).all(1)
    best = point._replace(z=torch.zeros_like(z))
    return Progress(point, best, (one * torch.inf).masked_fill(is_solved, 0), 0 * one, is_solved)


def advance(program: Program, progress: Progress) -> Progress:
    """One iteration. An item that has stalled stays where it is."""
    if progress.has_stalled.all():
        return progress
    point = _Linearisation(program, progress.point).next_point()
    is_usable = (item_sum(point.x) + item_sum(point.z) + item_sum(point.s) + point.tau).isfinite()
    is_moving = is_usable & ~progress.has_stalled
    point = point.where(is_moving, progress.point)
    error, complementarity = _errors(program, point)
    is_better = error < progress.error
    age = (progress.age + 1).masked_fill(error < 0.9 * progress.error, 0)
    is_late = (complementarity < 1e-13) | (point.tau < 1e-14 * point.kappa)
    has_stalled = ~is_moving | (age > PATIENCE) | (is_late & (age >= LATE_PATIENCE))
    best = point.where(is_better, progress.best)
    return Progress(
        point, best, torch.fmin(error, progress.error), age, has_stalled | (error < 1e-15)
    )


def solution(program: Program, point: Point) -> tuple[Tensor, Tensor]:
    """The x and y that a point of the embedding stands for."""
    return program.solution(*(part / per_item(point.tau, part) for part in point[:3]))


def _errors(program: Program, point: Point) -> tuple[Tensor, Tensor]:
    """The largest relative error in the optimality conditions, and that in complementarity."""
    x, z, s = (part / per_item(point.tau, part) for part in point[:3])
    image, force, curvature = program.sides(x), program.force(z), program.curvature(x)
    primal = flat((image + s - program.b).abs() / (1 + program.b.abs() + s)).amax(1)
    dual = ((curvature + force + program.q).abs() / (1 + program.q.abs() + curvature.abs())).amax(1)
    size = 1e-3 + dot(program.q, x).abs() + dot(x, curvature)
    complementarity = (dot(s, z) + point.kappa / point.tau) / size
    return torch.stack([primal, dual, complementarity]).amax(0), complementarity


class _Linearisation:
    """Newton's equations at one point. All directions share one factorisation."""

    def __init__(self, program: Program, point: Point) -> None:
        self.program, self.point = program, point
        x, z, s, tau, kappa = point
        self.safe_z = torch.where(program.is_inequality, z, 1)
        self.system = NewtonSystem(program, s / self.safe_z)
        curvature = program.curvature(x)
        self.x_error = curvature + program.force(z) + program.q * per_item(tau, x)
        self.z_error = program.sides(x) + s - program.b * per_item(tau, z)
        self.tau_error = kappa + dot(program.q, x) + dot(program.b, z) + dot(x, curvature) / tau
        self.slope = program.q + 2 * curvature / per_item(tau, x)
        # How x and z follow τ: in proportion, less a correction that is small near a solution.
        dx, dz = self.system.solve(self.x_error, self.z_error - 2 * s)
        self.x_rate, self.z_rate = (x - dx) / per_item(tau, x), (z - dz) / per_item(tau, z)
        self.pivot = (2 * kappa - self.tau_error + self._gap_change(dx, dz)) / tau

    def next_point(self) -> Point:
        point, is_inequality = self.point, self.program.is_inequality
        products, product = point.s * point.z, point.tau * point.kappa
        mean = (item_sum(products) + product) / (item_sum(is_inequality) + 1)
        predictor = self._direction(torch.ones_like(mean), products, product)
        centring = (1 - self._longest_step(predictor)) ** 3
        target = centring * mean
        products = products + predictor.s * predictor.z - per_item(target, products) * is_inequality
        product = product + predictor.tau * predictor.kappa - target
        corrector = self._direction(1 - centring, products, product)
        return point.moved(corrector, TO_BOUNDARY * self._longest_step(corrector))

    def _direction(self, share: Tensor, products: Tensor, product: Tensor) -> Point:
        """Remove `share` of the errors in the equations, and these amounts from s z and τ κ."""
        x, z, s, tau, kappa = self.point
        second = products / self.safe_z - per_item(share, z) * self.z_error
        dx, dz = self.system.solve(-per_item(share, x) * self.x_error, second)
        dtau = (share * self.tau_error - product / tau + self._gap_change(dx, dz)) / self.pivot
        dx, dz = dx + per_item(dtau, x) * self.x_rate, dz + per_item(dtau, z) * self.z_rate
        ds = -(products + s * dz) / self.safe_z
        return Point(dx, dz, ds, dtau, -(product + kappa * dtau) / tau)

    def _gap_change(self, dx: Tensor, dz: Tensor) -> Tensor:
        return dot(self.slope, dx) + dot(self.program.b, dz)

    def _longest_step(self, direction: Point) -> Tensor:
        """The longest step, up to 1, that keeps s, z, τ and κ positive."""
        point, is_inequality = self.point, self.program.is_inequality
        rates = [
            flat(torch.where(is_inequality, -direction.s / point.s, 0)).amax(1),
            flat(torch.where(is_inequality, -direction.z / point.z, 0)).amax(1),
            -direction.tau / point.tau,
            -direction.kappa / point.kappa,
        ]
        return 1 / torch.stack(rates).amax(0).clamp(min=1)
