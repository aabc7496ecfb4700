"""Proximal gradient steps with momentum, for a curvature that the Fourier basis does not see."""

from itertools import repeat
from typing import NamedTuple

from torch import Tensor

from ppd_torch.core.items import or_one
from ppd_torch.core.momentum import extrapolate
from ppd_torch.solvers._run import Iteration
from ppd_torch.solvers.steps._exact import ClosedForm, Explicit
from ppd_torch.solvers.steps._selection import SolveContext
from ppd_torch.solvers.steps._step import Coefficients, State, View


class _Moving(NamedTuple):
    x: Tensor
    y: Tensor
    ahead: Tensor
    age: Tensor  # Updates since the momentum was last dropped.


class Momentum(View):
    """Takes each step from a point ahead, as FISTA does, until one of them leads uphill."""

    def start(self, x: Tensor, y: Tensor | None) -> _Moving:
        return _Moving(x, super().start(x, y).y, x, x.new_zeros(len(x)))

    def advance(self, state: _Moving, c: Coefficients) -> _Moving:
        x, y, *_ = super().advance(State(state.ahead, state.y), c)
        return _Moving(x, y, *extrapolate(x, state.x, state.ahead, state.age))


def momentum_plan(context: SolveContext, is_uncoupled: bool) -> Iteration | None:
    """Proximal gradient steps, where one prox is all that the problem needs.

    Without an A, that is the explicit step. With AA* = I and no f, it is the closed-form step with
    δ = 0 and p = q = 1. Both have α = L_F.
    """
    problem, x = context.problem, context.x
    has_one_prox = problem.A.orthonormal_rows and problem.f.is_zero and problem.G.is_affine
    if not (is_uncoupled or (has_one_prox and problem.F.hessian_spectrum(x) is None)):
        return None
    alpha = or_one(problem.F.lipschitz_constants(x))
    if is_uncoupled:
        step, coefficients = (
            Momentum(problem, Explicit(problem)),
            Coefficients(alpha, 1.0, 0.0, 1.0),
        )
    else:
        step, coefficients = (
            Momentum(problem, ClosedForm(problem)),
            Coefficients(alpha, 0.0, 1.0, 1.0),
        )
    return Iteration(step, lambda _: repeat(coefficients))
