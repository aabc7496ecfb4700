"""Units for a program, in which its matrix is equilibrated and the typical bound and cost are 1."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ppd_torch.core.items import or_one, safe_divide
from ppd_torch.solvers._equilibration import Entries, equilibrate, largest_in

NOISE = 1e-13  # A bound this far below its row's entries is taken for a computed zero.


class ProgramUnits(NamedTuple):
    """The new matrix is diag(rows) A diag(columns). `size` and `cost` are (items, 1)."""

    rows: Tensor
    columns: Tensor
    size: Tensor
    cost: Tensor

    @property
    def x(self) -> Tensor:
        return self.columns * self.size

    @property
    def y(self) -> Tensor:
        return self.rows * self.cost


def program_units(
    A: Entries, b: Tensor, is_equation: Tensor, q: Tensor, diagonal: Tensor
) -> ProgramUnits:
    """For the rows ±Ax ≤ b, with b (items, 2, m) and zero where a side has no bound.

    Args:
        is_equation: Shaped as b.
        q, diagonal: The slope of the objective, and the diagonal of its Hessian.
    """
    hints = b * (b.abs() > NOISE * largest_in(A.rows, A, b.shape[2])[:, None])
    rows, columns = equilibrate(A, hints.abs().amax(1), [q, diagonal.sqrt()])
    hints, q, diagonal = hints * rows[:, None], q * columns, diagonal * columns**2
    # Bounds that exclude x = 0 show how large x is. The others may be loose.
    binding = _quantile(hints * (is_equation | (hints < 0)), 0.5)
    size = torch.fmin(_quantile(hints, 0.25), _quantile(safe_divide(q, diagonal), 0.5))
    size = or_one(torch.where(binding > 0, binding, size))
    return ProgramUnits(rows, columns, size, or_one(_quantile(q.abs() + size * diagonal, 0.5)))


def _quantile(values: Tensor, share: float) -> Tensor:
    """Of the sizes of each item's values that are not zero, as a column. NaN if there are none."""
    sizes = values.flatten(1).abs()
    sizes = sizes.masked_fill(sizes == 0, math.nan)
    rank = ((~sizes.isnan()).sum(1, keepdim=True) - 1).clamp(min=0)
    return sizes.sort(1).values.gather(1, (share * rank).long())
