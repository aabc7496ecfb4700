"""One level of the periodic wavelet transform along one axis of even length."""

import math
from types import ModuleType

import torch
from torch import Tensor

from ppd_torch.operators._filters import combine, shifted, wavelet_filters


class FilterBank:
    """low[i] = Σₖ taps[k] x[2i + k + 1 - len(taps)/2], and likewise for high."""

    def __init__(self, wavelet: str) -> None:
        self.low, self.high = wavelet_filters(wavelet)

    def _phase(self, parity: int) -> tuple[tuple[float, ...], tuple[float, ...], list[int]]:
        """The taps that meet the even or the odd samples, and how far along each one meets them."""
        lag = len(self.low) // 2 - 1
        first = (lag + parity) % 2
        offsets = [(k - lag) // 2 for k in range(first, len(self.low), 2)]
        return self.low[first::2], self.high[first::2], offsets

    def analyse(self, x: Tensor, dim: int) -> tuple[Tensor, Tensor]:
        low_taps: list[float] = []
        high_taps: list[float] = []
        terms = []
        for parity, samples in enumerate(x.unflatten(dim, (-1, 2)).unbind(dim)):
            low, high, offsets = self._phase(parity)
            low_taps += low
            high_taps += high
            terms += shifted(samples, dim, offsets)
        return combine(low_taps, terms), combine(high_taps, terms)

    def synthesise(self, low: Tensor, high: Tensor, dim: int) -> Tensor:
        phases = []
        for parity in (0, 1):
            low_taps, high_taps, offsets = self._phase(parity)
            back = [-offset for offset in offsets]
            terms = shifted(low, dim, back) + shifted(high, dim, back)
            phases.append(combine(low_taps + high_taps, terms))
        return torch.stack(phases, dim).flatten(dim - 1, dim)


class PytorchWaveletsBank(FilterBank):
    """Filters with pytorch-wavelets. It is given our taps, because it rounds its own to float32."""

    def __init__(self, wavelet: str) -> None:
        super().__init__(wavelet)
        _lowlevel()

    def analyse(self, x: Tensor, dim: int) -> tuple[Tensor, Tensor]:
        if dim < -2:  # The package filters only along the last two axes.
            low, high = self.analyse(x.transpose(dim, -2), -2)
            return low.transpose(dim, -2), high.transpose(dim, -2)
        taps = x.new_tensor(self.low), x.new_tensor(self.high)
        both = _lowlevel().afb1d(self._planes(x, dim), *taps, mode="periodization", dim=dim)
        low, high = both.narrow(dim, 0, x.shape[dim] // 2).unbind(1)
        return _as_batch(low, x), _as_batch(high, x)

    def synthesise(self, low: Tensor, high: Tensor, dim: int) -> Tensor:
        if dim < -2:
            x = self.synthesise(low.transpose(dim, -2), high.transpose(dim, -2), -2)
            return x.transpose(dim, -2)
        taps = low.new_tensor(self.low), low.new_tensor(self.high)
        planes = self._planes(low, dim), self._planes(high, dim)
        x = _lowlevel().sfb1d(*planes, *taps, mode="periodization", dim=dim)
        return _as_batch(x.narrow(dim, 0, 2 * low.shape[dim]), low)

    def _planes(self, x: Tensor, dim: int) -> Tensor:
        if x.is_complex():
            raise TypeError('backend="pytorch_wavelets" takes real values; use backend="torch"')
        # The package wraps around only once, so short signals are repeated first.
        repeats = math.ceil(len(self.low) / x.shape[dim])
        return torch.cat([x.reshape(-1, 1, *x.shape[-2:])] * repeats, dim)


def _as_batch(planes: Tensor, like: Tensor) -> Tensor:
    return planes.reshape(*like.shape[:-2], *planes.shape[-2:])


def _lowlevel() -> ModuleType:
    try:
        from pytorch_wavelets.dwt import lowlevel
    except ImportError as error:
        raise ImportError(
            f'backend="pytorch_wavelets" is not available ({error}); '
            'run: pip install pytorch-wavelets "setuptools<81"'
        ) from error
    return lowlevel


BACKENDS = {"torch": FilterBank, "pytorch_wavelets": PytorchWaveletsBank}
