"""A saddle point problem as a sparse quadratic program, if all its terms allow that."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ppd_torch.core.items import flat
from ppd_torch.functions import (
    Bounds,
    Function,
    LeastSquares,
    Quadratic,
    Transformed,
    added,
    summands,
)
from ppd_torch.solvers._equilibration import (
    Entries,
    Hessian,
    diagonal_entries,
    find_entries,
    joined_entries,
)
from ppd_torch.solvers._problem import SaddleProblem
from ppd_torch.solvers._start import dual_like
from ppd_torch.solvers.programs._pieces import Pieces, joined_pieces, pieces_of


class SparseProgram(NamedTuple):
    """Minimise ⟨x, Px⟩ / 2 + ⟨q, x⟩ with bounds on Ax and on x. q and the bounds are (items, ·)."""

    P: Entries
    q: Tensor
    A: Entries
    rows: Bounds
    unknowns: Bounds


def sparse_program(problem: SaddleProblem, like: Tensor) -> SparseProgram | None:
    """The program's first unknowns are x, and the multipliers of its first rows are y.

    None if the problem is no program, or if gradients must flow through its solution.
    """
    x = like.new_zeros(like.shape)
    y = dual_like(problem, x)
    g, G = pieces_of(problem.g, y), pieces_of(problem.G, y)
    if g is None or G is None:
        return None
    terms = summands(added([problem.f, problem.F]))
    quadratics = [h for h in terms if h.is_quadratic]
    boxes = [h for h in terms if not h.is_quadratic and h.indicator_bounds(x) is not None]
    # Any other term h(x) is the maximum of ⟨x, y⟩ - h*(y) over a further block of y.
    penalties = [pieces_of(h.conjugate(), x) for h in terms if h not in quadratics + boxes]
    if any(pieces is None for pieces in penalties):
        return None
    identity = diagonal_entries(x.new_ones(1, x[0].numel()))
    blocks = [(find_entries(problem.A, x), g.plus(G)), *((identity, p) for p in penalties)]
    hessians = [diagonal_entries(x.new_zeros(1, 0))]
    for entries, squares in (_curvature(h, x) for h in quadratics if not h.is_affine):
        if squares is None and entries is not None:
            hessians.append(entries)
        else:
            blocks.append((entries, squares))

    matrices, functions, height = [], [], 0
    for entries, pieces in blocks:
        if entries is None or pieces is None:
            return None
        matrices.append(entries._replace(rows=entries.rows + height))
        functions.append(pieces)
        height += pieces.lower.shape[1]
    bounds = added(boxes).indicator_bounds(x)
    assert bounds is not None
    P, q, A = joined_entries(hessians), added(quadratics).gradient(x), joined_entries(matrices)
    penalty = joined_pieces(functions)
    data = P.values, q, A.values, *penalty, *bounds
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in data):
        return None
    return _with_slacks(P, flat(q), A, penalty, (flat(bounds[0]), flat(bounds[1])))


def _curvature(h: Function, x: Tensor) -> tuple[Entries | None, Pieces | None]:
    """The Hessian of a quadratic; or a matrix R for which it is R*R, with the pieces of ‖·‖² / 2.

    Forming R*R would fill the matrix, and square its condition number.
    """
    if isinstance(h, Transformed):
        entries, squares = _curvature(h.function, x)
        factor = h._factor(x).reshape(-1, 1) ** (1 if squares is None else 0.5)
        return entries and entries._replace(values=entries.values * factor), squares
    if isinstance(h, LeastSquares) and not h.is_elementwise:
        output, M = h.operator.output_like(x), find_entries(h.operator, x)
        roots = flat(h._weight(output).expand_as(output)).sqrt()
        squares = Pieces.of_zero(output)._replace(curvature=torch.ones_like(roots))
        return M and M._replace(values=M.values * roots[:, M.rows]), squares
    return find_entries(h.P if isinstance(h, Quadratic) else Hessian(h), x), None


def _with_slacks(P: Entries, q: Tensor, A: Entries, g: Pieces, bounds: Bounds) -> SparseProgram:
    """Write g*(Ax) as the least cost of the slacks that bring Ax between `lower` and `upper`:

    w² / 2 + most s⁺ - least s⁻    with    lower ≤ Ax - √curvature w - s⁺ + s⁻ ≤ upper,  s± ≥ 0
    """
    one, zero = torch.ones_like(g.lower), torch.zeros_like(g.lower)
    # Each kind of slack: where it exists, its entry in the row, its price, weight and lower bound.
    kinds = [
        (g.curvature > 0, -g.curvature.sqrt(), zero, one, zero - math.inf),
        (g.most.isfinite(), -one, g.most, zero, zero),
        (g.least.isfinite(), one, -g.least, zero, zero),
    ]
    hessians, matrices, prices, floors, ceilings = [P], [A], [q], [bounds[0]], [bounds[1]]
    for exists, entry, price, weight, floor in kinds:
        rows = exists.any(0).nonzero()[:, 0]
        columns = sum(p.shape[1] for p in prices) + torch.arange(len(rows), device=rows.device)
        matrices.append(Entries(rows, columns, entry[:, rows]))
        hessians.append(Entries(columns, columns, weight[:, rows]))
        # A slack that only other items of the batch have is held at zero.
        prices.append(price.where(exists, 0)[:, rows])
        floors.append(floor.where(exists, 0)[:, rows])
        ceilings.append(zero.masked_fill(exists, math.inf)[:, rows])
    unknowns = torch.cat(floors, 1), torch.cat(ceilings, 1)
    P, A = joined_entries(hessians), joined_entries(matrices)
    return SparseProgram(P, torch.cat(prices, 1), A, (g.lower, g.upper), unknowns)
