"""Adapters to and from deepinv, which this module alone imports."""

from typing import Any

import torch
from torch import Tensor, nn

from ppd_torch.core.checks import check_positive
from ppd_torch.core.items import Scalar
from ppd_torch.functions import Function, LeastSquares
from ppd_torch.operators import Identity, LinearOperator, check_operator
from ppd_torch.solvers import Method, SaddleProblem, solve

try:
    from deepinv.models import Reconstructor
    from deepinv.physics import LinearPhysics
except ImportError as error:
    raise ImportError(f"{__name__} needs deepinv ({error}); run: pip install deepinv") from error

__all__ = ["DenoiserProx", "OperatorPhysics", "PhysicsOperator", "SolverReconstructor"]


class OperatorPhysics(LinearPhysics):
    """One of our operators as a `deepinv.physics.LinearPhysics`.

    Args:
        operator: Becomes a submodule, so it follows `.to()` and its parameters can be learned.
        settings: For `LinearPhysics`, such as `noise_model`.
    """

    def __init__(self, operator: LinearOperator, **settings: Any) -> None:
        super().__init__(**settings)
        self.operator = check_operator(operator, "the operator")

    def A(self, x: Tensor, **_: Any) -> Tensor:
        return self.operator(x)

    def A_adjoint(self, y: Tensor, **_: Any) -> Tensor:
        return self.operator.adjoint(y)

    def A_adjoint_A(self, x: Tensor, **_: Any) -> Tensor:
        return self.operator.gram(x)


class PhysicsOperator(LinearOperator):
    """A `deepinv.physics.LinearPhysics`, less its noise, as an operator on (B, C, H, W).

    It computes in the dtype of the physics, and returns that of its input.
    """

    trailing_axes = 3

    def __init__(self, physics: LinearPhysics) -> None:
        super().__init__()
        if not isinstance(physics, LinearPhysics):
            raise TypeError(f"an operator needs a LinearPhysics, not {type(physics).__name__}")
        self.physics = physics

    def forward(self, x: Tensor) -> Tensor:
        return self._checked(self.physics.A(self._cast(x))).to(x.dtype)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._checked(self.physics.A_adjoint(self._cast(y))).to(y.dtype)

    def _held(self) -> list[Tensor]:
        return [held for held in (*self.parameters(), *self.buffers()) if held.ndim]

    def _cast(self, x: Tensor) -> Tensor:
        return x.to(
            next((held.dtype for held in self._held() if held.is_floating_point()), x.dtype)
        )

    def _checked(self, result: object) -> Tensor:
        if not isinstance(result, Tensor) or result.is_complex():
            raise TypeError(
                f"{type(self.physics).__name__} does not give one real tensor; wrap each part of "
                "a stacked physics by itself, and join them with Stack"
            )
        return result

    def _example(self, input_shape: Any) -> Tensor:
        # A physics with a filter or a mask for each image takes no other batch size.
        items = max((len(held) for held in self._held() if held.ndim == 4), default=1)
        return super()._example(input_shape).expand(items, *input_shape).contiguous()


class DenoiserProx(Function):
    """The function whose prox is a denoiser: prox(v, step) = denoiser(v, sigma √step).

    Use it as f, as `g=DenoiserProx(...).conjugate()` with A = I, or as the `prox` of
    `UnrolledPPD(prior=None)`. Few denoisers are the prox of a convex function, so run a fixed
    number of updates (`tol=0`) of a method with a fixed step, such as `ADMM(delta=1.0)`.

    Args:
        denoiser: A module called as `denoiser(images, sigma)`, as deepinv's are.
        sigma: The noise level to remove at step 1.
    """

    def __init__(self, denoiser: nn.Module, sigma: float) -> None:
        super().__init__()
        check_positive(sigma, "sigma")
        self.denoiser, self.sigma = denoiser, sigma

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        steps = torch.as_tensor(step, dtype=v.dtype, device=v.device).reshape(-1).expand(len(v))
        return self.denoiser(v, self.sigma * steps.sqrt())


class SolverReconstructor(Reconstructor):
    """`model(y, physics)` minimises ‖physics.A(x) - y‖² / 2 + penalty(operator(x)), from A*y.

    Args:
        penalty: A function with a prox, such as `L1(0.01)` or a `DenoiserProx`.
        operator: What the penalty sees; by default x itself.
        method, max_iter, tol: As for `solve`.

    Example:
        >>> physics = OperatorPhysics(GaussianBlur(5, 1.0))
        >>> model = SolverReconstructor(GroupL1(0.01), Gradient())
        >>> restored = model(physics(torch.rand(1, 1, 16, 16)), physics)
    """

    def __init__(
        self,
        penalty: Function,
        operator: LinearOperator | None = None,
        method: Method | str | None = None,
        max_iter: int = 300,
        tol: float | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(penalty, Function):
            raise TypeError("penalty must be a Function; wrap a denoiser in DenoiserProx")
        self.penalty = penalty
        self.operator = Identity() if operator is None else check_operator(operator, "the operator")
        self.method, self.max_iter, self.tol = method, max_iter, tol

    def forward(self, y: Tensor, physics: LinearPhysics, **_: Any) -> Tensor:
        M = physics.operator if isinstance(physics, OperatorPhysics) else PhysicsOperator(physics)
        problem = SaddleProblem(self.operator, F=LeastSquares(M, y), g=self.penalty.conjugate())
        return solve(problem, self.method, M.adjoint(y), max_iter=self.max_iter, tol=self.tol).x
