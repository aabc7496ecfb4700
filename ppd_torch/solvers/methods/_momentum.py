"""Proximal gradient steps with momentum, for a curvature that the Fourier basis does not see."""

from itertools import repeat
from typing import NamedTuple

from torch import Tensor

from ppd_torch.core.items import or_one
from ppd_torch.core.momentum import extrapolate
from ppd_torch.solvers._run import Iteration
from ppd_torch.solvers.steps._exact import ClosedForm
from ppd_torch.solvers.steps._selection import SolveContext
from ppd_torch.solvers.steps._step import Coefficients, State


class _Moving(NamedTuple):
    x: Tensor
    y: Tensor
    ahead: Tensor
    age: Tensor  # Updates since the momentum was last dropped.


class Momentum(ClosedForm):
    """Takes each step from a point ahead, as FISTA does, until one of them leads uphill."""

    def start(self, x: Tensor, y: Tensor | None) -> _Moving:
        return _Moving(x, super().start(x, y).y, x, x.new_zeros(len(x)))

    def advance(self, state: _Moving, c: Coefficients) -> _Moving:  # type: ignore[override]
        x, y, *_ = super().advance(State(state.ahead, state.y), c)
        return _Moving(x, y, *extrapolate(x, state.x, state.ahead, state.age))


def momentum_plan(context: SolveContext) -> Iteration | None:
    """With AA* = I, the step with α = L_F, δ = 0 and p = q = 1 is a proximal gradient step."""
    problem, x = context.problem, context.x
    if not (problem.A.orthonormal_rows and problem.f.is_zero and problem.G.is_affine):
        return None
    if problem.F.hessian_spectrum(x) is not None:
        return None
    coefficients = Coefficients(or_one(problem.F.lipschitz_constants(x)), 0.0, 1.0, 1.0)
    return Iteration(Momentum(problem), lambda _: repeat(coefficients))
