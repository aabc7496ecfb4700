"""Restating a badly scaled problem in units that suit its matrix."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.caching import frozen
from ppd_torch.core.items import Scalar, flat, item_maxima, per_item, select
from ppd_torch.core.krylov import DENSE_LIMIT
from ppd_torch.functions import Function, Restated, Separable, added, summands
from ppd_torch.operators import Mask, Matrix, Stack
from ppd_torch.solvers._equilibration import Hessian, Units, equilibrate, find_entries, largest_in
from ppd_torch.solvers._problem import SaddleProblem
from ppd_torch.solvers._start import dual_like
from ppd_torch.solvers.steps._step import Step, View

TOLERATED_SPREAD = 16  # Between the units of one item.
TOLERATED_SIZES = 4  # Between the largest entries of its rows, or of its columns.


class Dilated(Restated):
    """h(scale x). Unless h is elementwise, its prox needs a scale that is equal within an item."""

    def __init__(self, function: Function, scale: Tensor) -> None:
        super().__init__(function)
        self.scale, self.is_elementwise = scale, function.is_elementwise

    @property
    def has_prox(self) -> bool:
        is_shared = self.scale.shape[1:].numel() == 1
        return self.function.has_prox and (self.is_elementwise or is_shared)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return self.function.prox(self.scale * v, self.scale**2 * step) / self.scale

    def project_to_domain(self, v: Tensor) -> Tensor:
        return self.function.project_to_domain(self.scale * v) / self.scale

    def gradient(self, x: Tensor) -> Tensor:
        return self.scale * self.function.gradient(self.scale * x)

    def hessian_product(self, v: Tensor) -> Tensor:
        return self.scale * self.function.hessian_product(self.scale * v)

    def hessian_spectrum(self, like: Tensor) -> Tensor | None:
        return like.new_zeros(()) if self.is_affine else None

    def hessian_matrices(self, like: Tensor) -> Tensor:
        scale = flat(self.scale.expand_as(like))
        return scale[:, :, None] * self.function.hessian_matrices(like) * scale[:, None]

    def lipschitz_constants(self, like: Tensor) -> Tensor:
        if self.is_quadratic and not self.is_affine:
            return super().lipschitz_constants(like)
        return item_maxima(self.scale, like) ** 2 * self.function.lipschitz_constants(like)


class Rescaling:
    """`problem` is the restated one, whose x' and y' give x = columns x' and y = rows y'."""

    def __init__(self, problem: SaddleProblem, units: Units) -> None:
        self.units = rows, columns = units
        A, f, F, g = problem.A, problem.f, problem.F, problem.g
        if f.is_quadratic and not f.is_elementwise:  # Its prox cannot take a step for each entry.
            f, F = added([]), added([f, F])
        if isinstance(A, Stack) and isinstance(g, Separable):
            parts = list(zip(A.blocks(), g.blocks(), A.split(rows), strict=True))
            A = Stack([Mask(own) @ block @ Mask(columns) for block, _, own in parts], A.input_shape)
            g = Separable([_dilated(h, own) for _, h, own in parts], A)
        else:
            A, g = Mask(rows) @ A @ Mask(columns), _dilated(g, rows)
        smooth = [
            Dilated(H, unit) if not H.is_zero else H
            for H, unit in ((F, columns), (problem.G, rows))
        ]
        self.problem = frozen(SaddleProblem(A, _dilated(f, columns), smooth[0], g, smooth[1]))


def _dilated(h: Function, scale: Tensor) -> Function:
    if h.is_zero:
        return h
    shared = per_item(flat(scale)[:, 0], scale)
    return Dilated(h, scale if h.is_elementwise else shared)


def find_rescaling(problem: SaddleProblem, x: Tensor) -> Rescaling | None:
    """None unless x is a vector, and the problem holds a matrix that is badly scaled."""
    if x.ndim > 2 or not any(isinstance(part, Matrix) for part in problem.modules()):
        return None
    found = _units(problem, torch.zeros_like(x))
    if found is None:
        return None
    units, sizes = found
    # Along a band matrix the best units drift, though its rows are all alike. Following them
    # would only spoil the conditioning of the other terms.
    is_uneven = (_spread(units) > TOLERATED_SPREAD) & (_spread(sizes) > TOLERATED_SIZES)
    if not is_uneven.any():
        return None
    return Rescaling(problem, Units(*(select(is_uneven, u, torch.ones_like(u)) for u in units)))


def _spread(groups: Sequence[Tensor]) -> Tensor:
    """For each item, the largest ratio between two positive numbers of one group."""
    ratios = [flat(v).amax(1) / flat(v.where(v > 0, torch.inf)).amin(1) for v in groups]
    return reduce(torch.maximum, ratios)


@torch.no_grad()
def _units(problem: SaddleProblem, x: Tensor) -> tuple[Units, list[Tensor]] | None:
    """The units, and the sizes of the rows, the columns and the curvatures as they were posed."""
    A, f, g, y = problem.A, problem.f, problem.g, dual_like(problem, x)
    if (entries := find_entries(A, x)) is None:
        return None
    quadratic = added([term for term in summands(added([f, problem.F])) if term.is_quadratic])
    costs = [quadratic.gradient(x)]
    if not quadratic.is_affine and x.shape[1] <= DENSE_LIMIT:
        costs.append(
            Hessian(quadratic).dense_matrices(x).diagonal(0, 1, 2).abs().sqrt().expand_as(x)
        )
    scales_columns = (f.is_elementwise or f.is_quadratic) and problem.F.is_quadratic
    bounds = flat(problem.G.gradient(y))
    rows, columns = equilibrate(entries, bounds, costs, scales_columns=scales_columns)
    sizes = [largest_in(entries.rows, entries, y[0].numel()), *costs[1:]]
    sizes.append(largest_in(entries.columns, entries, x.shape[1]))
    rows = rows.reshape(y.shape)
    if isinstance(A, Stack) and isinstance(g, Separable):
        pairs = zip(g.blocks(), A.split(rows), strict=True)
        return Units(A.join([_allowed(h, part) for h, part in pairs]), columns), sizes
    return Units(_allowed(g, rows), columns), sizes


def _allowed(h: Function, rows: Tensor) -> Tensor:
    """The rows under a function that is not elementwise must share one unit."""
    return rows if h.is_elementwise else per_item(flat(rows).amin(1), rows).expand_as(rows)


class Rescaled(View):
    """Shows the iterates in the units in which the problem was posed."""

    def __init__(self, problem: SaddleProblem, inner: Step, units: Units) -> None:
        super().__init__(problem, inner)
        self.units = units

    def start(self, x: Tensor, y: Tensor | None) -> Any:
        return self.inner.start(x / self.units.columns, None if y is None else y / self.units.rows)

    def primal(self, state: Any) -> Tensor:
        return self.units.columns * self.inner.primal(state)

    def dual(self, state: Any) -> Tensor:
        return self.units.rows * self.inner.dual(state)
