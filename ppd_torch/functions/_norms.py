"""Norms. A norm's conjugate has a projection on a ball as its prox; its own prox is the rest."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.caching import hold
from ppd_torch.core.checks import check_positive, real_tensor
from ppd_torch.core.items import Scalar, item_maxima, item_sum, safe_divide, squared_modulus
from ppd_torch.functions._base import Bounds, Weighted, indicator


class L1(Weighted):
    """Σ weight |x|, where |x| is the modulus if x is complex.

    Args:
        weight: A number, (B,) for one per item, or a tensor that broadcasts against x.

    Examples:
        >>> import torch
        >>> from ppd_torch.functions import L1
        >>> L1(0.5).prox(torch.tensor([[2.0, 0.2]]), 1.0)
        tensor([[1.5000, 0.0000]])
    """

    is_elementwise = is_finite_everywhere = True

    def value(self, x: Tensor) -> Tensor:
        return item_sum(self._weight(x) * x.abs())

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return v - clip_modulus(v, step * self._weight(v))

    def conjugate_value(self, y: Tensor) -> Tensor:
        return indicator(y.abs() - self._weight(y), y)

    def conjugate_prox(self, v: Tensor, step: Scalar) -> Tensor:
        return clip_modulus(v, self._weight(v))

    def conjugate_indicator_bounds(self, like: Tensor) -> Bounds:
        radius = self._weight(like).expand_as(like)
        return -radius, radius


class Huber(Weighted):
    """Σ weight h(x), where h is x² / 2 up to |x| = threshold and then goes on in a straight line.

    It is smooth and has a prox, so it can be any term. `Huber(t).shifted(b)` is a data term that
    outliers disturb less than they do least squares.

    Args:
        threshold: A number above zero.
        weight: As for `L1`.

    Examples:
        >>> import torch
        >>> from ppd_torch.functions import Huber
        >>> Huber(1.0)(torch.tensor([[0.5], [3.0]]))
        tensor([0.1250, 2.5000])
    """

    threshold: Tensor
    is_elementwise = is_smooth = True

    def __init__(self, threshold: Any = 1.0, weight: Any = 1.0) -> None:
        super().__init__(weight)
        hold(self, "threshold", real_tensor(threshold, "the threshold"))
        check_positive(self.threshold, "the threshold")

    def value(self, x: Tensor) -> Tensor:
        inner = torch.minimum(x.abs(), self._fitted("threshold", x))
        return item_sum(self._weight(x) * inner * (x.abs() - inner / 2))

    def gradient(self, x: Tensor) -> Tensor:
        return self._weight(x) * clip_modulus(x, self._fitted("threshold", x))

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return v - step * self.gradient(v / (1 + step * self._weight(v)))

    def conjugate_value(self, y: Tensor) -> Tensor:
        weight = self._weight(y)
        excess = y.abs() - weight * self._fitted("threshold", y)
        return item_sum(safe_divide(squared_modulus(y), weight)) / 2 + indicator(excess, y)

    def conjugate_prox(self, v: Tensor, step: Scalar) -> Tensor:
        return self.gradient(v / (self._weight(v) + step))

    def lipschitz_constants(self, like: Tensor) -> Tensor:
        return item_maxima(self._weight(like), like)


class GroupL1(Weighted):
    """Σ weight ‖group‖₂, where a group holds the entries that differ only along `dim`.

    Args:
        weight: As for `L1`, and the same throughout a group.
        dim: An axis, or several; never the batch axis. After `Gradient`, the default gives
            isotropic total variation, and (1, 2) couples the channels of (B, C, H, W) too.
            After `Gradient(ndim=3)`, the directions are on axis -4.

    Examples:
        >>> import torch
        >>> from ppd_torch.functions import GroupL1
        >>> GroupL1(dim=1)(torch.tensor([[3.0, 4.0]]))
        tensor([5.])
    """

    is_finite_everywhere = True

    def __init__(self, weight: Any = 1.0, dim: int | Sequence[int] = -3) -> None:
        super().__init__(weight)
        self.dim = (dim,) if isinstance(dim, int) else tuple(dim)

    def extra_repr(self) -> str:
        return f"dim={self.dim}"

    def value(self, x: Tensor) -> Tensor:
        lengths = self._lengths(x)
        return item_sum(self._weight(lengths) * lengths)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return v - self._within(v, step)

    def conjugate_value(self, y: Tensor) -> Tensor:
        lengths = self._lengths(y)
        return indicator(lengths - self._weight(lengths), lengths)

    def conjugate_prox(self, v: Tensor, step: Scalar) -> Tensor:
        return self._within(v, 1.0)

    def _within(self, v: Tensor, scale: Scalar) -> Tensor:
        """Shorten each group to a length of at most `scale` times its weight."""
        lengths = self._positive_lengths(self._squares(v))
        radius = scale * self._weight(lengths)
        return v * (radius / torch.maximum(lengths, radius))

    def _lengths(self, x: Tensor) -> Tensor:
        squares = self._squares(x)
        return self._positive_lengths(squares) * (squares > 0)

    def _squares(self, x: Tensor) -> Tensor:
        if not self.dim or not all(0 < abs(dim) < x.ndim for dim in self.dim):
            raise ValueError(f"GroupL1 needs axes of {tuple(x.shape)} after the first: {self.dim}")
        return squared_modulus(x).sum(self.dim, keepdim=True)

    @staticmethod
    def _positive_lengths(squares: Tensor) -> Tensor:
        # The square root has an infinite slope at zero, which would make gradients NaN.
        return squares.clamp(min=torch.finfo(squares.dtype).tiny).sqrt()


def clip_modulus(v: Tensor, radius: Tensor) -> Tensor:
    """Limit the size of each entry, and keep its sign or phase."""
    if v.is_complex():
        return v * safe_divide(radius, torch.maximum(v.abs(), radius))
    return v.clamp(-radius, radius)
