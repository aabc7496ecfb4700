"""The test that follows the KKT residual: each row and column is judged at its own scale.

A residual in the Euclidean norm is ruled by the largest entries, and can be small while a row
with small coefficients, or one beside a huge bound, is far from met.
"""

from functools import cached_property

import torch
from torch import Tensor

from ppd_torch.core.items import dot, item_norm, safe_divide
from ppd_torch.functions import Function, added, summands
from ppd_torch.solvers._equilibration import Hessian, Units
from ppd_torch.solvers._residual import LONGEST_STEP, Residual
from ppd_torch.solvers.verdicts._constraints import Constraints

LENIENCE = 10  # How far the estimates for vectors may exceed the tolerance.
LEAST_OBJECTIVE = 1e-3  # Of its terms before they cancel.


class EntrywiseError:
    """A relative error for each item, to be compared with the same tolerance as the residual.

    It is the worst violation of any one constraint. If x is a vector, it also covers the root mean
    square of each entry's own KKT residual, and the duality gap that those residuals imply.
    """

    def __init__(self, kkt: Residual) -> None:
        self.kkt, self.problem, self.like = kkt, kkt.problem, torch.zeros_like(kkt.like)

    @cached_property
    def _primal(self) -> Constraints:
        return Constraints.of(self.problem, self.like)

    @cached_property
    def _dual(self) -> Constraints:
        return Constraints.of_dual(self.problem, self.like)

    @cached_property
    def applies(self) -> bool:
        """False for images without constraints, for which the error is always zero."""
        if self.problem.has_fixed_step:
            return False
        return self.like.ndim == 2 or not self.problem.g.conjugate().is_finite_everywhere

    @torch.no_grad()
    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        problem, primal = self.problem, self._primal
        x_norm, y_norm = self.kkt.floored_norms(x, y)
        x_sizes = primal.sizes(x, x_norm, primal.units)
        error = primal.worst_violation(x, x_sizes) if primal.curvature.is_zero else 0 * x_norm
        if x.ndim > 2:
            return error

        A, rows, columns = problem.A, *primal.units
        y_sizes = self._dual.sizes(y, y_norm, Units(rows=columns, columns=rows))
        pull, image = A.adjoint(y), A(x)
        x_errors, x_terms = _errors(
            problem.f, problem.F, x, x_sizes, pull, A.magnitudes(y_sizes, True)
        )
        y_errors, y_terms = _errors(problem.g, problem.G, y, y_sizes, -image, A.magnitudes(x_sizes))
        gap = dot(x_errors, x_sizes * x_terms) + dot(y_errors, y_sizes * y_terms)
        objective = dot(x, problem.F.gradient(x)).abs() + dot(y, image).abs()
        objective = objective + LEAST_OBJECTIVE * dot(x_sizes, x_terms * (x != 0))
        estimates = [item_norm(e) / e[0].numel() ** 0.5 for e in (x_errors, y_errors)]
        estimates.append(safe_divide(gap, objective))
        return torch.maximum(error, torch.stack(estimates).amax(0) / LENIENCE)


def _errors(
    h: Function, H: Function, point: Tensor, sizes: Tensor, force: Tensor, terms: Tensor
) -> tuple[Tensor, Tensor]:
    """Each entry's natural residual relative to its size, and the size of its condition's terms."""
    for term in summands(added([H, h]) if h.is_smooth else H):
        force = force + term.gradient(point)
        if term.is_quadratic and not term.is_affine:
            terms = terms + Hessian(term).magnitudes(sizes)
        terms = terms + term.gradient(torch.zeros_like(point) if term.is_quadratic else point).abs()
    if h.is_smooth:
        return safe_divide(force.abs(), terms), terms
    if not h.is_elementwise:  # Its prox takes one step for all entries, as in the residual itself.
        return torch.zeros_like(point), terms
    step = safe_divide(sizes, terms, LONGEST_STEP).clamp(1 / LONGEST_STEP, LONGEST_STEP)
    return safe_divide((point - h.prox(point - step * force, step)).abs(), sizes), terms
