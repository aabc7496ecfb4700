"""Indicator functions: zero on a set and infinite outside it. Their prox is a projection."""

import math
from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.caching import hold
from ppd_torch.core.checks import non_negative_tensor, real_tensor
from ppd_torch.core.items import Scalar, flat, item_norm, item_sum, per_item, safe_divide
from ppd_torch.core.torch_internals import is_readable
from ppd_torch.functions._base import Bounds, Function, indicator
from ppd_torch.functions._norms import clip_modulus


class Box(Function):
    """The constraint lower ≤ x ≤ upper. A complex x must also be real.

    Args:
        lower, upper: Numbers, or tensors that broadcast against x. They may be infinite.

    Examples:
        >>> import torch
        >>> from ppd_torch.functions import Box
        >>> Box(0.0, 1.0).prox(torch.tensor([[-2.0, 0.5, 3.0]]), 1.0)
        tensor([[0.0000, 0.5000, 1.0000]])
    """

    lower: Tensor
    upper: Tensor
    is_elementwise = is_bounded_below = True

    def __init__(self, lower: Any = -math.inf, upper: Any = math.inf) -> None:
        super().__init__()
        hold(self, "lower", real_tensor(lower, "the lower bound", infinite=True))
        hold(self, "upper", real_tensor(upper, "the upper bound", infinite=True))
        if is_readable(self.lower) and is_readable(self.upper) and (self.lower > self.upper).any():
            raise ValueError("the box is empty: a lower bound lies above its upper bound")

    def value(self, x: Tensor) -> Tensor:
        return indicator((x - self.prox(x, 1.0)).abs(), x)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return v.real.clamp(self._fitted("lower", v), self._fitted("upper", v)).to(v)

    def conjugate_value(self, y: Tensor) -> Tensor:
        y = y.real
        corner = torch.where(y > 0, self._fitted("upper", y), self._fitted("lower", y))
        return item_sum(y * corner.nan_to_num(posinf=0, neginf=0)) + indicator(
            y.abs() * corner.isinf(), y
        )

    def conjugate_prox(self, v: Tensor, step: Scalar) -> Tensor:
        lower, upper = self._fitted("lower", v), self._fitted("upper", v)
        return v - v.real.clamp(step * lower, step * upper)

    def indicator_bounds(self, like: Tensor) -> Bounds:
        lower, upper = self._fitted("lower", like), self._fitted("upper", like)
        return lower.expand_as(like), upper.expand_as(like)

    def conjugate_indicator_bounds(self, like: Tensor) -> Bounds | None:
        """The conjugate is an indicator too if the box is a cone, and then of the polar cone."""
        lower, upper = self.indicator_bounds(like)
        if not is_readable(lower) or any(b.nan_to_num(0, 0, 0).any() for b in (lower, upper)):
            return None
        zero = torch.zeros_like(lower)
        return zero.masked_fill(lower == 0, -math.inf), zero.masked_fill(upper == 0, math.inf)


class NonNegative(Box):
    """The constraint x ≥ 0. With `g=NonNegative()` and `G=Linear(b)`, it states Ax ≤ b.

    Examples:
        >>> import torch
        >>> from ppd_torch.functions import NonNegative
        >>> NonNegative().prox(torch.tensor([[-2.0, 3.0]]), 1.0)
        tensor([[0., 3.]])
    """

    def __init__(self) -> None:
        super().__init__(lower=0.0)


class NormBall(Function):
    """The constraint ‖x‖ ≤ radius on each whole item.

    `NormBall(r).shifted(b)` has the centre b. The conjugate of a ball is `radius` times the dual
    norm, so `NormBall(w).conjugate()` is w ‖x‖₂, and `NormBall(w, 1).conjugate()` is w max |x|.

    Args:
        radius: A number, or (B,) for one per item.
        order: Which norm: 1, 2 or `math.inf`.

    Examples:
        >>> import torch
        >>> from ppd_torch.functions import NormBall
        >>> NormBall(1.0).prox(torch.tensor([[3.0, 4.0]]), 1.0)
        tensor([[0.6000, 0.8000]])
    """

    radius: Tensor
    is_bounded_below = True

    def __init__(self, radius: Any = 1.0, order: float = 2) -> None:
        super().__init__()
        if order not in _DUAL_ORDERS:
            raise ValueError(f"order must be 1, 2 or math.inf, not {order!r}")
        hold(self, "radius", non_negative_tensor(radius, "the radius"))
        if self.radius.ndim > 1:
            raise ValueError(f"give one radius, or one per item, not {tuple(self.radius.shape)}")
        self.order, self.is_elementwise = order, order == math.inf

    def extra_repr(self) -> str:
        return f"order={self.order}"

    def value(self, x: Tensor) -> Tensor:
        norm = torch.linalg.vector_norm(flat(x), self.order, dim=1)
        return indicator(norm - self._fitted("radius", norm), norm)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        radius = self._fitted("radius", v)
        if self.order == 2:
            return v * safe_divide(radius, torch.maximum(per_item(item_norm(v), v), radius))
        if self.order == math.inf:
            return clip_modulus(v, radius)
        # Soft thresholding, by the amount that leaves the k largest entries summing to the radius.
        sums = flat(v.abs()).sort(descending=True).values.cumsum(1)
        counts = torch.arange(1, sums.shape[1] + 1, device=v.device)
        threshold = ((sums - radius.reshape(-1, 1)) / counts).amax(1).clamp(min=0)
        return v - clip_modulus(v, per_item(threshold, v))

    def conjugate_value(self, y: Tensor) -> Tensor:
        norm = torch.linalg.vector_norm(flat(y), _DUAL_ORDERS[self.order], dim=1)
        return self._fitted("radius", norm) * norm

    def indicator_bounds(self, like: Tensor) -> Bounds | None:
        radius = self._fitted("radius", like).expand_as(like)
        return (-radius, radius) if self.is_elementwise else None


_DUAL_ORDERS = {1: math.inf, 2: 2, math.inf: 1}
