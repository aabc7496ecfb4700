"""The steps that have a formula."""

import torch
from torch import Tensor

from ppd_torch.core.items import broadcast_items, item_sum
from ppd_torch.solvers._residual import FLOOR, Residual, relative
from ppd_torch.solvers.steps._step import Coefficients, FourierAlpha, State, Step, spread


class ClosedForm(Step):
    """The step when f = 0 and AA* = I: eliminating x leaves a single prox for y."""

    def advance(self, state: State, c: Coefficients) -> State:
        A, F, g, G = self.problem.A, self.problem.F, self.problem.g, self.problem.G
        x, y = state.x, state.y
        alpha, delta, p, q = (broadcast_items(value, x) for value in c[:4])
        w = alpha * delta + p * q
        slope = F.gradient(x)
        ahead = broadcast_items(1 - q / w, y) * y + A(alpha / w * x + -q / w * slope)
        tau = broadcast_items(alpha / w, y)
        y_next = g.prox(ahead if G.is_zero else ahead - tau * G.gradient(y), tau)
        force = A.adjoint(y + broadcast_items(p, y) * (y_next - y)) + slope
        return State(x + -1 / alpha * force, y_next)


class Explicit(Step):
    """The step when p = 0: one prox for x, then one for y. An operator α needs f = 0."""

    def advance(self, state: State, c: Coefficients) -> State:
        A, F, g, G = self.problem.A, self.problem.F, self.problem.g, self.problem.G
        x, y = state.origin or (state.x, state.y)
        force = A.adjoint(y) if F.is_zero else A.adjoint(y) + F.gradient(x)
        if isinstance(c.alpha, FourierAlpha):
            x_next = x - c.alpha.solve(force)
        else:
            tau = 1 / broadcast_items(c.alpha, x)
            x_next = self.problem.f.prox(x - tau * force, tau)
        ahead = A(x.lerp(x_next, broadcast_items(c.q, x)))
        sigma = 1 / spread(A, c.delta, y)
        y_next = g.prox(y + sigma * (ahead if G.is_zero else ahead - G.gradient(y)), sigma)
        if c.relaxation == 1:
            return State(x_next, y_next, previous=(x, y))
        origin = x.lerp(x_next, c.relaxation), y.lerp(y_next, c.relaxation)
        return State(x_next, y_next, origin, previous=(x, y))


class Splitting(Explicit):
    """The same step when it is ADMM proper: f = F = G = 0, q = 2 and α = A*δ⁻¹A.

    Then e = dy - δ⁻¹A dx satisfies A*y⁺ = A*e and Ax⁺ - δe ∈ ∂g(y⁺), so one vector is the
    error in both KKT conditions, and a fused kernel can sum it in passing.
    """

    def residual(self, state: State, c: Coefficients, kkt: Residual) -> Tensor:
        assert state.previous is not None
        A, (x, y) = self.problem.A, state.previous
        delta = spread(A, c.delta, y)
        error = state.y - y - A(state.x - x) / delta
        return splitting_residual(
            item_sum(delta * error**2),
            item_sum(delta * state.y**2),
            item_sum(A(state.x) ** 2 / delta),
        )


def splitting_residual(error: Tensor, dual: Tensor, image: Tensor) -> Tensor:
    """From Σ δe², Σ δy² and Σ (Ax)²/δ: the larger relative error of the two conditions."""
    smaller, larger = torch.minimum(dual, image), torch.maximum(dual, image)
    return relative(error, torch.maximum(smaller, FLOOR**2 * larger)).sqrt()
