"""A dense quadratic program, in the form that our own interior point method works on."""

import torch
from torch import Tensor

from ppd_torch.core.caching import frozen
from ppd_torch.functions import Bounds
from ppd_torch.solvers._equilibration import Entries, as_matrix, entries_of, joined_entries
from ppd_torch.solvers.programs._units import program_units

MOST_ENTRIES = 50_000_000  # Of the dense matrices, over the whole batch.
LARGEST_FACTOR = 5000  # The most rows of a matrix that is factorised.
DECISIVE = 1e-9  # The ratio of slack to multiplier below which a bound counts as reached.


def is_affordable(items: int, rows: int, columns: int, is_curved: bool) -> bool:
    """Whether a batch of programs is small enough for dense linear algebra.

    `is_curved` says that the Hessian is not diagonal, so that it has to be factorised too.
    """
    factor = columns if is_curved else min(rows, columns)
    entries = items * max(rows * columns, factor**2)
    return factor <= LARGEST_FACTOR and entries <= MOST_ENTRIES


class Program:
    """Minimise ⟨x, Px⟩ / 2 + ⟨q, x⟩ with bounds on Ax and on x, for each item, in float64.

    The data is stored in units that equilibrate A and make the typical bound and cost one. The
    bounds on x are further rows, and rows with a single entry are kept apart from the others,
    because they only add to the diagonal of a linear system.

    Each row has two sides, stored along axis 1: Ax + s = upper and -Ax + s = -lower, with slacks
    s ≥ 0 and multipliers z ≥ 0. An equation uses the first side, with s = 0 and any z.

    Args:
        P: (items or 1, n, n), or the diagonal as (items, n).
        q: (items, n).
        A: (items or 1, m, n).
    """

    def __init__(self, P: Tensor, q: Tensor, A: Tensor, rows: Bounds, unknowns: Bounds) -> None:
        P, q, A = P.double(), q.double(), A.double()
        if P.ndim == 3 and P.count_nonzero() == P.diagonal(0, 1, 2).count_nonzero():
            P = P.diagonal(0, 1, 2).expand_as(q)
        lower, upper = (torch.cat(pair, 1).double() for pair in zip(rows, unknowns, strict=True))
        self.row_count = A.shape[1]
        general, single = self._sort_rows(A, (lower.isfinite() | upper.isfinite()).any(0), q)
        bounds = torch.stack([upper, -lower], dim=1)[..., self.order]

        is_equation = bounds[:, 0] == -bounds[:, 1]
        self.is_equation = torch.stack([is_equation, torch.zeros_like(is_equation)], dim=1)
        self.is_inequality = bounds.isfinite() & ~is_equation[:, None]
        self.is_present = self.is_equation | self.is_inequality
        self.unknowns = unknowns
        self._scale(P, q, general, single, torch.where(self.is_present, bounds, 0))

    def _scale(self, P: Tensor, q: Tensor, general: Tensor, single: Tensor, b: Tensor) -> None:
        """Choose `x_units` and `y_units`, and store the data in them."""
        diagonal = (P if P.ndim == 2 else P.diagonal(0, 1, 2)).expand_as(q).abs()
        own_rows = torch.arange(self.general_count, len(self.order), device=q.device)
        entries = joined_entries([entries_of(general), Entries(own_rows, self.columns, single)])
        rows, columns, size, cost = units = program_units(entries, b, self.is_equation, q, diagonal)
        general_rows = self.split(rows)[0]
        self.general = frozen(as_matrix(general_rows[..., None] * general * columns[:, None]))
        self.single = self.split(rows)[1] * single * columns[:, self.columns]
        self.x_units, self.y_units = units.x, units.y
        self.b, self.q = b * (rows / size)[:, None], q * columns / cost
        factors = columns * (size / cost).sqrt()
        self.P = P * (factors**2 if P.ndim == 2 else factors[:, None] * factors[..., None])

    def _sort_rows(self, A: Tensor, is_bounded: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
        """Drop rows without bounds. Return the general rows, and the entry of each other row."""
        m, n = A.shape[1:]
        pattern = (A != 0).any(0)
        is_general = torch.cat([pattern.count_nonzero(1) > 1, pattern.new_zeros(n)])
        general = (is_bounded & is_general).nonzero()[:, 0]
        single = (is_bounded & ~is_general).nonzero()[:, 0]
        if len(general) == 0:  # A matrix cannot be empty, so the first row stands in.
            general, single = general.new_zeros(1), single[single != 0]
        own_columns = pattern.byte().argmax(1)
        entries = A[:, torch.arange(m, device=A.device), own_columns]
        self.order, self.general_count = torch.cat([general, single]), len(general)
        self.columns = torch.cat([own_columns, torch.arange(n, device=A.device)])[single]
        return A[:, general], torch.cat([entries, q.new_ones(len(A), n)], dim=1)[:, single]

    def curvature(self, x: Tensor) -> Tensor:
        """Px."""
        return self.P * x if self.P.ndim == 2 else (self.P @ x[..., None])[..., 0]

    def sides(self, x: Tensor) -> Tensor:
        """Ax and -Ax, on the sides that have a bound."""
        image = torch.cat([self.general(x), self.single * x[:, self.columns]], dim=1)
        return torch.stack([image, -image], dim=1) * self.is_present

    def force(self, z: Tensor) -> Tensor:
        """The adjoint of `sides`."""
        general, single = self.split(z[:, 0] - z[:, 1])
        return self.general.adjoint(general).index_add(1, self.columns, self.single * single)

    def split(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The part of the general rows, and that of the rows with a single entry."""
        return rows[..., : self.general_count], rows[..., self.general_count :]

    def multipliers(self, z: Tensor) -> Tensor:
        """y in the given units and order, followed by the multipliers of the bounds on x."""
        everything = z.new_zeros(len(z), self.row_count + self.q.shape[1])
        return everything.index_copy(1, self.order, (z[:, 0] - z[:, 1]) * self.y_units)

    def solution(self, x: Tensor, z: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        """x and y in the given units, with exact zeros and bounds where they have become clear."""
        y = self.multipliers(z.masked_fill(self.is_inequality & (z < DECISIVE * s), 0))
        pressed = self.multipliers(z * (self.is_inequality & (s < DECISIVE * z)))
        pressed, (lower, upper) = pressed[:, self.row_count :], self.unknowns
        x = torch.where(pressed > 0, upper, torch.where(pressed < 0, lower, x * self.x_units))
        return x.clamp(lower.to(x), upper.to(x)), y[:, : self.row_count]
