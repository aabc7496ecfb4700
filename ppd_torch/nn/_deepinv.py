"""The adapters that derive from deepinv's classes, or check for them."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ppd_torch.core.complex import matched
from ppd_torch.functions import Function, LeastSquares
from ppd_torch.operators import Identity, LinearOperator, check_operator
from ppd_torch.solvers import Method, SaddleProblem, solve

try:
    from deepinv.models import Reconstructor
    from deepinv.physics import LinearPhysics
except ImportError as error:
    raise ImportError(f"this adapter needs deepinv ({error}); run: pip install deepinv") from error


class OperatorPhysics(LinearPhysics):
    """One of our operators as a `deepinv.physics.LinearPhysics`.

    Args:
        operator: Becomes a submodule, so it follows `.to()` and its parameters can be learned.
        settings: For `LinearPhysics`, such as `noise_model`.

    Examples:
        >>> import torch
        >>> from ppd_torch.nn.interop import OperatorPhysics
        >>> from ppd_torch.operators import GaussianBlur
        >>> OperatorPhysics(GaussianBlur(5, 1.0)).A(torch.rand(1, 3, 8, 8)).shape
        torch.Size([1, 3, 8, 8])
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

    It computes in the precision of the physics, and returns that of its input.

    Args:
        physics: A linear physics whose output is one tensor.

    Examples:
        >>> import deepinv
        >>> import torch
        >>> from ppd_torch.nn.interop import PhysicsOperator
        >>> holes = PhysicsOperator(deepinv.physics.Inpainting((1, 8, 8), mask=0.5))
        >>> holes.gram(torch.rand(1, 1, 8, 8)).shape
        torch.Size([1, 1, 8, 8])
    """

    trailing_axes = 3

    def __init__(self, physics: LinearPhysics) -> None:
        super().__init__()
        if not isinstance(physics, LinearPhysics):
            raise TypeError(f"an operator needs a LinearPhysics, not {type(physics).__name__}")
        self.physics = physics

    def forward(self, x: Tensor) -> Tensor:
        return self._apply_physics(self.physics.A, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._apply_physics(self.physics.A_adjoint, y)

    def _held(self) -> list[Tensor]:
        return [held for held in (*self.parameters(), *self.buffers()) if held.ndim]

    def _apply_physics(self, apply: Callable[[Tensor], object], x: Tensor) -> Tensor:
        floats = self._once("floats", x, lambda: [t for t in self._held() if t.is_floating_point()])
        result = apply(matched(x, floats[0] if floats else x))
        if not isinstance(result, Tensor):
            raise TypeError(
                f"{type(self.physics).__name__} does not give one tensor; wrap each part of a "
                "stacked physics by itself, and join them with Stack"
            )
        return matched(result, x)

    def _example(self, input_shape: Any) -> Tensor:
        # A physics with a filter or a mask for each image takes no other batch size.
        items = max((len(held) for held in self._held() if held.ndim == 4), default=1)
        return super()._example(input_shape).expand(items, *input_shape).contiguous()


class SolverReconstructor(Reconstructor):
    """`model(y, physics)` minimises ‖physics.A(x) - y‖² / 2 + penalty(operator(x)), from A*y.

    Args:
        penalty: A function with a prox, such as `L1(0.01)` or a `DenoiserProx`.
        operator: What the penalty sees; by default x itself.
        method, max_iter, tol: As for `solve`.

    Examples:
        >>> import torch
        >>> from ppd_torch.functions import GroupL1
        >>> from ppd_torch.nn.interop import OperatorPhysics, SolverReconstructor
        >>> from ppd_torch.operators import GaussianBlur, Gradient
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
