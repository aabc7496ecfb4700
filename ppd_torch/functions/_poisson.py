"""The likelihood of photon counts."""

from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.caching import hold
from ppd_torch.core.checks import non_negative_tensor
from ppd_torch.core.items import Scalar, item_sum, safe_divide
from ppd_torch.functions._base import Weighted, indicator


class Poisson(Weighted):
    """Σ weight (x - counts + counts log(counts / x)) for x ≥ 0, the Kullback-Leibler divergence.

    Its gradient is not Lipschitz. Use it as f, or as `g=Poisson(counts).conjugate()` for
    counts of Ax.

    Args:
        counts: Not negative, and shaped as x. They need not be whole numbers.
        weight: A number, (B,) for one per item, or a tensor such as a mask.

    Examples:
        >>> import torch
        >>> from ppd_torch.functions import Poisson
        >>> Poisson(torch.tensor([[0.0, 4.0]]))(torch.tensor([[1.0, 4.0]]))
        tensor([1.])
    """

    counts: Tensor
    is_elementwise = True

    def __init__(self, counts: Any, weight: Any = 1.0) -> None:
        super().__init__(weight)
        hold(self, "counts", non_negative_tensor(counts, "the counts"))

    def _weight(self, like: Tensor) -> Tensor:
        if like.is_complex():
            raise TypeError("Poisson takes real intensities, and this problem is complex")
        return super()._weight(like)

    def project_to_domain(self, v: Tensor) -> Tensor:
        return v.clamp(min=0)

    def value(self, x: Tensor) -> Tensor:
        weight, counts = self._weight(x), self._fitted("counts", x)
        logs = torch.xlogy(weight * counts, counts) - torch.xlogy(weight * counts, x.clamp(min=0))
        return item_sum(weight * (x - counts) + logs) + indicator(-x, x)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        pull = step * self._weight(v)
        return _positive_root(v - pull, pull * self._fitted("counts", v))

    def conjugate_value(self, y: Tensor) -> Tensor:
        weight, counts = self._weight(y), self._fitted("counts", y)
        room = (1 - safe_divide(y, weight)).clamp(min=0)
        return indicator(y - weight, y) - item_sum(torch.xlogy(weight * counts, room))

    def conjugate_prox(self, v: Tensor, step: Scalar) -> Tensor:
        weight = self._weight(v)
        return weight - _positive_root(weight - v, step * weight * self._fitted("counts", v))

    def argument_example(self) -> Tensor | None:
        return self.counts if self.counts.ndim else None


def _positive_root(b: Tensor, c: Tensor) -> Tensor:
    """The root of x² = bx + c that is not negative, computed without cancellation."""
    square = b**2 + 4 * c
    larger = (b.abs() + square.clamp(min=torch.finfo(b.dtype).tiny).sqrt() * (square > 0)) / 2
    return torch.where(b > 0, larger, safe_divide(c, larger))
