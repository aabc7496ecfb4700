"""A matrix as an operator."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ppd_torch.core.caching import hold
from ppd_torch.core.checks import check_broadcast, check_input, data_tensor
from ppd_torch.core.complex import matched
from ppd_torch.core.items import item_maxima
from ppd_torch.core.precision import widened
from ppd_torch.core.torch_internals import is_readable, is_recorded
from ppd_torch.operators._base import LinearOperator

# A dense matrix is multiplied as a sparse one if less than this share of it is filled.
SPARSE = 0.05
FEWEST_ENTRIES_TO_COMPRESS = 200_000
MOST_ROWS_FOR_EXACT_NORM = 600


class Matrix(LinearOperator):
    """x ↦ Ax on the last axis: (..., n) to (..., m).

    Args:
        matrix: (m, n), dense or sparse, real or complex, from PyTorch, NumPy or SciPy. A dense
            (B, m, n) gives each item its own. An `nn.Parameter` is learned.

    Examples:
        >>> import torch
        >>> from ppd_torch.operators import Matrix
        >>> Matrix([[1.0, 2.0], [0.0, 1.0]])(torch.ones(1, 2))
        tensor([[3., 1.]])
    """

    matrix: Tensor
    trailing_axes = 1

    def __init__(self, matrix: Any) -> None:
        super().__init__()
        matrix = _sparse(matrix) if _is_sparse(matrix) else data_tensor(matrix, "the matrix")
        if matrix.ndim not in ((2,) if matrix.is_sparse else (2, 3)) or 0 in matrix.shape:
            raise ValueError(f"a matrix is (m, n), or dense (B, m, n), not {tuple(matrix.shape)}")
        hold(self, "matrix", matrix)

    @property
    def input_shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return (self.matrix.shape[-1],)

    def extra_repr(self) -> str:
        return str(tuple(self.matrix.shape))

    def forward(self, x: Tensor) -> Tensor:
        return self._multiply(x, transposed=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._multiply(y, transposed=True)

    def magnitudes(self, x: Tensor, transposed: bool = False) -> Tensor:
        matrix = self._once(("absolute", transposed), x, lambda: self._fitted(x, transposed).abs())
        return _product(matrix, x.abs())

    def weighted_grams(self, weights: Tensor, transposed: bool) -> Tensor:
        """A diag(w) A*, or A* diag(w) A, as a dense matrix for each row w of `weights`."""
        left = self._once(transposed, weights, lambda: self._prepared(weights, transposed))
        right = self._fitted(weights, transposed).to_dense().mT
        if left.layout == torch.strided:
            return (left * weights[:, None]) @ right
        return torch.stack([left @ (row[:, None] * right).contiguous() for row in weights])

    def _multiply(self, x: Tensor, transposed: bool) -> Tensor:
        check_input(x, 1, self)
        if self.matrix.is_complex() and not x.is_complex():
            x = torch.complex(x, torch.zeros_like(x))
        return _product(self._once(transposed, x, lambda: self._prepared(x, transposed)), x)

    def _prepared(self, x: Tensor, transposed: bool) -> Tensor:
        """The matrix in the layout that multiplies fastest, if a solve will use it many times."""
        matrix = self._fitted(x, transposed)
        is_learned = matrix.requires_grad or x.requires_grad
        if self._memo is None or is_learned or not (x.is_cpu and is_readable(x)) or is_recorded():
            return matrix
        if x.dtype not in (torch.float32, torch.float64):
            return matrix
        is_large = matrix.ndim == 2 and matrix.numel() >= FEWEST_ENTRIES_TO_COMPRESS
        if matrix.is_sparse or (is_large and matrix.count_nonzero() < SPARSE * matrix.numel()):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
                return matrix.to_sparse_csr()
        return matrix

    def _fitted(self, x: Tensor, transposed: bool) -> Tensor:
        matrix = self.matrix.transpose(-2, -1) if transposed else self.matrix
        mismatch = f"a {tuple(matrix.shape)} matrix cannot multiply vectors {tuple(x.shape)}"
        if matrix.shape[-1] != x.shape[-1]:
            raise ValueError(f"{mismatch}; their last axis must have length {matrix.shape[-1]}")
        check_broadcast(matrix.shape[:-2], x.shape[:-1], f"{mismatch}; give one per matrix")
        matrix = matrix.to(x.device, x.dtype) if x.is_complex() else matched(matrix, x)
        if transposed and matrix.is_complex():
            matrix = matrix.conj_physical()
        return matrix.coalesce() if matrix.is_sparse else matrix

    def norm_bounds(self, like: Tensor) -> Tensor:
        if self.matrix.is_sparse or min(self.matrix.shape[-2:]) > MOST_ROWS_FOR_EXACT_NORM:
            return super().norm_bounds(like)
        matrix = widened(self._fitted(like, transposed=False))
        gram = matrix @ matrix.mH if matrix.shape[-2] < matrix.shape[-1] else matrix.mH @ matrix
        return item_maxima(torch.linalg.eigvalsh(gram), like).sqrt().to(like.real.dtype)

    def dense_matrices(self, like: Tensor) -> Tensor:
        if like[0].numel() != like.shape[-1]:
            return super().dense_matrices(like)
        matrix = self._fitted(like, transposed=False).to_dense()
        return matrix.reshape(-1, *matrix.shape[-2:])

    def output_shape_for(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        return *input_shape[:-1], self.matrix.shape[-2]


def _product(matrix: Tensor, x: Tensor) -> Tensor:
    if matrix.layout == torch.strided:
        return x @ matrix.T if matrix.ndim == 2 else (matrix @ x[..., None])[..., 0]
    rows = x.reshape(-1, x.shape[-1])
    if matrix.layout == torch.sparse_csr and len(rows) == 1:
        return torch.mv(matrix, rows[0].contiguous()).reshape(*x.shape[:-1], -1)
    return torch.sparse.mm(matrix, rows.T).T.reshape(*x.shape[:-1], -1)


def _is_sparse(matrix: Any) -> bool:
    if isinstance(matrix, Tensor):
        return matrix.layout != torch.strided
    return hasattr(matrix, "tocoo")


def _sparse(matrix: Any) -> Tensor:
    """Convert to the coordinate layout, the one that modules can copy, save and differentiate."""
    if not isinstance(matrix, Tensor):
        entries = matrix.tocoo()
        index = torch.from_numpy(np.stack([entries.row, entries.col])).long()
        values = data_tensor(entries.data, "the matrix")
        with torch.sparse.check_sparse_tensor_invariants():
            return torch.sparse_coo_tensor(index, values, entries.shape).coalesce()
    matrix = matrix if matrix.is_sparse else matrix.to_sparse_coo()
    return matrix.to(data_tensor(matrix.coalesce().values(), "the matrix").dtype)
