"""The back end for CUDA, on Triton: tables on the device, and the launches of each pass."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import triton
from torch import Tensor

from ppd_torch.backends._fourier import RealFourier
from ppd_torch.backends._interfaces import Backend, Rules, WaveletRule
from ppd_torch.backends._tables import Balls, Bands, FilterTable, Misfit, quadrature_pair
from ppd_torch.backends.cuda import _photons as photons
from ppd_torch.backends.cuda import _split as split
from ppd_torch.backends.cuda import _wavelet as wavelet
from ppd_torch.backends.cuda._compile import BLOCK, launch
from ppd_torch.backends.cuda._graphs import Replay

_MOST_TAPS = 25


def _upload(table: np.ndarray, like: Tensor) -> Tensor:
    dtype = like.dtype if table.dtype.kind == "f" else torch.int32
    host = torch.tensor(np.ascontiguousarray(table), dtype=dtype, device="cpu")
    return host.to(like.device, non_blocking=True)


class WaveletPass:
    """See `ppd_torch.backends._interfaces.WaveletPass`."""

    def __init__(
        self, like: Tensor, low: Sequence[float], levels: int, bounds: Tensor, gram: Bands | None
    ) -> None:
        like = like.flatten(0, -3)
        self.taps, self.bounds = _upload(quadrature_pair(low), like), bounds
        self.gram = None if gram is None else [_upload(band, like) for band in gram]
        self.bands, self.between = torch.empty_like(like), torch.empty_like(like)
        self.corners = [[-(-side >> n) for side in like.shape[1:]] for n in range(levels)]
        self.rules = like.new_empty(len(like), len(WaveletRule._fields))
        self.gradient_rule = _upload(np.array([WaveletRule(out_s=1.0)]), like)
        self.replay = Replay(like.device)

    def __call__(
        self, out: Tensor, x: Tensor, y: Tensor, shift: Tensor, rules: Rules, gram: bool
    ) -> None:
        def launches() -> None:
            self._mix(out, x, shift, self.rules, gram)
            self._descend(y)
            self._ascend(out)

        out, x, y, shift = (tensor.view_as(self.bands) for tensor in (out, x, y, shift))
        if not isinstance(rules, Tensor):
            rules = torch.tensor(rules, dtype=x.dtype, device="cpu")
        self.rules.copy_(rules, non_blocking=True)  # A graph reads from fixed addresses.
        with torch.cuda.device_of(x):
            self.replay((gram, *(tensor.data_ptr() for tensor in (out, x, y, shift))), launches)

    def repeat(
        self, out: Tensor, x: Tensor, y: Tensor, shift: Tensor, rules: Sequence[WaveletRule]
    ) -> None:
        for rule in rules:
            self(out, x, y, shift, rule, gram=True)
            out, x = x, out

    def gradient(self, out: Tensor, x: Tensor, shift: Tensor) -> None:
        self._mix(out, x.view_as(self.bands), shift, self.gradient_rule, gram=True)

    def _mix(self, out: Tensor, x: Tensor, shift: Tensor, rules: Tensor, gram: bool) -> None:
        size, rows, taps = x.shape[1:], x, 0
        if gram and self.gram is not None:
            (columns, rows), taps = self.gram, self.gram[1].shape[2]
            table = columns, len(columns), *size, columns.shape[2]
            launch(wavelet.gram_columns, x.shape, self.between, x, *table)
        data = self.bands, out, x, self.between, shift
        launch(wavelet.gram_rows, x.shape, *data, rows, len(rows), rules, len(rules), *size, taps)

    def _descend(self, y: Tensor) -> None:
        bands, between, length = self.bands, self.between, self.taps.shape[1]
        dual = y, self.bounds, *self.bounds.shape[:2], self.rules, len(self.rules)
        for n, corner in enumerate(self.corners, start=1):
            shape, level = (len(y), *corner), (self.taps, *corner, *y.shape[1:])
            launch(wavelet.filter_columns, shape, between, bands, *level, 0, length)
            is_last = int(n == len(self.corners))
            launch(wavelet.analyse_rows, shape, bands, between, *dual, *level, is_last, length)

    def _ascend(self, out: Tensor) -> None:
        bands, between, length = self.bands, self.between, self.taps.shape[1]
        for n, corner in reversed(list(enumerate(self.corners))):
            shape, level = (len(out), *corner), (self.taps, *corner, *out.shape[1:])
            launch(wavelet.filter_columns, shape, between, bands, *level, 1, length)
            target = bands if n else out
            launch(wavelet.synthesise_rows, shape, target, between, *level, int(n == 0), length)


class SplitPass:
    """See `ppd_torch.backends._interfaces.SplitPass`."""

    def __init__(
        self,
        like: Tensor,
        bank: FilterTable,
        prox: Balls | Misfit,
        delta: Tensor,
        relaxation: float,
    ) -> None:
        self.bands, size = bank.taps.shape[1], like.shape[2:]
        self.u = like.new_empty(*like.shape[:2], self.bands, *size)
        band, down, along = np.nonzero(bank.taps.any(0))
        shifts = np.stack([down - bank.top, along - bank.left], axis=1)
        values = _upload(bank.taps[:, band, down, along], like)
        starts = _upload(np.searchsorted(band, np.arange(self.bands + 1)), like)
        rules = torch.stack([torch.full_like(delta, relaxation), -1 / delta], dim=1)
        self.forward, self.adjoint = (
            (values, len(values), _upload(sign * shifts % size, like), starts, rules)
            for sign in (1, -1)
        )
        self.prox: tuple[Any, ...]
        if isinstance(prox, Balls):
            self.group = self.bands // prox.radii.shape[1]
            self.prox = prox.radii, None, None, None, None, 0, 0, *size
        else:
            # A stand-in that is never read replaces an absent table, which saves a compilation.
            mask = prox.target if prox.mask is None else prox.mask
            clipped = (prox.target if prox.clipped is None else prox.clipped).view(torch.uint8)
            tables = prox.gains, prox.target, mask, clipped, prox.basis
            flags = int(prox.mask is not None), int(prox.clipped is not None)
            self.group, self.prox = 1, (*tables, *flags, *prox.target.shape[2:])
        self.channels = triton.next_power_of_2(like.shape[1])
        self.block = max(BLOCK // self.channels, 16)

    def advance(self, x: Tensor, start: bool, out: Tensor | None, add: bool) -> None:
        self._update(self.u, x, split.ADVANCE.value, start)
        if out is not None:
            shape = x.shape[:2].numel(), *x.shape[2:]
            sizes = *x.shape[1:], int(add), self.bands
            launch(split.adjoint, shape, out, self.u, *self.adjoint, *sizes)

    def measure(self, x: Tensor, start: bool) -> Tensor:
        sums = x.new_empty(len(x), triton.cdiv(x.shape[2:].numel(), self.block), 3)
        return self._update(sums, x, split.MEASURE.value, start).sum(1)

    def dual(self, x: Tensor, start: bool) -> Tensor:
        return self._update(torch.empty_like(self.u), x, split.REPORT.value, start)

    def _update(self, out: Tensor, x: Tensor, task: int, start: bool) -> Tensor:
        data = out, self.u, x, *self.forward, *self.prox, *x.shape[1:]
        constants = task, int(start), self.bands, self.group, self.channels
        launch(split.update, (len(x), *x.shape[2:]), *data, *constants, block=self.block)
        return out


class PhotonPasses:
    """See `ppd_torch.backends._interfaces.PhotonPasses`."""

    def __init__(self, like: Tensor, strides: Sequence[int], limits: Sequence[float]) -> None:
        self.strides = _upload(np.array(strides), like)
        self.numbers = _upload(np.array([0.0, *limits]), like)

    def slope(self, light: Tensor, excess: Tensor, background: Tensor, ceiling: Tensor) -> None:
        count = light.numel()
        launch(photons.slope, (1, 1, count), light, excess, background, ceiling, count)

    def update(
        self,
        ahead: Tensor,
        x: Tensor,
        y: Tensor,
        gradient: Tensor,
        curvature: Tensor,
        weights: Tensor | None,
        momentum: float,
    ) -> None:
        self.numbers[:1].fill_(momentum)  # Triton would round a plain argument to float32.
        samples, axes = x.shape[2:].numel(), 0 if weights is None else len(self.strides)
        data = ahead, x, y, gradient, curvature, y if weights is None else weights
        shape = x.shape[:2].numel(), 1, samples
        launch(photons.update, shape, *data, self.strides, self.numbers, samples, axes)


def _is_cheap(bank: FilterTable) -> bool:
    return int(np.count_nonzero(bank.taps.any(0))) <= _MOST_TAPS


BACKEND = Backend(WaveletPass, SplitPass, PhotonPasses, RealFourier, _is_cheap, is_proven=False)
