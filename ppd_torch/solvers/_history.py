"""Diagnostics along a run. None is computed unless it is asked for."""

import math
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from ppd_torch.core.checks import check_choice
from ppd_torch.core.items import dot, item_norm, safe_divide
from ppd_torch.solvers._problem import SaddleProblem
from ppd_torch.solvers._residual import Residual
from ppd_torch.solvers._run import Method, Run
from ppd_torch.solvers._start import starting_point
from ppd_torch.solvers._stopping import Stopping
from ppd_torch.solvers.methods._ppd import PPD
from ppd_torch.solvers.steps._step import Coefficients, Effort

PLAIN = ("objective", "feasibility", "residual", "change", "inner_error", "inner_iterations")
AGAINST_SOLUTION = ("gap", "energy", "bound", "phi", "gamma")


def violation(problem: SaddleProblem, image: Tensor) -> Tensor:
    """The part of Ax - ∇G outside the domain of g*. A curved G leaves no constraint."""
    if not problem.G.is_affine:
        return torch.zeros_like(image)
    shifted = image - problem.G.gradient(image)
    return shifted - problem.g.conjugate().project_to_domain(shifted)


def objective(problem: SaddleProblem, x: Tensor, y: Tensor) -> Tensor:
    """f(x) + F(x) + g*(Ax - ∇G), without the constraints. For a curved G, the Lagrangian."""
    if not problem.G.is_affine:
        return problem.lagrangian(x, y)
    image, h = problem.A(x), problem.g.conjugate()
    return (
        problem.f.value(x)
        + problem.F.value(x)
        + h.value(h.project_to_domain(image - problem.G.gradient(image)))
    )


