"""The step by semismooth Newton."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ppd_torch.core.items import Scalar, broadcast_items, dot, flat, item_norm, per_item
from ppd_torch.functions import Function
from ppd_torch.solvers._problem import SaddleProblem
from ppd_torch.solvers.steps._inexact import (
    InexactStep,
    InnerLimits,
    shifted,
    solve_dense,
    solve_iteratively,
)
from ppd_torch.solvers.steps._step import Coefficients, Effort, State

MAX_ITER = 300
DECREASE, BACKTRACK = 0.2, 0.6  # Armijo's ν and ρ.
MOST_BACKTRACKS = 80
CG_REDUCTION = 1e-2


class ProxJacobian:
    """A generalised Jacobian P of a prox at one point, from autograd. It is symmetric."""

    def __init__(self, f: Function, v: Tensor, step: Scalar) -> None:
        with torch.enable_grad():
            self.input = v.detach().requires_grad_()
            self.output = f.prox(self.input, step)
        self.diagonal = self._product(torch.ones_like(v)) if f.is_elementwise else None

    def __call__(self, v: Tensor) -> Tensor:
        return self._product(v) if self.diagonal is None else self.diagonal * v

    def sandwich(self, matrix: Tensor) -> Tensor:
        """A P A*, for a dense A."""
        if self.diagonal is not None:
            seen = flat(self.diagonal).any(0).nonzero()[:, 0]  # Few, for a sparse solution.
            matrix = matrix.index_select(-1, seen)
            return (matrix * flat(self.diagonal)[:, None, seen]) @ matrix.mT
        rows = matrix.expand(len(self.input), -1, -1).transpose(0, 1)
        products = self._product(rows.reshape(-1, *self.input.shape), batched=True)
        return products.flatten(2).transpose(0, 1) @ matrix.mT

    def _product(self, v: Tensor, batched: bool = False) -> Tensor:
        return torch.autograd.grad(
            self.output, self.input, v, retain_graph=True, is_grads_batched=batched
        )[0]


def has_jacobian(f: Function, like: Tensor) -> bool:
    try:
        ProxJacobian(f, torch.ones_like(like), 1.0)(like.detach())
    except RuntimeError:  # The prox leaves autograd, for NumPy say.
        return False
    return True


class _Point(NamedTuple):
    z: Tensor
    argument: Tensor  # Of the prox.
    u: Tensor
    H: Tensor


class Newton(InexactStep):
    """For a quadratic or absent g. With η = 1/α, y⁺ is the zero of

        H(z) = δ(z - y) + ∇g(z) + ∇G(y) + (q - 1)Ax - q A u(z)
        u(z) = prox_{ηf}(x - η(∇F(x) + A*y + p A*(z - y)))

    and x⁺ = u(y⁺). H is the gradient of a strongly convex φ, with the generalised Jacobian
    δ + ∇²g + ηpq A P A*.
    """

    def __init__(self, problem: SaddleProblem, limits: InnerLimits, dense: bool) -> None:
        super().__init__(problem, limits)
        self.dense = dense

    def advance(self, state: State, c: Coefficients) -> State:
        equation = _Equation(self.problem, state, c)
        y, p = state.y, equation.p
        # The multiplier that x feels is y + p dy, which settles long before y does.
        point = equation.at(y if state.guess is None else y + (state.guess - y) / p)
        first_error = error = item_norm(point.H)
        count = torch.zeros_like(error, dtype=torch.long)
        for remaining in range(self.limits.max_iter or MAX_ITER, -1, -1):
            active = error > self._tolerance(c, first_error, equation.size_of_terms(point))
            # The floor under the tolerance is a cautious one, so every step gets one iteration.
            active |= (count == 0) & (error > (c.tolerance or 0))
            if not (remaining and active.any()):
                break
            direction = per_item(active, point.z) * equation.direction(point, self.dense)
            t = per_item(_armijo(equation, point, direction), y)
            point = equation.at(point.z + t * direction)
            error, count = item_norm(point.H), count + active
        effort = Effort(torch.zeros_like(error), error.detach(), count, active)
        return State(point.u, point.z, effort=effort, guess=y + p * (point.z - y))


class _Equation:
    def __init__(self, problem: SaddleProblem, state: State, c: Coefficients) -> None:
        self.A, self.f, self.g = problem.A, problem.f, problem.g
        x, self.y = state.x, state.y
        self.eta = 1 / broadcast_items(c.alpha, x)
        self.delta, self.p, self.q = (broadcast_items(value, self.y) for value in c[1:4])
        self.reach = self.eta * broadcast_items(c.p, x)
        self.v = x - self.eta * (problem.F.gradient(x) + self.A.adjoint(self.y))
        self.offset = problem.G.gradient(self.y) + (self.q - 1) * self.A(x)
        self.gain = c.q * self.A.item_norms(x)
        self.constant_terms = item_norm(self.offset) + item_norm(self.delta * self.y)

    def at(self, z: Tensor) -> _Point:
        dy = z - self.y
        argument = self.v - self.reach * self.A.adjoint(dy)
        u = self.f.prox(argument, self.eta)
        H = self.delta * dy + self.offset - self.q * self.A(u)
        return _Point(z, argument, u, H if self.g.is_zero else H + self.g.gradient(z))

    def size_of_terms(self, point: _Point) -> Tensor:
        amplified = item_norm(self.v) + item_norm(self.reach * point.z) * self.A.item_norms(point.u)
        return self.constant_terms + self.gain * amplified / 8  # P drops most entries.

    def direction(self, point: _Point, dense: bool) -> Tensor:
        A, P = self.A, ProxJacobian(self.f, point.argument, self.eta)
        weight = broadcast_items(self.reach, point.z) * self.q
        if dense:
            matrix = P.sandwich(A.dense_matrices(point.u))
            matrix = broadcast_items(weight, matrix) * matrix + self.g.hessian_matrices(point.z)
            return -solve_dense(shifted(matrix, self.delta), point.H)

        def jacobian(d: Tensor) -> Tensor:
            return self.delta * d + self.g.hessian_product(d) + weight * A(P(A.adjoint(d)))

        return -solve_iteratively(jacobian, point.H, CG_REDUCTION * item_norm(point.H))[0]

    def slope_along(self, point: _Point, d: Tensor) -> Callable[[float], Tensor]:
        """t ↦ φ'(t) = <H(z + td), d>, at the cost of one prox."""
        back = self.A.adjoint(d)
        shift, pull = self.reach * back, broadcast_items(self.q, back) * back
        first, curvature = dot(point.H, d), dot(d, self.delta * d + self.g.hessian_product(d))

        def slope(t: float) -> Tensor:
            u = self.f.prox(point.argument.add(shift, alpha=-t), self.eta)
            return first + t * curvature - dot(pull, u - point.u)

        return slope


@torch.no_grad()
def _armijo(equation: _Equation, point: _Point, direction: Tensor) -> Tensor:
    """The first of t = 1, ρ, ρ², ... for which φ(t) - φ(0) ≤ ν t φ'(0) is certain.

    Differences of φ drown in rounding long before H does, so the test uses slopes alone. They
    grow with t, which gives φ(t) - φ(0) ≤ t (ρ φ'(ρt) + (1 - ρ) φ'(t)).
    """
    slope, needed = equation.slope_along(point, direction), DECREASE * dot(point.H, direction)
    t, searching, far = torch.ones_like(needed), needed < 0, slope(1.0)
    for backtracks in range(1, MOST_BACKTRACKS):
        near = slope(BACKTRACK**backtracks)
        searching &= near.lerp(far, 1 - BACKTRACK) > needed
        if not searching.any():
            break
        t, far = t.masked_fill(searching, BACKTRACK**backtracks), near
    return t
