"""A matrix as an operator."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ppd_torch.core.caching import hold
from ppd_torch.core.checks import check_broadcast, check_input, real_tensor
from ppd_torch.core.items import item_maxima
from ppd_torch.core.krylov import DENSE_LIMIT
from ppd_torch.operators._base import LinearOperator


class Matrix(LinearOperator):
    """x ↦ Ax on the last axis: (..., n) to (..., m).

    Args:
        matrix: (m, n), dense or sparse, from PyTorch, NumPy or SciPy. A dense (B, m, n)
            gives each item its own. An `nn.Parameter` is learned.
    """

    matrix: Tensor
    trailing_axes = 1

    def __init__(self, matrix: Any) -> None:
        super().__init__()
        matrix = _sparse(matrix) if _is_sparse(matrix) else real_tensor(matrix, "the matrix")
        if matrix.ndim not in ((2,) if matrix.is_sparse else (2, 3)) or 0 in matrix.shape:
            raise ValueError(f"a matrix is (m, n), or dense (B, m, n), not {tuple(matrix.shape)}")
        hold(self, "matrix", matrix)

    def extra_repr(self) -> str:
        return str(tuple(self.matrix.shape))

    def forward(self, x: Tensor) -> Tensor:
        return self._multiply(x, transposed=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._multiply(y, transposed=True)

    def _multiply(self, x: Tensor, transposed: bool) -> Tensor:
        check_input(x, 1, self)
        matrix = self._once(transposed, x, lambda: self._fitted(x, transposed))
        if matrix.is_sparse:
            columns = x.reshape(-1, x.shape[-1]).T
            return torch.sparse.mm(matrix, columns).T.reshape(*x.shape[:-1], -1)
        return x @ matrix.T if matrix.ndim == 2 else (matrix @ x[..., None])[..., 0]

    def _fitted(self, x: Tensor, transposed: bool) -> Tensor:
        matrix = self.matrix.transpose(-2, -1) if transposed else self.matrix
        mismatch = f"a {tuple(matrix.shape)} matrix cannot multiply vectors {tuple(x.shape)}"
        if matrix.shape[-1] != x.shape[-1]:
            raise ValueError(f"{mismatch}; their last axis must have length {matrix.shape[-1]}")
        check_broadcast(matrix.shape[:-2], x.shape[:-1], f"{mismatch}; give one per matrix")
        matrix = matrix.to(x.device, x.dtype)
        return matrix.coalesce() if matrix.is_sparse else matrix

    def norm_bounds(self, like: Tensor) -> Tensor:
        if self.matrix.is_sparse or min(self.matrix.shape[-2:]) > DENSE_LIMIT:
            return super().norm_bounds(like)
        matrix = self._fitted(like, transposed=False)
        gram = matrix @ matrix.mT if matrix.shape[-2] < matrix.shape[-1] else matrix.mT @ matrix
        return item_maxima(torch.linalg.eigvalsh(gram), like).sqrt()

    def dense_matrices(self, like: Tensor) -> Tensor:
        if like.ndim != 2:
            return super().dense_matrices(like)
        matrix = self._fitted(like, transposed=False).to_dense()
        return matrix.reshape(-1, *matrix.shape[-2:])

    def output_shape_for(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        return *input_shape[:-1], self.matrix.shape[-2]


def _is_sparse(matrix: Any) -> bool:
    if isinstance(matrix, Tensor):
        return matrix.layout != torch.strided
    return hasattr(matrix, "tocoo")


def _sparse(matrix: Any) -> Tensor:
    """In the coordinate layout, the one that modules can copy, save and differentiate."""
    if not isinstance(matrix, Tensor):
        entries = matrix.tocoo()
        index = torch.from_numpy(np.stack([entries.row, entries.col])).long()
        values = real_tensor(entries.data, "the matrix")
        with torch.sparse.check_sparse_tensor_invariants():
            return torch.sparse_coo_tensor(index, values, entries.shape).coalesce()
    matrix = matrix if matrix.is_sparse else matrix.to_sparse_coo()
    return matrix.to(real_tensor(matrix.coalesce().values(), "the matrix").dtype)
