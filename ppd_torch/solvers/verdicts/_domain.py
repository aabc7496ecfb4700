"""The set on which a function is finite."""

import math

import torch
from torch import Tensor

from ppd_torch.core.items import item_norm, per_item, safe_divide
from ppd_torch.functions import Bounds, Function, Separable

PROBE_EXPONENTS = range(-30, 55, 6)  # A bound farther out than 2⁵⁴ counts as none.


class Domain:
    """The closure of the domain of h. `bounds` describes it if it is a box, and is None if not."""

    def __init__(self, function: Function, like: Tensor) -> None:
        self.function, self.bounds = function, _bounds(function, like)

    def project(self, v: Tensor) -> Tensor:
        return self.function.project_to_domain(v) if self.bounds is None else v.clamp(*self.bounds)

    def support(self, direction: Tensor, near: Tensor) -> tuple[Tensor, Tensor]:
        """A direction close to the given one, and a point of the set that lies farthest along it.

        The parts of `direction` along which the set has no end are left out. For a curved set,
        `near` should already be close to the farthest point.
        """
        if self.bounds is not None:
            corner = torch.where(direction > 0, self.bounds[1], self.bounds[0])
            return direction * corner.isfinite(), corner.nan_to_num(0, 0, 0)
        # What a projection removes is always a normal of the set at the point that it reaches.
        step = per_item(safe_divide(item_norm(near), item_norm(direction)), near)
        step = torch.where(step > 0, step, 1)
        outside = near + step * direction
        point = self.project(outside)
        return (outside - point) / step, point


def _bounds(function: Function, like: Tensor) -> Bounds | None:
    if function.is_finite_everywhere:
        return like.new_tensor(-math.inf).expand_as(like), like.new_tensor(math.inf).expand_as(like)
    if (declared := function.indicator_bounds(like)) is not None:
        return declared
    if isinstance(function, Separable):
        return function.joined_bounds(_bounds, like)
    if not function.is_elementwise:
        return None
    inside = function.project_to_domain(torch.zeros_like(like))
    return _probe(function, inside, -1), _probe(function, inside, 1)


def _probe(function: Function, inside: Tensor, sign: int) -> Tensor:
    """Step outwards until the projection pushes back. Short steps keep its rounding error small."""
    bound = torch.full_like(inside, sign * math.inf)
    for exponent in PROBE_EXPONENTS:
        distance = (inside.abs() / 8).clamp(min=2.0**exponent)
        point = function.project_to_domain(inside + sign * distance)
        is_stopped = bound.isinf() & (sign * (point - inside) < distance / 2)
        bound = torch.where(is_stopped, point, bound)
    # A projection through a vanishing step leaves a bound of zero at about 1e-21.
    return bound.masked_fill(bound.abs() < 2.0**-55, 0)
