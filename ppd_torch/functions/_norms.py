"""Norms. The prox of the conjugate projects on a ball, and the prox removes that projection."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.items import Scalar, item_sum, safe_divide
from ppd_torch.functions._base import Weighted, indicator


class L1(Weighted):
    """Σ weight |x|.

    Args:
        weight: A number, (B,) for one per item, or a tensor that broadcasts against x.
    """

    is_elementwise = True

    def value(self, x: Tensor) -> Tensor:
        return item_sum(self._weight(x) * x.abs())

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        radius = step * self._weight(v)
        return v - v.clamp(-radius, radius)

    def conjugate_value(self, y: Tensor) -> Tensor:
        return indicator(y.abs() - self._weight(y), y)

    def conjugate_prox(self, v: Tensor, step: Scalar) -> Tensor:
        radius = self._weight(v)
        return v.clamp(-radius, radius)


class GroupL1(Weighted):
    """Σ weight ‖group‖₂, where a group holds the entries that differ only along `dim`.

    Args:
        weight: As for `L1`, and the same throughout a group.
        dim: An axis, or several; never the batch axis. After `Gradient`, the default gives
            isotropic total variation, and (1, 2) couples the channels of (B, C, H, W) too.
    """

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
        lengths = self._lengths(v)
        radius = scale * self._weight(lengths)
        return v * safe_divide(radius, torch.maximum(lengths, radius))

    def _lengths(self, x: Tensor) -> Tensor:
        if not self.dim or not all(0 < abs(dim) < x.ndim for dim in self.dim):
            raise ValueError(f"GroupL1 needs axes of {tuple(x.shape)} after the first: {self.dim}")
        squares = (x * x).sum(self.dim, keepdim=True)
        # The root has no slope at zero.
        return squares.clamp(min=torch.finfo(x.dtype).tiny).sqrt() * (squares > 0)
