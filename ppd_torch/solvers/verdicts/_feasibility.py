"""Deciding whether a problem is infeasible or unbounded. Either verdict needs a certificate."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ppd_torch.core.items import flat, item_norm, or_one, per_item, select
from ppd_torch.core.krylov import largest_eigenvalue
from ppd_torch.core.momentum import extrapolate
from ppd_torch.functions import Bounds, Box, Zero
from ppd_torch.solvers._equilibration import (
    Entries,
    Listed,
    diagonal_entries,
    find_entries,
    on_host,
)
from ppd_torch.solvers._problem import SaddleProblem
from ppd_torch.solvers.programs._clarabel import ClarabelSolver
from ppd_torch.solvers.programs._sparse_program import SparseProgram
from ppd_torch.solvers.verdicts._constraints import Constraints
from ppd_torch.solvers.verdicts._domain import Domain

FEWEST_SEARCH_STEPS = 500
FULL_EFFORT = 5000  # For a run that is over, and so can spare the time.
CHECK_EVERY = 25
SMALL_SHARES = (1e-11, 1e-7, 1e-4)  # Of the largest multiplier: smaller ones may be leftovers.


class Finding(NamedTuple):
    """For each item, whether a feasible point or a certificate was found. Both may be False."""

    is_feasible: Tensor
    is_infeasible: Tensor


class Diagnosis:
    """Looks at the problem alone, so its answers do not depend on the method or its iterates."""

    def __init__(self, problem: SaddleProblem, like: Tensor) -> None:
        self.problem, self.like = problem, torch.zeros_like(like)

    @cached_property
    def _primal(self) -> "_Search":
        return _Search(Constraints.of(self.problem, self.like))

    @cached_property
    def _dual(self) -> "_Search":
        return _Search(Constraints.of_dual(self.problem, self.like))

    @torch.no_grad()
    def examine(self, effort: int) -> tuple[Tensor, Tensor]:
        """Which items are infeasible, and which unbounded, for the work of about `effort` updates.

        The objective is unbounded if x has a feasible point and y has none.
        """
        problem, primal = self.problem, self._primal.run(effort)
        terms = problem.f, problem.F, problem.g.conjugate()
        is_bounded = problem.G.is_affine and all(term.is_bounded_below for term in terms)
        if is_bounded or not primal.is_feasible.any():
            return primal.is_infeasible, torch.zeros_like(primal.is_feasible)
        return primal.is_infeasible, primal.is_feasible & self._dual.run(effort).is_infeasible


class _Search:
    """Searches for a feasible point or a certificate, and remembers what it has found."""

    def __init__(self, constraints: Constraints) -> None:
        x = constraints.unknowns.project(constraints.like)
        is_feasible = ~flat(constraints.violation(x) != 0).any(1)
        self.found = Finding(is_feasible, torch.zeros_like(is_feasible))
        # The gradients of a smooth term that is not quadratic fill a set of unknown shape.
        self.is_over = bool(is_feasible.all()) or not constraints.curvature.is_quadratic
        self.constraints = constraints if self.is_over else constraints.flattened()
        self.x = self.constraints.like

    def run(self, effort: int) -> Finding:
        if self.is_over:
            return self.found
        if self._solver is not None and self._solver[0].cost <= max(FEWEST_SEARCH_STEPS, effort):
            found = _by_clarabel(self.constraints, *self._solver)
            self._solver = None
        else:
            found, self.x = _by_descent(self.constraints, self.x, max(FEWEST_SEARCH_STEPS, effort))
        is_feasible = self.found.is_feasible | (found.is_feasible & ~self.found.is_infeasible)
        self.found = Finding(
            is_feasible, (self.found.is_infeasible | found.is_infeasible) & ~is_feasible
        )
        self.is_over |= bool((self.found.is_feasible | self.found.is_infeasible).all())
        return self.found

    @cached_property
    def _solver(self) -> tuple[ClarabelSolver, Entries] | None:
        """For the linear program that has these constraints and no objective."""
        given = self.constraints
        if not given.is_linear or (A := find_entries(given.A, given.like)) is None:
            return None
        zero = flat(given.like)
        program = SparseProgram(diagonal_entries(zero[:, :0]), zero, A, *_flat_bounds(given))
        return ClarabelSolver(program), A


def _flat_bounds(given: Constraints) -> tuple[Bounds, Bounds]:
    """Those of Ax and those of x."""
    assert given.rows.bounds is not None and given.unknowns.bounds is not None
    lower, upper = (flat(on_host(bound) + on_host(given.offset)) for bound in given.rows.bounds)
    least, most = (flat(on_host(bound)) for bound in given.unknowns.bounds)
    return (lower, upper), (least, most)


def _by_clarabel(given: Constraints, solver: ClarabelSolver, A: Entries) -> Finding:
    """Clarabel proposes a point or a certificate, which is then tested in float64."""
    found, (rows, unknowns) = solver.solve(), _flat_bounds(given)
    zero, offset = torch.zeros_like(found.x), torch.zeros_like(found.y)
    domains = Domain(Box(*unknowns), zero), Domain(Box(*rows), offset)
    constraints = Constraints(
        Listed(A.on_host(), (offset.shape[1], zero.shape[1])), *domains, offset, Zero(), zero
    )
    x = constraints.unknowns.project(select(found.is_solved, found.x, zero))
    # Where Clarabel itself has no doubt, a certificate need only cancel to 1e-7.
    eps = max(torch.finfo(given.like.dtype).eps, 1e-9)
    is_infeasible = found.is_infeasible & _is_refuted(constraints, found.y, x, eps)
    is_feasible = found.is_solved & _is_met(constraints, x, 1e-9)
    return Finding(is_feasible.to(given.like.device), is_infeasible.to(given.like.device))


def _by_descent(constraints: Constraints, x: Tensor, steps: int) -> tuple[Finding, Tensor]:
    """Minimise the squared violation by projected gradients. Its minimiser gives a certificate."""
    A, project, like = constraints.A, constraints.unknowns.project, constraints.like
    rows, columns = constraints.units
    curvature = largest_eigenvalue(lambda v: columns * A.adjoint(rows**2 * A(columns * v)), like)
    step, eps = columns**2 / per_item(or_one(curvature), like), torch.finfo(like.dtype).eps
    x = ahead = project(x)
    age = torch.zeros_like(curvature)
    is_feasible = is_infeasible = age > 0
    for k in range(1, steps + 1):
        before, x = x, project(ahead - step * A.adjoint(rows**2 * constraints.violation(ahead)))
        ahead, age = extrapolate(x / columns, before / columns, ahead / columns, age)
        ahead = ahead * columns
        if k % CHECK_EVERY == 0:
            is_feasible = is_feasible | _is_met(constraints, x, max(1e-9, 100 * eps))
            multipliers = rows**2 * constraints.violation(x)
            is_infeasible = is_infeasible | _is_refuted(constraints, multipliers, x, eps)
            if (is_feasible | is_infeasible).all():
                break
    return Finding(is_feasible & ~is_infeasible, is_infeasible), x


def _is_met(constraints: Constraints, x: Tensor, tol: float) -> Tensor:
    sizes = constraints.sizes(x, item_norm(x), constraints.units)
    return constraints.worst_violation(x, sizes) <= tol


def _is_refuted(constraints: Constraints, multipliers: Tensor, x: Tensor, eps: float) -> Tensor:
    """Rows outside the contradiction keep small multipliers, which must be removed to see it."""
    sizes = (multipliers / constraints.units.rows).abs()
    largest = per_item(flat(sizes).amax(1), sizes)
    cleaned = (multipliers * (sizes > share * largest) for share in SMALL_SHARES)
    return torch.stack([constraints.is_refuted_by(r, x, eps) for r in cleaned]).any(0)
