"""Reading a function as a sum of linear and quadratic pieces, one entry at a time."""

import math
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ppd_torch.core.items import flat, safe_divide
from ppd_torch.functions import Function, Huber, Separable, Transformed, summands


class Pieces(NamedTuple):
    """The function max(lower y, upper y) + curvature y² / 2 on least ≤ y ≤ most, for each entry.

    Its conjugate covers constraints (lower ≤ z ≤ upper), norms, squares and Huber's function.
    Every field is (items, entries).
    """

    lower: Tensor
    upper: Tensor
    curvature: Tensor
    least: Tensor
    most: Tensor

    @staticmethod
    def of_zero(like: Tensor) -> "Pieces":
        zero = torch.zeros_like(flat(like))
        return Pieces(zero, zero, zero, zero - math.inf, zero + math.inf)

    def plus(self, other: "Pieces") -> "Pieces":
        sums = (own + added for own, added in zip(self[:3], other[:3], strict=True))
        return Pieces(*sums, self.least.maximum(other.least), self.most.minimum(other.most))  # type: ignore[call-arg]


def pieces_of(function: Function, like: Tensor) -> Pieces | None:
    """None if the function is not known to have this form. `like` is zero."""
    is_stacked = isinstance(function, Separable)
    if isinstance(function, Separable):
        found = [pieces_of(block, part) for block, part in function.with_parts(like)]
    else:
        found = [Pieces.of_zero(like), *(_of_term(term, like) for term in summands(function))]
    known = [pieces for pieces in found if pieces is not None]
    if len(known) < len(found):
        return None
    return joined_pieces(known) if is_stacked else reduce(Pieces.plus, known)


def joined_pieces(blocks: list[Pieces]) -> Pieces:
    """Those of a function of the blocks laid end to end."""
    return Pieces(*(torch.cat(parts, dim=1) for parts in zip(*blocks, strict=True)))


def _of_term(h: Function, like: Tensor) -> Pieces | None:
    def pieces(**fields: Tensor) -> Pieces:
        shaped = {name: flat(values.expand_as(like)) for name, values in fields.items()}
        return Pieces.of_zero(like)._replace(**shaped)

    if h.is_quadratic and h.is_elementwise:
        slope = h.gradient(like)
        return pieces(lower=slope, upper=slope, curvature=h.hessian_product(like + 1))
    if (slopes := h.conjugate_indicator_bounds(like)) is not None:
        return pieces(lower=slopes[0], upper=slopes[1])
    if (bounds := h.indicator_bounds(like)) is not None:
        return pieces(least=bounds[0], most=bounds[1])

    # What is left is known through its conjugate, which is how a penalty on Ax is written.
    penalty = h.conjugate()
    if isinstance(penalty, Transformed):
        inner = pieces_of(penalty.function.conjugate(), like)
        factor, centre = (flat(penalty._fitted(n, like).expand_as(like)) for n in _TRANSFORM)
        return inner and Pieces(
            *(inner.lower + centre, inner.upper + centre, inner.curvature / factor),
            *(inner.least * factor, inner.most * factor),
        )
    if isinstance(penalty, Huber):
        weight = penalty._weight(like)
        steepest = weight * penalty._fitted("threshold", like)
        return pieces(curvature=safe_divide(like + 1, weight), least=-steepest, most=steepest)
    if penalty.is_quadratic and penalty.is_elementwise:
        slope, weight = penalty.gradient(like), penalty.hessian_product(like + 1)
        lowest, free = -safe_divide(slope, weight), torch.where(weight > 0, math.inf, like)
        curvature = safe_divide(like + 1, weight)
        return pieces(
            lower=lowest, upper=lowest, curvature=curvature, least=slope - free, most=slope + free
        )
    return None


_TRANSFORM = "factor", "centre"
