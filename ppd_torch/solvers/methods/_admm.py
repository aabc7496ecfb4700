"""The step with an operator for α."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import repeat
from typing import Any

from torch import Tensor

from ppd_torch.core.caching import frozen
from ppd_torch.core.items import Scalar, is_uniform, item_maxima
from ppd_torch.functions import merged
from ppd_torch.solvers._problem import SaddleProblem
from ppd_torch.solvers._residual import Residual
from ppd_torch.solvers._run import Iteration, Run
from ppd_torch.solvers._start import dual_like
from ppd_torch.solvers.methods._adaptation import adapted_deltas
from ppd_torch.solvers.methods._explicit import ExplicitMethod, on_device
from ppd_torch.solvers.methods._ppd import lipschitz
from ppd_torch.solvers.steps._exact import Explicit, Splitting
from ppd_torch.solvers.steps._lifting import Lifted, lifted
from ppd_torch.solvers.steps._linearised import Linearised
from ppd_torch.solvers.steps._selection import SolveContext, is_diagonal_in
from ppd_torch.solvers.steps._step import Coefficients, Delta, FourierAlpha, Step, View, operators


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

    Examples:
        >>> import torch
        >>> import ppd_torch as ppd
        >>> from ppd_torch.functions import L1, LeastSquares
        >>> from ppd_torch.operators import Identity
        >>> b = torch.tensor([[3.0, 0.5]])
        >>> problem = ppd.SaddleProblem(Identity(), F=LeastSquares(None, b), g=L1().conjugate())
        >>> x = ppd.solve(problem, ppd.ADMM(relaxation=1.5), max_iter=200).x
        >>> round(float(x[0, 0]), 1)
        2.0
    """

    delta: Delta | None = None
    relaxation: float = 1.6

    def _plan(self, context: SolveContext) -> Iteration:
        self._check_step(context)
        problem, x = context.problem, context.x
        working = frozen(_without_f(problem, x))
        if self.delta is not None and working.A is not problem.A:
            raise self._refuse("chooses delta itself when there is an f; leave delta out")
        delta = on_device(self.delta, x)
        if delta is None:
            step = self._adaptive_step(context, working)
        else:
            step = context.accelerated(_constant_step(working, x)(working))

        def rule(run: Run) -> Iterator[Coefficients]:
            if delta is None:
                return self._adaptive_rule(step, context, run)
            return repeat(self._coefficients(working, x, delta))

        if working.A is not problem.A:
            return Iteration(Lifted(problem, step, x), rule)
        is_unitary = problem.A.orthonormal_rows and problem.A.orthonormal_columns
        if is_unitary and delta is None and working.f.is_zero and problem.G.is_zero:
            return Iteration(_Thresholded(problem, step), rule)
        return Iteration(step, rule)

    def _adaptive_step(self, context: SolveContext, working: SaddleProblem) -> Step:
        return context.accelerated(Explicit(working))

    def _adaptive_rule(self, step: Step, context: SolveContext, run: Run) -> Iterator[Coefficients]:
        for delta, window in adapted_deltas(step, run):
            yield from repeat(self._coefficients(step.problem, context.x, delta), window)

    def _coefficients(
        self, problem: SaddleProblem, x: Tensor, delta: Delta, ceilings: list[Tensor] | None = None
    ) -> Coefficients:
        alpha: Scalar | FourierAlpha = FourierAlpha(problem, delta, x, ceilings)
        if isinstance(alpha, FourierAlpha) and not problem.f.is_zero:
            alpha = item_maxima(alpha.spectrum, x)
        if not problem.G.is_affine:
            L_G = lipschitz(problem.G, dual_like(problem, x))
            delta = tuple(d + L_G for d in delta) if isinstance(delta, tuple) else delta + L_G
        # Condat's bound for terms that are not quadratic.
        longest = 2.0 if problem.F.is_quadratic and problem.G.is_affine else 1.45
        return Coefficients(alpha, delta, 0.0, 2.0, min(self.relaxation, longest))


class _Thresholded(View):
    """For a unitary A, reports x on the other side of the splitting, where Ax is exactly sparse.

    The objective is then within a given error after less than half as many updates.
    """

    delta: Delta | None = None  # Of the last step.

    def advance(self, state: Any, c: Coefficients) -> Any:
        self.delta = c.delta
        return super().advance(state, c)

    def primal(self, state: Any) -> Tensor:
        if self.delta is None:
            return self.inner.primal(state)
        return self.inner.thresholded(state, self.delta)

    def residual_at(self, x: Tensor, y: Tensor, kkt: Residual) -> Tensor:
        return self.inner.residual_at(x, y, kkt)


def _constant_step(problem: SaddleProblem, x: Tensor) -> type[Explicit]:
    if not (problem.f.is_zero and problem.F.is_zero and problem.G.is_zero):
        return Explicit
    is_proper = all(is_diagonal_in(problem, block, x) for block in operators(problem.A))
    return Splitting if is_proper else Linearised


def _without_f(problem: SaddleProblem, x: Tensor) -> SaddleProblem:
    """The prox of f needs a scalar α, so move f elsewhere unless α is a scalar anyway."""
    if problem.f.is_zero:
        return problem
    if problem.F.is_zero and problem.f.hessian_spectrum(x) is not None:
        return problem.with_terms(f=None, F=problem.f)
    if is_uniform(problem.A.gram_ceiling(x) + problem.F.hessian_ceiling(x), x):
        both = merged(problem.f, problem.F, x)
        return problem if both is None else problem.with_terms(f=both, F=None)
    return lifted(problem, x) or problem
