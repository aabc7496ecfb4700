"""What the iterative ways of solving a step have in common."""

from typing import NamedTuple

import torch
from torch import Tensor

from ppd_torch.core.items import flat
from ppd_torch.core.krylov import LinearMap, conjugate_gradients
from ppd_torch.solvers._problem import SaddleProblem
from ppd_torch.solvers.steps._step import Coefficients, Step

ROUNDING = 16  # Units in the last place, of the largest term in an equation.


class InnerLimits(NamedTuple):
    max_iter: int | None = None
    reduction: float | None = None  # Of the error, when a step has no tolerance of its own.


class InexactStep(Step):
    check_every = 1

    def __init__(self, problem: SaddleProblem, limits: InnerLimits) -> None:
        super().__init__(problem)
        self.limits = limits

    def _tolerance(self, c: Coefficients, first_error: Tensor, terms: Tensor) -> Tensor:
        """The error to reach, which is never below the rounding of terms of the given size."""
        eps = torch.finfo(terms.dtype).eps
        floor = ROUNDING * eps * terms.detach()
        if c.tolerance is not None:
            return floor.clamp(min=c.tolerance)
        return torch.maximum(floor, (self.limits.reduction or eps**0.75) * first_error.detach())


def solve_dense(matrix: Tensor, rhs: Tensor) -> Tensor:
    """Solve with a batch of symmetric positive definite matrices, by Cholesky factorisation."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if failed.any():  # Rounding has swamped the smallest eigenvalue.
        noise = matrix.diagonal(0, -2, -1).sum(-1) * torch.finfo(matrix.dtype).eps
        factor, _ = torch.linalg.cholesky_ex(shifted(matrix, ROUNDING * noise * (failed > 0)))
    return torch.cholesky_solve(flat(rhs)[..., None], factor).reshape(rhs.shape)


def shifted(matrix: Tensor, shift: float | Tensor) -> Tensor:
    """matrix + shift I, with one shift for all items or one for each."""
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    return matrix + (shift.reshape(-1, 1, 1) if isinstance(shift, Tensor) else shift) * identity


def solve_iteratively(
    apply: LinearMap, rhs: Tensor, tolerance: Tensor, max_iter: int | None = None
) -> tuple[Tensor, Tensor]:
    """Run conjugate gradients, and return the solution and the number of iterations.

    Rounding delays the method well past its theoretical n steps, so the default limit is generous.
    """
    solution, _, count = conjugate_gradients(
        apply, rhs, tolerance, max_iter or 100 + 20 * rhs[0].numel()
    )
    return solution, count
