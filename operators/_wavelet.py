"""The orthogonal wavelet transform, on images and volumes of any size."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.checks import check_choice, check_count, check_input, check_ndim
from ppd_torch.operators._base import LinearOperator
from ppd_torch.operators._filter_banks import BACKENDS
from ppd_torch.operators._filters import merge_axes, split_axes


class WaveletTransform(LinearOperator):
    """The periodic wavelet transform W of the last `ndim` axes, with W*W = WW* = I.

    The coefficients fill one tensor of the input's shape, coarse band at the top left. Where
    all sides divide by 2**levels, that is `pywt.coeffs_to_array` of `pywt.wavedecn` in
    "periodization" mode. An odd side hands its last sample to the coarse band unchanged.

    Args:
        wavelet: "haar", or a member of PyWavelets' families "db", "sym" and "coif".
        levels: How often the coarse band is split.
        backend: "torch", or "pytorch_wavelets" to filter with that package.
        ndim: 2 for images, 3 for volumes.

    Examples:
        >>> import torch
        >>> from ppd_torch.operators import WaveletTransform
        >>> W, x = WaveletTransform("db4", levels=2), torch.rand(30, 45)
        >>> torch.allclose(W.adjoint(W(x)), x, atol=1e-5)
        True
    """

    orthonormal_rows = orthonormal_columns = True
    trailing_axes = 2

    def __init__(
        self, wavelet: str = "haar", levels: int = 3, backend: str = "torch", ndim: int = 2
    ) -> None:
        super().__init__()
        check_count(levels, "levels")
        check_choice(backend, BACKENDS, "backend")
        self.wavelet, self.levels, self.backend = wavelet, levels, backend
        self.trailing_axes = self.fourier_ndim = check_ndim(ndim)
        self._bank = BACKENDS[backend](wavelet)

    def extra_repr(self) -> str:
        return (
            f"{self.wavelet!r}, levels={self.levels}, backend={self.backend!r}, "
            f"ndim={self.trailing_axes}"
        )

    def forward(self, x: Tensor) -> Tensor:
        check_input(x, self.trailing_axes, self)
        details = []
        for _ in range(self.levels):
            x, *bands = split_axes(x, self.trailing_axes, self._split)
            details.append(bands)
        return assemble_bands(x, details)

    def adjoint(self, y: Tensor) -> Tensor:
        x, *details = self.bands(y)
        for bands in details:
            x = merge_axes([x, *bands], self._merge)
        return x

    def bands(self, coefficients: Tensor) -> list[Any]:
        """Views of the bands, listed as `pywt.wavedec2` lists them.

        The coarse band comes first, then (horizontal, vertical, diagonal) from coarse to fine.
        A level of a volume has seven details, which are high along Z, Y, ZY, X, ZX, YX and ZYX.
        """
        check_input(coefficients, self.trailing_axes, self)
        coarse, details = coefficients, []
        for _ in range(self.levels):
            coarse, *bands = split_axes(coarse, self.trailing_axes, _halves)
            details.append(tuple(bands))
        return [coarse, *reversed(details)]

    def to_pytorch_wavelets(self, coefficients: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The pair `(yl, yh)` that pytorch-wavelets gives in "periodization" mode."""
        if self.trailing_axes != 2:
            raise ValueError("pytorch-wavelets has no layout for volumes; use bands()")
        coarse, *details = self.bands(coefficients)
        if any(side % 2**self.levels for side in coefficients.shape[-2:]):
            raise ValueError(
                f"(yl, yh) needs sides that divide by {2**self.levels}, not "
                f"{tuple(coefficients.shape[-2:])}; use bands() on other sizes"
            )
        return coarse, [torch.stack(level, dim=-3) for level in reversed(details)]

    def from_pytorch_wavelets(self, yl: Tensor, yh: Sequence[Tensor]) -> Tensor:
        """The inverse of `to_pytorch_wavelets`."""
        sizes = [tuple(side << n for side in yl.shape[-2:]) for n in reversed(range(self.levels))]
        if [tuple(level.shape[-2:]) for level in yh] != sizes:
            raise ValueError(
                f'yh must hold bands of the sizes {sizes}; use mode="periodization", '
                f"J={self.levels} and sides that divide by {2**self.levels}"
            )
        return assemble_bands(yl, [level.unbind(-3) for level in yh])

    def _split(self, x: Tensor, dim: int) -> tuple[Tensor, Tensor]:
        size = x.shape[dim]
        if size == 1 or x.numel() == 0:
            return _halves(x, dim)
        if size % 2 == 0:
            return self._bank.analyse(x, dim)
        paired, last = x.split([size - 1, 1], dim)
        low, high = self._bank.analyse(paired, dim)
        return torch.cat([low, last], dim), high

    def _merge(self, low: Tensor, high: Tensor, dim: int) -> Tensor:
        if high.numel() == 0:
            return torch.cat([low, high], dim)
        if low.shape[dim] == high.shape[dim]:
            return self._bank.synthesise(low, high, dim)
        paired, last = low.split([high.shape[dim], 1], dim)
        return torch.cat([self._bank.synthesise(paired, high, dim), last], dim)

    def output_shape_for(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        return input_shape


def _halves(x: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    size = (x.shape[dim] + 1) // 2
    return x.narrow(dim, 0, size), x.narrow(dim, size, x.shape[dim] - size)


def assemble_bands(coarse: Tensor, details: Sequence[Sequence[Tensor]]) -> Tensor:
    """Lay the bands side by side in one tensor. `details` lists the levels, finest first."""
    for bands in reversed(details):
        coarse = merge_axes([coarse, *bands], lambda low, high, dim: torch.cat([low, high], dim))
    return coarse
