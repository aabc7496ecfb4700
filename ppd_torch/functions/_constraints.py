"""Indicator functions: zero on a set and infinite outside it. Their prox is a projection."""

import math
from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.caching import hold
from ppd_torch.core.checks import real_tensor
from ppd_torch.core.items import Scalar, item_sum
from ppd_torch.core.torch_internals import is_readable
from ppd_torch.functions._base import Function, indicator


class Box(Function):
    """The constraint lower ≤ x ≤ upper.

    Args:
        lower, upper: Numbers, or tensors that broadcast against x. They may be infinite.
    """

    lower: Tensor
    upper: Tensor
    is_elementwise = True

    def __init__(self, lower: Any = -math.inf, upper: Any = math.inf) -> None:
        super().__init__()
        hold(self, "lower", real_tensor(lower, "the lower bound", infinite=True))
        hold(self, "upper", real_tensor(upper, "the upper bound", infinite=True))
        if is_readable(self.lower) and is_readable(self.upper) and (self.lower > self.upper).any():
            raise ValueError("the box is empty: a lower bound lies above its upper bound")

    def value(self, x: Tensor) -> Tensor:
        return indicator((x - self.prox(x, 1.0)).abs(), x)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return v.clamp(self._fitted("lower", v), self._fitted("upper", v))

    def conjugate_value(self, y: Tensor) -> Tensor:
        corner = torch.where(y > 0, self._fitted("upper", y), self._fitted("lower", y))
        return item_sum(y * corner.nan_to_num(posinf=0, neginf=0)) + indicator(
            y.abs() * corner.isinf(), y
        )

    def conjugate_prox(self, v: Tensor, step: Scalar) -> Tensor:
        lower, upper = self._fitted("lower", v), self._fitted("upper", v)
        return v - v.clamp(step * lower, step * upper)


class NonNegative(Box):
    """The constraint x ≥ 0. With `g=NonNegative()` and `G=Linear(b)`, it states Ax ≤ b."""

    def __init__(self) -> None:
        super().__init__(lower=0.0)