class Recorder:
    def __init__(
        self,
        run: Run,
        method: Method,
        names: Iterable[str] | str,
        solution: tuple[Tensor, Tensor] | None,
    ) -> None:
        self.run, self.problem = run, run.problem
        self.rows: dict[str, list[Tensor]] = {
            name: [] for name in ([names] if isinstance(names, str) else names)
        }
        for name in self.rows:
            check_choice(name, PLAIN + AGAINST_SOLUTION, "quantity")
            if name in AGAINST_SOLUTION and solution is None:
                raise ValueError(f"{name!r} is measured against a solution; pass solution=(x, y)")
        if "bound" in self.rows and not (
            isinstance(method, PPD) and method.variant == "main" and method.restart is None
        ):
            raise method._refuse("has no bound: the theorem is about PPD(), without restarts")
        self.method = method
        if solution is not None:
            x, y = starting_point(self.problem, *solution)
            assert y is not None
            self.x_star, self.y_star = x.to(run.x), y.to(run.x)
        self.previous: tuple[Tensor, Tensor] | None = None
        self.bound = _Bound()
        self.kkt = Residual(self.problem, run.kkt.like)  # Its own, so that looking changes nothing.

    def observe(self, upcoming: Coefficients) -> None:
        if not self.rows:
            return
        with torch.no_grad():
            self.x, self.y, self.c = self.run.x, self.run.y, upcoming
            for name, row in self.rows.items():
                measure: Callable[[], Tensor] = getattr(self, f"_{name}")
                row.append(measure().to(self.x.dtype))

    def history(self, stopping: Stopping) -> dict[str, Tensor]:
        if not self.rows:
            return {}
        k = torch.arange(self.run.k + 1, device=self.x.device)[:, None]
        over = ~stopping.running & (k > stopping.iterations)
        return {
            name: torch.stack(row).masked_fill(over, math.nan) for name, row in self.rows.items()
        }

    def _objective(self) -> Tensor:
        return objective(self.problem, self.x, self.y)

    def _feasibility(self) -> Tensor:
        return item_norm(violation(self.problem, self.problem.A(self.x)))

    def _residual(self) -> Tensor:
        return self.kkt(self.x, self.y)

    def _change(self) -> Tensor:
        before, self.previous = self.previous, (self.x.clone(), self.y.clone())
        if before is None:
            return self.x.new_full((len(self.x),), math.nan)
        moved = torch.hypot(item_norm(self.x - before[0]), item_norm(self.y - before[1]))
        return safe_divide(moved, torch.hypot(*map(item_norm, before)), math.nan)

    def _effort(self) -> Effort:
        zero = self.x.new_zeros(len(self.x))
        return self.run.step.effort(self.run.state) or Effort(zero, zero, zero, zero)

    def _inner_error(self) -> Tensor:
        return torch.maximum(*self._effort()[:2])

    def _inner_iterations(self) -> Tensor:
        return self._effort().iterations

    def _gap(self) -> Tensor:
        lagrangian = self.problem.lagrangian
        return lagrangian(self.x, self.y_star) - lagrangian(self.x_star, self.y)

    def _parameters(self) -> tuple[Tensor, Tensor, Tensor]:
        if self.c.beta is None or isinstance(self.c.delta, tuple):
            raise self.method._refuse("has no energy, which needs a beta and a single delta")
        alpha, beta, delta = (
            self.x.new_ones(len(self.x)) * value  # type: ignore[operator]
            for value in (self.c.alpha, self.c.beta, self.c.delta)
        )
        return alpha, beta, delta

    def _energy(self) -> Tensor:
        alpha, beta, delta = self._parameters()
        dx, dy = self.x - self.x_star, self.y - self.y_star
        return self._gap() + (alpha * dot(dx, dx) + delta * dot(dy, dy)) / (2 * beta)

    def _bound(self) -> Tensor:
        constants = (
            self.problem.F.lipschitz_constants(self.x),
            self.problem.G.lipschitz_constants(self.y),
        )
        return self.bound.advance(self._energy, self._parameters(), constants, self._effort())

    def _phi(self) -> Tensor:
        f, F, x_star = self.problem.f, self.problem.F, self.x_star
        rise = f.value(self.x) + F.value(self.x) - f.value(x_star) - F.value(x_star)
        return rise + dot(self.problem.A(self.x - x_star), self.y_star)

    def _gamma(self) -> Tensor:
        g, G, y_star = self.problem.g, self.problem.G, self.y_star
        rise = g.value(self.y) + G.value(self.y) - g.value(y_star) - G.value(y_star)
        return rise - dot(self.problem.A(self.x_star), self.y - y_star)


class _Bound:
    """The theorem's bound on the energy, with the largest θ that the schedule has allowed:

    √E_{k+1} ≤ (√E_0 + (1 + √(1 + 1/2θ)) Σ_j β_j B_j R_j) / B_k,    B_k² = Π_i (1 + 1/β_i)
    """

    def __init__(self) -> None:
        self.beta: Tensor | None = None

    def advance(
        self,
        energy: Callable[[], Tensor],
        parameters: tuple[Tensor, Tensor, Tensor],
        constants: tuple[Tensor, Tensor],
        effort: Effort,
    ) -> Tensor:
        alpha, beta, delta = parameters
        if self.beta is None:
            self.first, self.errors = energy().clamp(min=0).sqrt(), torch.zeros_like(beta)
            self.B, self.theta = torch.ones_like(beta), torch.ones_like(beta)
        else:
            self.B = self.B * (1 + 1 / self.beta).sqrt()
            error = torch.maximum(
                effort.primal_error / alpha.sqrt(), effort.dual_error / delta.sqrt()
            )
            self.errors = self.errors + self.B * beta.sqrt() * error
        factor = 1 + (1 + 1 / (2 * self.theta.clamp(min=0))).sqrt()
        bound = (self.first + torch.where(self.errors > 0, factor * self.errors, 0)) / self.B
        used = (
            (beta + 1) / (2 * beta + 1) * torch.maximum(constants[0] / alpha, constants[1] / delta)
        )
        self.beta, self.theta = beta, torch.minimum(self.theta, 1 - used)
        return bound**2
