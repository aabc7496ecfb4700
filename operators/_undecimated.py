"""The shift-invariant wavelet frame."""

import math
from functools import partial

import torch
from torch import Tensor

from ppd_torch.core.checks import check_count, check_input, check_ndim
from ppd_torch.operators._base import LinearOperator
from ppd_torch.operators._filters import combine, merge_axes, shifted, split_axes, wavelet_filters


class UndecimatedWavelet(LinearOperator):
    """The periodic wavelet transform without subsampling: a tight frame, with W*W = I.

    Maps (..., H, W) to (..., 3 * levels + 1, H, W). Each level, finest first, gives its
    horizontal, vertical and diagonal details, and the coarse band comes last. Along an axis,
    level j = 0, 1, ... of Haar computes (x[i] ± x[i + 2**j]) / 2. A volume has 7 details a level,
    in the order of `WaveletTransform.bands`.

    Args:
        wavelet: Any name that `WaveletTransform` takes.
        levels: How often the coarse band is split.
        ndim: 2 for images, 3 for volumes.

    Examples:
        >>> import torch
        >>> from ppd_torch.operators import UndecimatedWavelet
        >>> UndecimatedWavelet("haar", levels=2)(torch.rand(16, 16)).shape
        torch.Size([7, 16, 16])
    """

    orthonormal_columns = True
    trailing_axes = 2

    def __init__(self, wavelet: str = "haar", levels: int = 2, ndim: int = 2) -> None:
        super().__init__()
        check_count(levels, "levels")
        self.wavelet, self.levels = wavelet, levels
        self.trailing_axes = self.fourier_ndim = check_ndim(ndim)
        low, high = wavelet_filters(wavelet)
        self._low = [tap / math.sqrt(2) for tap in low]
        self._high = [tap / math.sqrt(2) for tap in high]

    def extra_repr(self) -> str:
        return f"{self.wavelet!r}, levels={self.levels}, ndim={self.trailing_axes}"

    def forward(self, x: Tensor) -> Tensor:
        ndim = self.trailing_axes
        check_input(x, ndim, self)
        details = []
        for level in range(self.levels):
            x, *bands = split_axes(x, ndim, partial(self._split, level=level))
            details += bands
        return torch.stack([*details, x], dim=-ndim - 1)

    def adjoint(self, y: Tensor) -> Tensor:
        ndim, count = self.trailing_axes, 2**self.trailing_axes - 1
        check_input(y, ndim + 1, self)
        if y.shape[-ndim - 1] != count * self.levels + 1:
            sides = ", ".join("ZHW"[-ndim:])
            raise ValueError(
                f"expected (..., {count * self.levels + 1}, {sides}), not {tuple(y.shape)}"
            )
        *details, x = y.unbind(-ndim - 1)
        for level in reversed(range(self.levels)):
            bands = details[count * level : count * (level + 1)]
            x = merge_axes([x, *bands], partial(self._merge, level=level))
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
        ndim = self.trailing_axes
        return *input_shape[:-ndim], (2**ndim - 1) * self.levels + 1, *input_shape[-ndim:]
