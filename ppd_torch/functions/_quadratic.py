"""The simplest smooth functions."""

from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.caching import hold
from ppd_torch.core.checks import data_tensor
from ppd_torch.core.items import Scalar, dot, is_uniform, item_maxima, safe_divide
from ppd_torch.functions._base import Bounds, Function, Weighted, indicator


class SquaredNorm(Weighted):
    """Σ weight |x|² / 2.

    Args:
        weight: A number, (B,) for one per item, or a tensor that broadcasts against x.

    Examples:
        >>> import torch
        >>> from ppd_torch.functions import SquaredNorm
        >>> SquaredNorm(2.0)(torch.tensor([[3.0, 4.0]]))
        tensor([25.])
    """

    is_quadratic = is_elementwise = True

    def value(self, x: Tensor) -> Tensor:
        return dot(x, self._weight(x) * x) / 2

    def gradient(self, x: Tensor) -> Tensor:
        return self._weight(x) * x

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return v / (1 + step * self._weight(v))

    def conjugate_value(self, y: Tensor) -> Tensor:
        weight = self._weight(y)
        return dot(y, safe_divide(y, weight)) / 2 + indicator(y.abs() * (weight == 0), y)

    def lipschitz_constants(self, like: Tensor) -> Tensor:
        return item_maxima(self._weight(like), like)

    def hessian_product(self, v: Tensor) -> Tensor:
        return self.gradient(v)

    def hessian_matrices(self, like: Tensor) -> Tensor:
        return self._weight(like).expand_as(like).flatten(1).diag_embed()

    def hessian_spectrum(self, like: Tensor) -> Tensor | None:
        weight = self._weight(like)
        return weight if is_uniform(weight, like) else None


class Affine(Function):
    """A function without curvature, whose prox is a gradient step."""

    is_quadratic = is_affine = is_elementwise = True

    def value(self, x: Tensor) -> Tensor:
        return dot(self.gradient(x), x)

    def conjugate_value(self, y: Tensor) -> Tensor:
        return indicator((y - self.gradient(y)).abs(), y)

    def conjugate_prox(self, v: Tensor, step: Scalar) -> Tensor:
        return self.gradient(v)

    def conjugate_indicator_bounds(self, like: Tensor) -> Bounds:
        return self.gradient(like), self.gradient(like)

    def lipschitz_constants(self, like: Tensor) -> Tensor:
        return like.real.new_zeros(like.shape[0])

    def hessian_product(self, v: Tensor) -> Tensor:
        return torch.zeros_like(v)

    def hessian_matrices(self, like: Tensor) -> Tensor:
        return like.new_zeros(())

    def hessian_spectrum(self, like: Tensor) -> Tensor:
        return like.real.new_zeros(())


class Linear(Affine):
    """⟨slope, x⟩. With `G=Linear(b)` and no g, a problem has the constraint Ax = b.

    Args:
        slope: Shaped as x, with or without the batch axis.

    Examples:
        >>> import torch
        >>> from ppd_torch.functions import Linear
        >>> Linear(torch.tensor([[1.0, 2.0]]))(torch.tensor([[3.0, 4.0]]))
        tensor([11.])
    """

    slope: Tensor

    def __init__(self, slope: Any) -> None:
        super().__init__()
        hold(self, "slope", data_tensor(slope, "the slope"))

    def gradient(self, x: Tensor) -> Tensor:
        return self._fitted("slope", x).expand_as(x)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return v - step * self._fitted("slope", v)

    def argument_example(self) -> Tensor | None:
        return self.slope if self.slope.ndim else None


class Zero(Affine):
    """A term that a problem leaves out."""

    is_zero = is_bounded_below = True

    def indicator_bounds(self, like: Tensor) -> Bounds:
        infinity = like.new_tensor(torch.inf).expand_as(like)
        return -infinity, infinity

    def gradient(self, x: Tensor) -> Tensor:
        return x.new_zeros(()).expand_as(x)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return v
