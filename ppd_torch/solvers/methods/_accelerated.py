"""ADMM as the automatic method runs it, with two additions for problems that prove slow."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import repeat

import torch
from torch import Tensor

from ppd_torch.core.fourier import ceiling_on_grid, fourier_multiply
from ppd_torch.core.items import (
    flat,
    is_uniform,
    item_maxima,
    or_one,
    per_item,
    select,
    squared_modulus,
)
from ppd_torch.core.krylov import LinearMap, largest_eigenvalue
from ppd_torch.solvers._problem import SaddleProblem
from ppd_torch.solvers._run import Run
from ppd_torch.solvers.methods._adaptation import adapted_deltas
from ppd_torch.solvers.methods._admm import ADMM
from ppd_torch.solvers.steps._anderson import Anderson
from ppd_torch.solvers.steps._exact import Explicit
from ppd_torch.solvers.steps._selection import SolveContext
from ppd_torch.solvers.steps._step import Coefficients, Step, operators

FIT_AFTER = 20  # Updates.
PROBES = 16
SPECTRUM_FLOOR = 1e-3  # Of its largest value.
WORTHWHILE = 0.5  # The most that a fitted ceiling may be of the plain one, in the geometric mean.


@dataclass(frozen=True)
class AcceleratedADMM(ADMM):
    """Adds Anderson acceleration, and fits α to operators that declare nothing but their norm."""

    def _adaptive_step(self, context: SolveContext, working: SaddleProblem) -> Step:
        step = super()._adaptive_step(context, working)
        return Anderson(working) if type(step) is Explicit else step

    def _adaptive_rule(self, step: Step, context: SolveContext, run: Run) -> Iterator[Coefficients]:
        if not isinstance(step, Anderson):
            yield from super()._adaptive_rule(step, context, run)
            return
        problem, x, ceilings = step.problem, context.x, None
        for delta, window in adapted_deltas(step, run, context.tol):
            if ceilings is None and run.k >= FIT_AFTER and problem.f.is_zero and x.ndim > 2:
                ceilings = _fitted_ceilings(problem, x)
            yield from repeat(self._coefficients(problem, x, delta, ceilings), window)


@torch.no_grad()
def _fitted_ceilings(problem: SaddleProblem, x: Tensor) -> list[Tensor]:
    """Ceilings for ∇²F and for each block's A*A, as `FourierAlpha` takes them."""
    F, ndim = problem.F, problem.fourier_ndim
    ceilings = [ceiling_on_grid(F.hessian_ceiling(x), F.fourier_ndim, ndim)]
    if F.is_quadratic and not F.is_elementwise and F.hessian_spectrum(x) is None:
        ceilings[0] = _fitted(F.hessian_product, ceilings[0], x, ndim)
    for block in operators(problem.A):
        ceiling = ceiling_on_grid(block.gram_ceiling(x), block.fourier_ndim, ndim)
        is_exact = block.is_fourier_diagonal(x)
        ceilings.append(ceiling if is_exact else _fitted(block.gram, ceiling, x, ndim))
    return ceilings


def _fitted(apply: LinearMap, ceiling: Tensor, x: Tensor, ndim: int) -> Tensor:
    """A closer Fourier-diagonal bound on a positive semidefinite map, if `ceiling` is flat.

    Maps such as that of tomography are nearly convolutions. Their response to white noise gives
    the shape of the spectrum, and a Lanczos estimate then raises it until it is a bound.
    """
    if not is_uniform(ceiling, x) or x.dtype not in (torch.float32, torch.float64):
        return ceiling
    ndim = min(ndim, x.ndim - 1)
    axes, generator = tuple(range(-ndim, 0)), torch.Generator().manual_seed(0)
    given = received = x.new_zeros(())
    for _ in range(PROBES):
        noise = torch.randn(x.shape[1:], generator=generator, device="cpu").to(x).expand_as(x)
        given = given + squared_modulus(torch.fft.rfftn(noise, dim=axes))
        received = received + squared_modulus(torch.fft.rfftn(apply(noise), dim=axes))
    shape = (received / given).sqrt()
    shape = shape + SPECTRUM_FLOOR * per_item(or_one(item_maxima(shape, x)), x)
    root = shape.rsqrt()

    def whitened(v: Tensor) -> Tensor:
        return fourier_multiply(apply(fourier_multiply(v, root, ndim)), root, ndim)

    fitted = per_item(largest_eigenvalue(whitened, x, margin=1.05, steps=25), x) * shape
    is_closer = flat((fitted / ceiling).log()).mean(1).exp() < WORTHWHILE
    return select(is_closer, fitted, ceiling)
