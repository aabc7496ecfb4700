"""The derivative of a saddle point with respect to the data of its problem.

With z = (x, y), the force M(z) = (∇F(x) + A*y, ∇G(y) - Ax) and any step lengths D, a saddle point
is a fixed point of T(z) = prox(z - D M(z)). So a gradient v with respect to z becomes the gradient
u with respect to T that solves (I - T'(z))* u = v, and autograd carries u on to the data.
"""

import warnings
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ppd_torch.core.caching import frozen
from ppd_torch.core.fourier import fourier_multiply
from ppd_torch.core.items import flat, is_uniform, item_norm, or_one, per_item, safe_divide
from ppd_torch.core.krylov import Approximation
from ppd_torch.core.minres import minres
from ppd_torch.nn._arguments import without_autocast
from ppd_torch.solvers import FLOOR, FourierAlpha, Residual, SaddleProblem

SLACK = 100  # How far rounding may leave the true residual above the one that MINRES tracks.


def differentiable(
    problem: SaddleProblem, x: Tensor, y: Tensor, tol: float, max_iter: int
) -> tuple[Tensor, Tensor]:
    """Return the saddle point (x, y) as a function of the problem's tensors that need gradients."""
    if not torch.is_grad_enabled():
        return x, y
    fixed_point = _FixedPoint(frozen(problem), x, y)
    if not fixed_point.depends_on_data():
        return x, y
    solver = fixed_point, tol, max_iter
    return fixed_point.split(_Implicit.apply(fixed_point.record(), solver))


class _FixedPoint:
    """T at a saddle point, with x and y flattened and laid end to end."""

    def __init__(self, problem: SaddleProblem, x: Tensor, y: Tensor) -> None:
        self.problem, self.shapes = problem, (x.shape, y.shape)
        self.tau, self.sigma, self.whitening = _scaling(problem, x, y)
        self.z = _join(x, y).detach()
        self.steps = _join(per_item(self.tau, x).expand_as(x), per_item(self.sigma, y).expand_as(y))

    def split(self, z: Tensor) -> tuple[Tensor, Tensor]:
        x, y = z.split([shape[1:].numel() for shape in self.shapes], dim=1)
        return x.reshape(self.shapes[0]), y.reshape(self.shapes[1])

    def depends_on_data(self) -> bool:
        return self._prox(self.z - self.steps * self._force(self.z)).requires_grad

    def record(self) -> Tensor:
        """Evaluate T once. Its graph serves every product of the backward solve."""
        self.force = self._force(self.z.requires_grad_())
        self.point = self.z - self.steps * self.force
        self.image = self._prox(self.point) + 0 * self.point  # Even a constant prox has a graph.
        return self.image

    def _force(self, z: Tensor) -> Tensor:
        (x, y), p = self.split(z), self.problem
        return _join(p.F.gradient(x) + p.A.adjoint(y), p.G.gradient(y) - p.A(x))

    def _prox(self, z: Tensor) -> Tensor:
        (x, y), p = self.split(z), self.problem
        return _join(p.f.prox(x, per_item(self.tau, x)), p.g.prox(y, per_item(self.sigma, y)))

    def pull_back(self, v: Tensor, tol: float, max_iter: int) -> Tensor:
        """Solve u - Su + M'* D Su = v, where S is the Jacobian of the prox.

        S is symmetric. Multiplied by S, with the sign of its y rows changed and scaled by √D,
        the system is symmetric too. It then fixes only Su, from which the equation gives u.
        """

        def S(w: Tensor) -> Tensor:
            return torch.autograd.grad(self.image, self.point, w, retain_graph=True)[0]

        def remainder(u: Tensor) -> Tensor:
            Su = S(u)
            return (
                torch.autograd.grad(self.force, self.z, self.steps * Su, retain_graph=True)[0] - Su
            )

        root = self.steps.sqrt()
        x_root, y_root = self.split(root)
        signed = _join(x_root, -y_root)

        def symmetric(a: Tensor) -> Tensor:
            u = self._precondition(a) / root
            return self._precondition(signed * S(u + remainder(u)))

        found = minres(symmetric, self._precondition(signed * S(v)), tol, max_iter)
        _warn_of_failure(found, v, tol, max_iter)
        return v - remainder(self._precondition(found.solution) / root)

    def _precondition(self, a: Tensor) -> Tensor:
        if self.whitening is None:
            return a
        x, y = self.split(a)
        return _join(fourier_multiply(x, self.whitening, self.problem.fourier_ndim), y)


def _warn_of_failure(found: Approximation, v: Tensor, tol: float, max_iter: int) -> None:
    exhausted = found.iterations == max_iter
    limit = torch.full_like(found.error, SLACK * tol).masked_fill(exhausted, tol)
    failed = ~(found.error <= limit) & v.isfinite().all(1)  # A loss scaler tries infinities.
    if failed.any():
        warnings.warn(
            f"the backward solve failed for item(s) {failed.nonzero()[:, 0].tolist()}, so their "
            f"gradients are inexact: the relative residual is {float(found.error.max()):.1e} "
            f"after {int(found.iterations.max())} iterations, and tol is {tol:.1e}; raise "
            "backward_max_iter or tol, use float64, or add a term that makes the solution unique",
            RuntimeWarning,
            stacklevel=2,
        )


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, image: Tensor, solver: tuple[_FixedPoint, float, int]) -> Tensor:
        ctx.solver = solver
        return solver[0].z.detach().clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, v: Tensor) -> tuple[Tensor, None]:
        fixed_point, tol, max_iter = ctx.solver
        with without_autocast(v):
            return fixed_point.pull_back(v, tol, max_iter), None


def _join(x: Tensor, y: Tensor) -> Tensor:
    return torch.cat([flat(x), flat(y)], dim=1)


@torch.no_grad()
def _scaling(problem: SaddleProblem, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    """Return the two step lengths, and a preconditioner for x if an FFT can apply one.

    That preconditioner is the inverse square root of ADMM's α.
    """
    tau, sigma = _balanced_steps(problem, x, y)
    is_image = x.ndim > 2 and problem.f.is_zero and problem.G.is_zero
    spectrum = problem.F.hessian_spectrum(x) if is_image else None
    if spectrum is None or is_uniform(spectrum, x):
        return tau, sigma, None
    sigma = safe_divide(item_norm(y), item_norm(problem.A(x))).clamp(1e-3 * sigma, sigma)
    return tau, sigma, (per_item(tau, x) * FourierAlpha(problem, 1 / sigma, x).spectrum) ** -0.5


def _balanced_steps(problem: SaddleProblem, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Step lengths for x and y that give each block of the linear system a norm near one."""
    # The sizes that the data implies stand in for an x or a y that vanishes.
    implied = Residual(problem, x).implied
    x_size, y_size = (item_norm(z).maximum(FLOOR * s) for z, s in zip((x, y), implied, strict=True))
    norm = problem.A.item_norms(x)
    primal = or_one(
        torch.maximum(problem.F.lipschitz_constants(x), norm * safe_divide(y_size, x_size))
    )
    dual = torch.maximum(problem.G.lipschitz_constants(y), norm**2 / primal)
    return 1 / primal, 1 / or_one(dual)
