"""Which way to solve a step, from the structure that the problem declares."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ppd_torch.core.caching import frozen
from ppd_torch.core.checks import check_choice
from ppd_torch.core.fourier import spectrum_on_grid
from ppd_torch.core.krylov import DENSE_LIMIT
from ppd_torch.operators import LinearOperator
from ppd_torch.solvers._problem import SaddleProblem
from ppd_torch.solvers._start import dual_like
from ppd_torch.solvers.fused._selection import fused_step
from ppd_torch.solvers.steps._exact import ClosedForm
from ppd_torch.solvers.steps._inexact import InnerLimits
from ppd_torch.solvers.steps._inner_loop import InnerLoop
from ppd_torch.solvers.steps._linear import LinearSystem
from ppd_torch.solvers.steps._newton import Newton, has_jacobian
from ppd_torch.solvers.steps._step import Mirror, Step


class SolveContext(NamedTuple):
    """What a method needs to choose its step."""

    problem: SaddleProblem
    x: Tensor
    y: Tensor | None
    step: str | None
    limits: InnerLimits
    tol: float = 0.0

    def accelerated(self, plain: Step) -> Step:
        """The fused equivalent of a plain step, if there is one and none was named."""
        return plain if self.step else fused_step(plain, self.x, self.y) or plain


class _Side(NamedTuple):
    """A problem or its mirror image, with stand-ins for its x and y."""

    problem: SaddleProblem
    x: Tensor
    y: Tensor
    limits: InnerLimits


def is_small(unknown: Tensor, other: Tensor) -> bool:
    """Whether to form A as a matrix, and factorise systems in `unknown`."""
    size = unknown[0].numel()
    return size <= DENSE_LIMIT and size * other[0].numel() <= 4 * DENSE_LIMIT**2


def is_diagonal_in(problem: SaddleProblem, block: LinearOperator, x: Tensor) -> bool:
    """Whether the block's A*A is diagonal on the Fourier grid of the whole problem."""
    own, ndim = block.fourier_ndim, problem.fourier_ndim
    if own == ndim:
        return block.is_fourier_diagonal(x)
    return spectrum_on_grid(block.gram_spectrum(x), own, ndim) is not None


def _closed_form(side: _Side) -> Step | None:
    problem = side.problem
    return ClosedForm(problem) if problem.f.is_zero and problem.A.orthonormal_rows else None


def _linear(side: _Side, solver: str) -> Step | None:
    problem = side.problem
    if not (problem.g.is_zero and problem.f.is_quadratic):
        return None
    return LinearSystem(problem, side.limits, solver)


def _fft(side: _Side) -> Step | None:
    step, f = _linear(side, "fft"), side.problem.f
    if step is None or not is_diagonal_in(side.problem, side.problem.A, side.x):
        return None
    spectrum = f.hessian_spectrum(side.x)
    is_diagonal = spectrum_on_grid(spectrum, f.fourier_ndim, side.problem.fourier_ndim) is not None
    return step if is_diagonal else None


def _newton(side: _Side, dense: bool) -> Step | None:
    problem = side.problem
    if not (problem.g.is_quadratic and has_jacobian(problem.f, side.x)):
        return None
    return Newton(problem, side.limits, dense)


LINEAR = "g = 0 and a quadratic f, or f = 0 and a quadratic g"
NEWTON = "f or g to be quadratic or absent, and a prox of the other that autograd can follow"

# In the order of preference, with what each needs.
WAYS: dict[str, tuple[Callable[[_Side], Step | None], str]] = {
    "closed-form": (_closed_form, "f = 0 and AA* = I, or g = 0 and A*A = I"),
    "fft": (_fft, f"{LINEAR}, all diagonal in the Fourier basis"),
    "direct": (lambda side: _linear(side, "direct"), LINEAR),
    "cg": (lambda side: _linear(side, "cg"), LINEAR),
    "newton": (lambda side: _newton(side, dense=True), NEWTON),
    "newton-cg": (lambda side: _newton(side, dense=False), NEWTON),
    "inner-loop": (lambda side: InnerLoop(side.problem, side.limits), ""),
}


def implicit_step(context: SolveContext) -> Step:
    """A way to solve a step with p ≠ 0: the one named, or the cheapest that applies."""
    problem, x, named, limits = context.problem, context.x, context.step, context.limits
    if named is not None:
        check_choice(named, WAYS, "step")
    y = dual_like(problem, x)
    sides = [_Side(problem, x, y, limits), _Side(frozen(problem.mirrored(x)), y, x, limits)]
    for name in [named] if named else WAYS:
        for side in sides:
            factorised = {"direct": (side.x, side.y), "newton": (side.y, side.x)}.get(name)
            if not named and factorised is not None and not is_small(*factorised):
                continue
            if (step := WAYS[name][0](side)) is not None:
                return context.accelerated(step) if side is sides[0] else Mirror(problem, step)
    raise ValueError(f"step={named!r} needs {WAYS[name][1]}; leave it out to have one chosen")
