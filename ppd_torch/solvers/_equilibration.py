"""Units for the rows and columns of A in which its entries are about equally large."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ppd_torch.core.items import flat, or_one, safe_divide
from ppd_torch.functions import Function
from ppd_torch.operators import (
    Adjoint,
    Composition,
    Identity,
    LinearOperator,
    Mask,
    Matrix,
    Reshape,
    Scaled,
    Stack,
    ZeroOperator,
)

MOST_DENSE_ENTRIES = 4_000_000  # For an operator whose entries must be found by applying it.
MOST_SWEEPS = 60
NEGLIGIBLE = math.log2(1e-8)  # An entry this far below its neighbours is taken for noise.
HINT_WEIGHT = 0.1  # How much a bound or a cost counts, beside an entry of the matrix.


class Units(NamedTuple):
    """diag(rows) A diag(columns) is equilibrated, so x is measured in `columns` and y in `rows`."""

    rows: Tensor
    columns: Tensor


class Entries(NamedTuple):
    """The entries of a matrix that are not zero for some item. `values` is (items or 1, count)."""

    rows: Tensor
    columns: Tensor
    values: Tensor

    def on_host(self) -> "Entries":
        """In float64 on the CPU."""
        return Entries(self.rows.cpu(), self.columns.cpu(), on_host(self.values))


class Listed(LinearOperator):
    """The operator on vectors that has the given entries and shape."""

    def __init__(self, entries: Entries, shape: tuple[int, int]) -> None:
        super().__init__()
        self.entries, self.shape = entries, shape

    def forward(self, x: Tensor) -> Tensor:
        return self._product(self.entries.values, x, transposed=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._product(self.entries.values, y, transposed=True)

    def magnitudes(self, x: Tensor, transposed: bool = False) -> Tensor:
        return self._product(self.entries.values.abs(), x.abs(), transposed)

    def _product(self, values: Tensor, x: Tensor, transposed: bool) -> Tensor:
        rows, columns = self.entries[:2]
        sources, targets = (rows, columns) if transposed else (columns, rows)
        sums = x.new_zeros(len(x), self.shape[transposed])
        return sums.index_add(1, targets, values * x[:, sources])


class Hessian(LinearOperator):
    """The Hessian of a quadratic, as an operator."""

    def __init__(self, quadratic: Function) -> None:
        super().__init__()
        self.quadratic = quadratic

    def forward(self, x: Tensor) -> Tensor:
        return self.quadratic.hessian_product(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self(y)

    def magnitudes(self, x: Tensor, transposed: bool = False) -> Tensor:
        return self(x).abs() if self.quadratic.is_elementwise else super().magnitudes(x)

    def dense_matrices(self, like: Tensor) -> Tensor:
        matrices, size = self.quadratic.hessian_matrices(like), like[0].numel()
        return matrices if matrices.ndim == 3 else matrices.expand(1, size, size)

    def output_shape_for(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        return input_shape


def on_host(values: Tensor) -> Tensor:
    """In float64 on the CPU, as Clarabel takes them."""
    return values.detach().cpu().double()


def as_matrix(matrices: Tensor) -> Matrix:
    """The operator of dense matrices, (items or 1, m, n)."""
    return Matrix(matrices[0] if len(matrices) == 1 else matrices)


def entries_of(matrices: Tensor) -> Entries:
    """From dense matrices, (items or 1, m, n)."""
    rows, columns = (matrices != 0).any(0).nonzero().T
    return Entries(rows, columns, matrices[:, rows, columns])


def diagonal_entries(diagonals: Tensor) -> Entries:
    """From (items or 1, n)."""
    index = torch.arange(diagonals.shape[1], device=diagonals.device)
    return Entries(index, index, diagonals)


def find_entries(A: LinearOperator, like: Tensor) -> Entries | None:
    """The entries of an operator on vectors, or None if finding them would take too long."""
    if isinstance(A, Listed):
        return A.entries
    if isinstance(A, ZeroOperator):
        return diagonal_entries(like.new_zeros(1, 0))
    if isinstance(A, Matrix) and like.ndim == 2 and A.matrix.is_sparse:
        matrix = A.matrix.coalesce().to(like.device)
        rows, columns = matrix.indices()
        return Entries(rows, columns, matrix.values()[None].to(like))
    if isinstance(A, Identity | Reshape):
        return diagonal_entries(like.new_ones(1, like[0].numel()))
    if isinstance(A, Mask) or (isinstance(A, Hessian) and A.quadratic.is_elementwise):
        return diagonal_entries(flat(A(torch.ones_like(like))))
    if isinstance(A, Composition):
        inner, outer = find_entries(A.inner, like), find_entries(A.outer, A.inner.output_like(like))
        if inner and outer and (product := _product(outer, inner, like[0].numel())):
            return product
    if isinstance(A, Scaled):
        found = find_entries(A.operator, like)
        return found and found._replace(values=found.values * A.factor.to(like))
    if isinstance(A, Adjoint):
        found = find_entries(A.operator, A.output_like(like))
        return found and Entries(found.columns, found.rows, found.values)
    if isinstance(A, Stack):
        parts, start = [], 0
        for block, shape in zip(A.blocks(), A.block_shapes, strict=True):
            if (found := find_entries(block, like)) is None:
                return None
            parts.append(found._replace(rows=found.rows + start))
            start += math.prod(shape)
        return joined_entries(parts)
    if isinstance(A, Matrix) or like.numel() * A.output_like(like)[0].numel() <= MOST_DENSE_ENTRIES:
        return entries_of(A.dense_matrices(like))
    return None


def _product(outer: Entries, inner: Entries, width: int) -> Entries | None:
    """Pair each entry of `outer` with those in the row of `inner` that it multiplies."""
    rows, order = inner.rows.sort()
    first, last = (
        torch.searchsorted(rows, outer.columns.contiguous(), right=r) for r in (False, True)
    )
    counts = last - first
    if counts.sum() > MOST_DENSE_ENTRIES:
        return None
    left = torch.repeat_interleave(counts)
    right = order[torch.arange(len(left), device=left.device) + (last - counts.cumsum(0))[left]]
    places, slots = (outer.rows[left] * width + inner.columns[right]).unique(return_inverse=True)
    terms = outer.values[:, left] * inner.values[:, right]
    values = terms.new_zeros(len(terms), len(places)).index_add(1, slots, terms)
    return Entries(places // width, places % width, values)


@torch.no_grad()
def equilibrate(
    entries: Entries, bounds: Tensor, costs: list[Tensor], *, scales_columns: bool = True
) -> Units:
    """Make the logarithms of the entries small, by least squares (Curtis and Reid, 1972).

    Unlike scaling by the largest entries, this gives the same matrix whatever units it came in.
    The units are powers of two, so that using them adds no rounding error, and the largest entry
    of each row ends near one.

    Args:
        entries: Those of the matrix.
        bounds: (items, m), the size of each row's bound, or zero.
        costs: Tensors (items, n) whose entries scale as the columns do, such as the slope of the
            objective. With the bounds, they set the units of parts that the matrix does not link.
        scales_columns: If False, only the rows get units.
    """
    (items, m), n = bounds.shape, costs[0].shape[1]
    row_index, column_index = (torch.arange(size, device=bounds.device) for size in (m, n))
    hints = [Entries(row_index, torch.full_like(row_index, n), bounds)]
    for k, cost in enumerate(costs):
        hints.append(Entries(torch.full_like(column_index, m + k), column_index, cost))
    rows, columns, values = joined_entries([entries, *hints])
    logs, is_hint = values.abs().log2(), (rows >= m) | (columns == n)
    row_logs, column_logs = bounds.new_zeros(items, m + len(costs)), bounds.new_zeros(items, n + 1)

    weights = None
    # What counts as noise depends on the units, so it is decided twice.
    for _ in range(2 if scales_columns else 0):
        scaled = logs + row_logs[:, rows] + column_logs[:, columns]
        neighbours = torch.minimum(
            _largest(scaled, rows, row_logs)[:, rows],
            _largest(scaled, columns, column_logs)[:, columns],
        )
        counted = (scaled > neighbours + NEGLIGIBLE) * torch.where(is_hint, HINT_WEIGHT, 1).to(logs)
        if weights is not None and counted.equal(weights):
            break
        weights = counted
        known, active = logs.nan_to_num(0, 0, 0), torch.ones_like(bounds[:, :1], dtype=torch.bool)
        for _ in range(MOST_SWEEPS):
            new_rows = -_mean(known + column_logs[:, columns], weights, rows, row_logs)
            new_columns = -_mean(known + new_rows[:, rows], weights, columns, column_logs)
            change = (new_columns - column_logs).abs().amax(1, keepdim=True)
            row_logs, column_logs = (
                new_rows.where(active, row_logs),
                new_columns.where(active, column_logs),
            )
            active = active & (change > 0.02)
            if not active.any():
                break

    column_logs = (column_logs - column_logs[:, :n].mean(1, keepdim=True)).round()
    scaled = (logs + column_logs[:, columns]).masked_fill(is_hint, -math.inf)
    row_logs = -_largest(scaled, rows, row_logs).nan_to_num(0, 0, 0).round()
    return Units(or_one(row_logs[:, :m].exp2()), or_one(column_logs[:, :n].exp2()))


def joined_entries(parts: list[Entries]) -> Entries:
    items = max(len(part.values) for part in parts)
    return Entries(
        torch.cat([part.rows for part in parts]),
        torch.cat([part.columns for part in parts]),
        torch.cat([part.values.expand(items, -1) for part in parts], dim=1),
    )


def largest_in(lines: Tensor, entries: Entries, count: int) -> Tensor:
    """The largest size in each of `count` rows or columns. `lines` says where each entry lies."""
    like = entries.values.new_zeros(len(entries.values), count)
    return _largest(entries.values.abs(), lines, like).clamp(min=0)


def _largest(values: Tensor, lines: Tensor, like: Tensor) -> Tensor:
    """The largest value in each row or column."""
    least = torch.full_like(like, -math.inf)
    return least.scatter_reduce(1, lines.expand_as(values), values, "amax")


def _mean(values: Tensor, weights: Tensor, lines: Tensor, like: Tensor) -> Tensor:
    """The weighted mean of each row or column."""
    zeros, index = torch.zeros_like(like), lines.expand_as(values)
    return safe_divide(
        zeros.scatter_add(1, index, weights * values), zeros.scatter_add(1, index, weights)
    )
