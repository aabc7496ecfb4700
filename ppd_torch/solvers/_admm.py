"""The step with an operator for α."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import repeat

import torch
from torch import Tensor

from ppd_torch.functions._sums import merged
from ppd_torch.operators import LinearOperator, Stack
from ppd_torch.operators._base import item_maxima
from ppd_torch.operators._linalg import Scalar, is_uniform, length, or_one, ratio
from ppd_torch.operators._memo import frozen
from ppd_torch.solvers._choice import Setting
from ppd_torch.solvers._exact_steps import Explicit, Splitting
from ppd_torch.solvers._explicit_methods import ExplicitMethod, on_device
from ppd_torch.solvers._lifting import Lifted, lifted
from ppd_torch.solvers._ppd import lipschitz
from ppd_torch.solvers._problem import SaddleProblem
from ppd_torch.solvers._residual import Residual
from ppd_torch.solvers._run import Plan, Run
from ppd_torch.solvers._start import dual_like
from ppd_torch.solvers._step import Coefficients, Delta, FourierAlpha, Step

FIRST_PENALTY = 0.1  # A*δ⁻¹A against the curvature of F.
FIRST_WINDOW, WINDOW_GROWTH = 3, 0.25
LARGEST_CHANGE = 10.0
LATE = 40  # Updates.


@dataclass(frozen=True)
class ADMM(ExplicitMethod):
    """The step with (p, q) = (0, 2) and α = A*δ⁻¹A + ∇²F, inverted by FFT.

    For f = F = G = 0 this is the alternating direction method of multipliers with the penalty
    1/δ. An operator that is not diagonal in the Fourier basis is replaced, within α, by a
    larger one that is, so the method takes any problem.

    Args:
        delta: A number or one for each item; on a `Stack`, also a tuple of those with one entry
            for each block. By default it adapts, ever more rarely, to how far Ax and y move.
        relaxation: The run goes on from (x, y) + relaxation (dx, dy); in (0, 2).
    """

    delta: Delta | None = None
    relaxation: float = 1.8

    def _plan(self, setting: Setting) -> Plan:
        self._check_step(setting)
        problem, x = setting.problem, setting.x
        working = frozen(_without_f(problem, x))
        if self.delta is not None and working.A is not problem.A:
            raise self._refuse("chooses delta itself when there is an f; leave delta out")
        delta = on_device(self.delta, x)
        plain = Splitting if delta is not None and _is_proper(working, x) else Explicit
        step = setting.accelerated(plain(working))
        coefficients = partial(self._coefficients, working, x)

        def rule(run: Run) -> Iterator[Coefficients]:
            if delta is not None:
                yield from repeat(coefficients(delta))
            for adapted, window in _adapted_deltas(step, run):
                yield from repeat(coefficients(adapted), window)

        return Plan(step if working.A is problem.A else Lifted(problem, step, x), rule)

    def _coefficients(self, problem: SaddleProblem, x: Tensor, delta: Delta) -> Coefficients:
        alpha: Scalar | FourierAlpha = FourierAlpha(problem, delta, x)
        if isinstance(alpha, FourierAlpha) and not problem.f._is_zero:
            alpha = item_maxima(alpha.spectrum, x)
        if not problem.G._is_affine:
            L_G = lipschitz(problem.G, dual_like(problem, x))
            delta = tuple(d + L_G for d in delta) if isinstance(delta, tuple) else delta + L_G
        # Condat's bound for terms that are not quadratic.
        longest = 2.0 if problem.F._is_quadratic and problem.G._is_affine else 1.45
        return Coefficients(alpha, delta, 0.0, 2.0, min(self.relaxation, longest))


def _operators(A: LinearOperator) -> list[LinearOperator]:
    return list(A._blocks()) if isinstance(A, Stack) else [A]


def _is_proper(problem: SaddleProblem, x: Tensor) -> bool:
    if not (problem.f._is_zero and problem.F._is_zero and problem.G._is_zero):
        return False
    return all(block._is_fourier_diagonal(x) for block in _operators(problem.A))


def _without_f(problem: SaddleProblem, x: Tensor) -> SaddleProblem:
    """The prox of f needs a scalar α, so move f elsewhere unless α is a scalar anyway."""
    if problem.f._is_zero:
        return problem
    if problem.F._is_zero and problem.f._hessian_spectrum(x) is not None:
        return problem._with(f=None, F=problem.f)
    if is_uniform(problem.A._gram_ceiling(x) + problem.F._hessian_ceiling(x), x):
        both = merged(problem.f, problem.F, x)
        return problem if both is None else problem._with(f=both, F=None)
    return lifted(problem, x) or problem


def _adapted_deltas(step: Step, run: Run) -> Iterator[tuple[Delta, int]]:
    """Yield δ and how long to keep it.

    The best δ of a block is ‖A(x - x*)‖ / ‖y - y*‖, and the distances just travelled stand in
    for those still to go. Late in a run y may drift along a set of solutions, which would drive
    δ to zero, so from then on the balance of the two residuals has an equal say.
    """
    A, F = step.problem.A, step.problem.F
    operators = _operators(A)

    def position() -> tuple[Tensor, Tensor]:
        return step.primal(run.state).detach().clone(), step.dual(run.state).detach().clone()

    x, y = position()
    kkt = Residual(step.problem, x)
    with torch.no_grad():
        curvature = FIRST_PENALTY * F._lipschitz(x)
        norms = [or_one(block._norms(x)) for block in operators]
        deltas = [norm**2 / torch.where(curvature > 0, curvature, norm) for norm in norms]
    while True:
        yield tuple(deltas), max(FIRST_WINDOW, int(WINDOW_GROWTH * run.k))
        with torch.no_grad():
            (x_before, y_before), (x, y) = (x, y), position()
            dx, dy = x - x_before, y - y_before
            balance = or_one(ratio(*kkt.parts(x, y))).sqrt() if run.k >= LATE else None
            for i, part in enumerate(A.split(dy) if isinstance(A, Stack) else [dy]):
                image = dx if operators[i].orthonormal_columns else operators[i](dx)
                change = or_one(ratio(length(image), length(part) * deltas[i]))
                change = (change if balance is None else (change * balance).sqrt()).sqrt()
                deltas[i] = deltas[i] * change.clamp(1 / LARGEST_CHANGE, LARGEST_CHANGE)
