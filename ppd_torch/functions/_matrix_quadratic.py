"""A quadratic that is given by its Hessian."""

from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.caching import hold
from ppd_torch.core.checks import data_tensor
from ppd_torch.core.items import Scalar, broadcast_items, dot, flat, item_norm
from ppd_torch.core.krylov import DENSE_LIMIT, largest_eigenvalue, solve_damped
from ppd_torch.core.torch_internals import is_readable
from ppd_torch.functions._base import Function
from ppd_torch.operators import LinearOperator, Matrix

# Published test matrices are rounded to a few digits, which leaves slightly negative eigenvalues.
NEGLIGIBLE_SHARE = 1e-5


class Quadratic(Function):
    """⟨x, Px⟩ / 2 + ⟨q, x⟩.

    Args:
        P: Symmetric and positive semidefinite, with both triangles filled: anything that `Matrix`
            takes, or a `LinearOperator`. A matrix is tested for both properties.
        q: Shaped as x, with or without the batch axis.

    Examples:
        >>> import torch
        >>> from ppd_torch.functions import Quadratic
        >>> Quadratic([[2.0, 0.0], [0.0, 4.0]], [1.0, 1.0])(torch.ones(1, 2))
        tensor([5.])
    """

    q: Tensor
    is_quadratic = True

    def __init__(self, P: Any, q: Any = 0.0) -> None:
        super().__init__()
        self.P = P if isinstance(P, LinearOperator) else Matrix(P)
        hold(self, "q", data_tensor(q, "q"))
        if isinstance(self.P, Matrix):
            _check_hessian(self.P)

    def value(self, x: Tensor) -> Tensor:
        return dot(x, self.P(x) / 2 + self._fitted("q", x))

    def gradient(self, x: Tensor) -> Tensor:
        return self.P(x) + self._fitted("q", x)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        rhs = v - step * self._fitted("q", v)
        if v[0].numel() > DENSE_LIMIT:
            return solve_damped(self.P, step, rhs)
        values, vectors = self._once(
            "eigen", v, lambda: torch.linalg.eigh(self.hessian_matrices(v))
        )
        damping = 1 + broadcast_items(step, values) * values.clamp(min=0)
        coordinates = (vectors.mH @ flat(rhs)[..., None]) / damping[..., None]
        return (vectors @ coordinates).reshape(v.shape)

    def argument_example(self) -> Tensor | None:
        return self.q if self.q.ndim else None

    def lipschitz_constants(self, like: Tensor) -> Tensor:
        return self.P.item_norms(like)

    def hessian_product(self, v: Tensor) -> Tensor:
        return self.P(v)

    def hessian_matrices(self, like: Tensor) -> Tensor:
        return self.P.dense_matrices(like)


@torch.no_grad()
def _check_hessian(P: Matrix) -> None:
    matrix = P.matrix
    if matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"P must be square, not {tuple(matrix.shape)}")
    if not is_readable(matrix):
        return
    probe = torch.randn(matrix.shape[-1], generator=torch.Generator().manual_seed(0), device="cpu")
    probe = probe.to(matrix.device, matrix.dtype).expand(matrix.shape[:-2].numel(), -1)
    if (item_norm(P(probe) - P.adjoint(probe)) > NEGLIGIBLE_SHARE * item_norm(P(probe))).any():
        raise ValueError("P must be symmetric; if it holds one triangle only, fill in the other")
    norm = P.item_norms(probe)
    if matrix.shape[-1] <= DENSE_LIMIT:
        lowest = torch.linalg.eigvalsh(P.dense_matrices(probe))[:, 0]
    else:  # The largest eigenvalue of ‖P‖ - P belongs to the smallest of P.
        lowest = norm - largest_eigenvalue(lambda v: norm[:, None] * v - P(v), probe, margin=1.0)
    if (lowest < -NEGLIGIBLE_SHARE * norm).any():
        raise ValueError(
            f"P has the eigenvalue {float(lowest.min()):.3g}, so the function is not convex; "
            "P must be positive semidefinite"
        )
