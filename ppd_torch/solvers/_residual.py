"""The relative KKT residual, which does not depend on the units of x, y or the objective."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ppd_torch.core.items import item_norm, per_item, safe_divide, total
from ppd_torch.core.krylov import largest_eigenvalue
from ppd_torch.functions import Function
from ppd_torch.operators import Matrix
from ppd_torch.solvers._problem import SaddleProblem
from ppd_torch.solvers._start import dual_like

FLOOR = 0.03  # A vector counts as no smaller than this share of the size that the data implies.
LONGEST_STEP = 2.0**50
ROUGH_STEPS = 6  # Of Lanczos' method, for a norm that only sets floors.


class Sizes(NamedTuple):
    """Norms for each item: of x and y, and of the largest term in the condition on each."""

    x: Tensor
    y: Tensor
    x_force: Tensor
    y_force: Tensor


class Residual:
    """The larger of the natural residuals of the two conditions. For x that is

        ‖x - prox_{τf}(x - τ(∇F(x) + A*y))‖ / ‖x‖,    τ = ‖x‖ / max(‖∇F(x)‖, ‖A*y‖)

    and for a smooth f, the norm of the whole gradient over that of its largest term.
    """

    def __init__(self, problem: SaddleProblem, like: Tensor) -> None:
        self.problem, self.like = problem, like
        self.peaks: tuple[Tensor, Tensor] | None = None

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        return torch.maximum(*self.parts(x, y))

    @torch.no_grad()
    def parts(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The residuals of the conditions on x and on y."""
        A, f, g, G = self.problem.A, self.problem.f, self.problem.g, self.problem.G
        x_terms = [A.adjoint(y), *_gradients(x, self.problem.F, f)]
        y_terms = [-A(x), *_gradients(y, G, g)]
        sizes = self.floored(
            Sizes(item_norm(x), item_norm(y), _largest(x_terms, f, x), _largest(y_terms, g, y))
        )
        return (
            _natural(f, x, total(x_terms), sizes.x, sizes.x_force),
            _natural(g, y, total(y_terms), sizes.y, sizes.y_force),
        )

    def floored_norms(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """‖x‖ and ‖y‖, each no smaller than its floor."""
        norms = item_norm(x), item_norm(y)
        return self.floored(Sizes(*norms, *norms))[:2]

    def floored(self, norms: Sizes) -> Sizes:
        """Give each norm a floor.

        A norm that vanishes at the solution would leave a ratio of two rounding errors. The floor
        is a share of the size that the data implies, or else of the largest size seen so far.
        """
        x, y = self.peaks or (item_norm(self.like.detach()), norms.y)
        self.peaks = torch.maximum(x, norms.x), torch.maximum(y, norms.y)
        # Where A*y or Ax is the only term of its condition, it vanishes though y or x does not.
        f, F, g, G = self.problem.f, self.problem.F, self.problem.g, self.problem.G
        shares = [1.0 if h.is_zero and H.is_zero else FLOOR for h, H in ((g, G), (f, F))]
        x, y = (
            FLOOR * torch.where(implied > 0, implied, share * peak)
            for implied, share, peak in zip(self.implied, shares, self.peaks, strict=True)
        )
        norm = self._norm
        if self.problem.is_uncoupled:  # Then the curvature is all that turns an x into a force.
            curvature = _at_zero(torch.zeros_like(self.like), f, F)[1]
            return Sizes(*map(torch.maximum, norms, (x, y, curvature * x, y)))
        return Sizes(*map(torch.maximum, norms, (x, y, norm * y, norm * x)))

    @cached_property
    @torch.no_grad()
    def _norm(self) -> Tensor:
        """‖A‖. For a sparse matrix, a bound would take longer than Clarabel does to solve."""
        A = self.problem.A
        if isinstance(A, Matrix) and A.matrix.is_sparse:
            return largest_eigenvalue(A.gram, self.like, steps=ROUGH_STEPS).sqrt()
        return A.item_norms(self.like)

    @cached_property
    @torch.no_grad()
    def implied(self) -> tuple[Tensor, Tensor]:
        """The sizes of x and y that the smooth terms imply; zero if they imply none."""
        problem, x = self.problem, torch.zeros_like(self.like)
        y, norm = dual_like(problem, x), self._norm
        x_slope, x_curvature = _at_zero(x, problem.f, problem.F)
        y_slope, y_curvature = _at_zero(y, problem.g, problem.G)
        x_size = torch.maximum(safe_divide(x_slope, x_curvature), safe_divide(y_slope, norm))
        y_size = torch.maximum(safe_divide(y_slope, y_curvature), safe_divide(x_slope, norm))
        # Without an objective y* may be zero, and y has no units of its own.
        if problem.F.is_affine and not problem.G.is_zero:
            is_flat = _is_flat(problem.f, x) & _is_flat(problem.g.conjugate(), y)
            x_curvature = x_curvature + norm * is_flat
        return (
            torch.where(x_size > 0, x_size, safe_divide(y_curvature * y_size, norm)),
            torch.where(y_size > 0, y_size, safe_divide(x_curvature * x_size, norm)),
        )


def relative(error: Tensor, scale: Tensor) -> Tensor:
    """Return error / scale. It is 0 if the error is, and NaN if the scale has overflowed."""
    return torch.where(error == 0, 0, error / scale) + 0 * scale


def _smooth(*terms: Function) -> list[Function]:
    return [term for term in terms if term.is_smooth and not term.is_zero]


def _gradients(point: Tensor, *terms: Function) -> list[Tensor]:
    return [term.gradient(point) for term in _smooth(*terms)]


def _largest(forces: list[Tensor], h: Function, point: Tensor) -> Tensor:
    """The norm of the largest force. The first is that of A, and the others are gradients."""
    felt = [forces[0], *(_felt(force, h, point) for force in forces[1:])]
    return torch.stack([item_norm(force) for force in felt]).amax(0)


def _felt(slope: Tensor, h: Function, point: Tensor) -> Tensor:
    """The slope without the entries that only press the point against a bound of h.

    A loose bound of 1e9 is such an entry, and says nothing about the size of the others.
    """
    if h.is_finite_everywhere or not h.is_elementwise:
        return slope
    return slope * ((point != 0) | (h.project_to_domain(-slope) != 0))


def _at_zero(zero: Tensor, h: Function, H: Function) -> tuple[Tensor, Tensor]:
    """The size of the slope at zero and the largest curvature, of the smooth ones of h and H."""
    slope = curvature = zero.new_zeros(len(zero))
    for term in _smooth(h, H):
        slope, curvature = (
            slope + item_norm(_felt(term.gradient(zero), h, zero)),
            curvature + term.lipschitz_constants(zero),
        )
    return slope, curvature


def _is_flat(h: Function, zero: Tensor) -> Tensor | bool:
    """Whether h is constant on its domain, so that its prox ignores the step."""
    if h.is_smooth:
        return h.is_affine
    return item_norm(h.prox(zero + 1, LONGEST_STEP) - h.prox(zero + 1, 1 / LONGEST_STEP)) == 0


def _natural(h: Function, point: Tensor, force: Tensor, size: Tensor, scale: Tensor) -> Tensor:
    """How far a proximal gradient step moves the point, relative to its `size`."""
    if h.is_smooth:
        return relative(item_norm(force), scale) + 0 * size
    step = per_item((size / scale).nan_to_num(1).clamp(1 / LONGEST_STEP, LONGEST_STEP), point)
    return relative(item_norm(point - h.prox(point - step * force, step)), size)
