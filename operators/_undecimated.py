"""The shift-invariant wavelet frame."""

import math

import torch
from torch import Tensor

from ppd_torch.core.checks import check_count, check_input
from ppd_torch.operators._base import LinearOperator
from ppd_torch.operators._filters import combine, shifted, wavelet_filters


class UndecimatedWavelet(LinearOperator):
    """The periodic wavelet transform without subsampling: a tight frame, with W*W = I.

    Maps (..., H, W) to (..., 3 * levels + 1, H, W). Each level, finest first, gives its
    horizontal, vertical and diagonal details, and the coarse band comes last. Along an axis,
    level j = 0, 1, ... of Haar computes (x[i] ± x[i + 2**j]) / 2.

    Args:
        wavelet: Any name that `WaveletTransform` takes.
        levels: How often the coarse band is split.
    """

    orthonormal_columns = True
    trailing_axes = 2

    def __init__(self, wavelet: str = "haar", levels: int = 2) -> None:
        super().__init__()
        check_count(levels, "levels")
        self.wavelet, self.levels = wavelet, levels
        low, high = wavelet_filters(wavelet)
        self._low = [tap / math.sqrt(2) for tap in low]
        self._high = [tap / math.sqrt(2) for tap in high]

    def extra_repr(self) -> str:
        return f"{self.wavelet!r}, levels={self.levels}"

    def forward(self, x: Tensor) -> Tensor:
        check_input(x, 2, self)
        details = []
        for level in range(self.levels):
            low, high = self._split(x, -2, level)
            x, vertical = self._split(low, -1, level)
            horizontal, diagonal = self._split(high, -1, level)
            details += [horizontal, vertical, diagonal]
        return torch.stack([*details, x], dim=-3)

    def adjoint(self, y: Tensor) -> Tensor:
        check_input(y, 3, self)
        if y.shape[-3] != 3 * self.levels + 1:
            raise ValueError(f"expected (..., {3 * self.levels + 1}, H, W), not {tuple(y.shape)}")
        *details, x = y.unbind(-3)
        for level in reversed(range(self.levels)):
            horizontal, vertical, diagonal = details[3 * level : 3 * level + 3]
            low = self._merge(x, vertical, -1, level)
            high = self._merge(horizontal, diagonal, -1, level)
            x = self._merge(low, high, -2, level)
        return x

    def _offsets(self, level: int, size: int) -> list[int]:
        taps = len(self._low)
        offsets = [(k + 1 - taps // 2) * 2**level for k in range(taps)]
        return [offset % size if abs(offset) > size else offset for offset in offsets]

    def _split(self, x: Tensor, dim: int, level: int) -> tuple[Tensor, Tensor]:
        terms = shifted(x, dim, self._offsets(level, x.shape[dim]))
        return combine(self._low, terms), combine(self._high, terms)

    def _merge(self, low: Tensor, high: Tensor, dim: int, level: int) -> Tensor:
        back = [-offset for offset in self._offsets(level, low.shape[dim])]
        return combine(self._low + self._high, shifted(low, dim, back) + shifted(high, dim, back))

    def output_shape_for(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        return *input_shape[:-2], 3 * self.levels + 1, *input_shape[-2:]
