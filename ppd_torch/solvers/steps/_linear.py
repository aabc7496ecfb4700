"""The step as one symmetric positive definite system."""

import torch
from torch import Tensor

from ppd_torch.core.fourier import fourier_divide
from ppd_torch.core.items import broadcast_items, item_norm
from ppd_torch.solvers._problem import SaddleProblem
from ppd_torch.solvers.steps._inexact import (
    InexactStep,
    InnerLimits,
    shifted,
    solve_dense,
    solve_iteratively,
)
from ppd_torch.solvers.steps._step import Coefficients, Effort, State


class LinearSystem(InexactStep):
    """For g = 0 and a quadratic f. With r = Ax - ∇G(y):

        (α + ∇²f + (pq/δ) A*A) dx = -∇f(x) - ∇F(x) - A*(y + p r / δ)
        dy = (q A dx + r) / δ

    Solving for dx rather than x⁺ lets each step correct the rounding errors of the last.
    """

    def __init__(self, problem: SaddleProblem, limits: InnerLimits, solver: str) -> None:
        super().__init__(problem, limits)
        self.solver = solver

    def advance(self, state: State, c: Coefficients) -> State:
        A, f, F, G = self.problem.A, self.problem.f, self.problem.F, self.problem.G
        x, y = state.x, state.y
        delta, p, q = (broadcast_items(value, y) for value in c[1:4])
        alpha, coupling = broadcast_items(c.alpha, x), broadcast_items(p * q / delta, x)
        r = A(x) - G.gradient(y)
        rhs = -(f.gradient(x) + F.gradient(x) + A.adjoint(y + p * r / delta))

        def apply(v: Tensor) -> Tensor:
            return alpha * v + f.hessian_product(v) + coupling * A.gram(v)

        effort = None
        if self.solver == "fft":
            spectrum = f.hessian_ceiling(x) + coupling * A.gram_ceiling(x)
            dx = fourier_divide(rhs, alpha + spectrum, self.problem.fourier_ndim)
        elif self.solver == "direct":
            gram = self.problem._once(
                "gram", x, lambda: A.dense_matrices(x).mT @ A.dense_matrices(x)
            )
            matrix = broadcast_items(coupling, gram) * gram + f.hessian_matrices(x)
            dx = solve_dense(shifted(matrix, alpha), rhs)
        else:
            tolerance = self._tolerance(c, item_norm(rhs), item_norm(rhs))
            dx, count = solve_iteratively(apply, rhs, tolerance, self.limits.max_iter)
            error = item_norm(apply(dx) - rhs).detach()
            coupled = c.p * c.q / c.delta * A.item_norms(x) ** 2  # type: ignore[operator]
            largest = c.alpha + f.lipschitz_constants(x) + coupled  # type: ignore[operator]
            reachable = self._tolerance(c, item_norm(rhs), largest * item_norm(dx))
            effort = Effort(error, torch.zeros_like(error), count, error > 2 * reachable)
        return State(x + dx, y + (q * A(dx) + r) / delta, effort=effort)
