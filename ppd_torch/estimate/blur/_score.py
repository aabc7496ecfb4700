"""The local score: how well any kernel explains any small window of a picture.

A network reads the power spectrum of a window once, and answers with a weight for each entry of
a kernel's signature. The product of the two is the log likelihood of that kernel, up to a
constant, so one matrix product scores any number of kernels of any shape. Both sides hold only
the modulus of a spectrum, so a kernel and its half turn score alike.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.fft import fft2, fftfreq, fftshift, irfft2, rfft2
from torch.nn.functional import avg_pool2d, interpolate, softplus

from ppd_torch.estimate.blur._canvas import squared_modulus
from ppd_torch.estimate.blur._network import with_weights
from ppd_torch.operators import transfer_function

WEIGHTS = Path(__file__).with_name("score.pt")
FORMAT = 2
WINDOW = 73  # pixels, between which lie 72 differences
_SIDE, _HALF, _COARSE = 72, 36, 4
_NOTCH_FLOOR = 0.002
_TREND_LAGS = 2.0
_CLEAR_BAND = 0.3  # cycles per pixel, above which noise fills the notches
_FINE, _MIDDLE, _WIDE, _WHOLE = 8, 16, 32, 96  # channels


def periodograms(windows: Tensor) -> Tensor:
    """Three log spectra of the gradients of (N, 73, 73) windows within [0, 1], as (N, 3, 72, 36).

    They are of the stored values, of the light that these stand for, and of gradients that are
    compressed so that one strong edge does not hide the rest.
    """
    values = torch.stack([windows, windows.square()], 1)
    # Differences along the diagonals share a centre, so one complex transform serves both.
    down, up = (
        values[..., 1:, 1:] - values[..., :-1, :-1],
        values[..., 1:, :-1] - values[..., :-1, 1:],
    )
    energy = down[:, :1].square() + up[:, :1].square()
    typical = energy.mean((2, 3), keepdim=True) + 1e-10
    compression = (0.2 + energy / typical).rsqrt()
    down, up = (torch.cat([own, own[:, :1] * compression], 1) for own in (down, up))
    taper = _taper(windows)
    taper = taper[:, None] * taper
    spectra = fft2(torch.complex(down * taper, up * taper))[..., :_HALF]
    return fftshift((squared_modulus(spectra) / _HALF**2 + 1e-8).log(), -2)


def signatures(kernels: Sequence[Tensor]) -> Tensor:
    """What the score needs to know of each (h, w) kernel, as rows.

    That is the log of the power that it lets through, as a smooth trend and the ripples about it.
    """
    grid = 2 * _SIDE, 2 * _SIDE  # The lags of a kernel as wide as the window do not wrap.
    passed = torch.stack([squared_modulus(transfer_function(own, grid)) for own in kernels])
    # The taper of a window smooths its spectrum, which weights the lags by its autocorrelation.
    overlap = torch.fft.irfft(squared_modulus(torch.fft.rfft(_taper(passed), grid[0]))) / _HALF
    passed = rfft2(irfft2(passed) * (overlap[:, None] * overlap)).real[:, ::2, ::2]
    logs = (passed.relu() + _NOTCH_FLOOR).log()
    bell = torch.exp(
        -0.5 * (fftfreq(_SIDE, 1 / _SIDE).to(logs) / _TREND_LAGS).square().clamp(max=40)
    )
    trend = rfft2(irfft2(logs) * (bell[:, None] * bell)).real
    ripples, trend = (fftshift(own[..., :_HALF], 1) for own in (logs - trend, trend))
    trend = avg_pool2d(trend, _COARSE) / 3
    parts = ripples, -ripples.square(), trend, -trend.square()
    return torch.cat([part.flatten(1) for part in parts], 1)


def notch_depth(windows: Tensor, signatures: Tensor) -> float:
    """How deep the notches of a kernel are in its window, as a share of what they should be.

    It is the slope of one regression over all (N, 73, 73) windows, each with its own signature.
    """
    ripples = signatures[:, : _SIDE * _HALF].view(-1, _SIDE, _HALF).to(windows)
    frequency = _frequency(windows)
    weight = (frequency < _CLEAR_BAND) / (frequency + 0.03)
    logs = periodograms(windows)[:, 0]
    logs = logs - (logs * weight).sum((1, 2), keepdim=True) / weight.sum()
    seen, expected = (
        float((weight * ripples * own).mean() / weight.mean()) for own in (logs, ripples)
    )
    return seen / (expected + 1e-12)


class ScoreNetwork(nn.Module):
    """Turns (N, 73, 73) windows into rows whose product with a signature is a log likelihood.

    Each row has one more entry: the log odds that the blur acted on light, before a tone curve.
    """

    def __init__(self) -> None:
        super().__init__()
        self.fine = nn.Conv2d(5, _FINE, 3, padding=1)
        self.down = nn.Sequential(
            nn.Conv2d(_FINE, _MIDDLE, 2, stride=2),
            nn.ReLU(),
            nn.Conv2d(_MIDDLE, _WIDE, 4, stride=2, padding=1),
        )
        self.coarse = nn.ModuleList(nn.Conv2d(_WIDE, _WIDE, 3, padding=1) for _ in range(2))
        cells = _SIDE * _HALF // _COARSE**2
        self.gather = nn.Conv2d(_WIDE, 8, 3, stride=3)
        self.whole = nn.Sequential(
            nn.Linear(8 * cells // 9, _WHOLE),
            nn.ReLU(),
            nn.Linear(_WHOLE, _WHOLE),
            nn.ReLU(),
        )
        self.scatter, self.shift = nn.Linear(_WHOLE, 2 * cells), nn.Linear(_WHOLE, _WIDE)
        self.spread = nn.Conv2d(2, _WIDE, 1)
        self.trend, self.context = nn.Conv2d(_WIDE, 2, 1), nn.Conv2d(_WIDE, _FINE, 1)
        self.ripples, self.light = nn.Conv2d(_FINE, 3, 1), nn.Linear(_WHOLE + _WIDE, 1)

    def forward(self, windows: Tensor) -> Tensor:
        logs = periodograms(windows)
        levels = logs.mean((2, 3), keepdim=True)
        given = (levels[:, :1] + 8) / 3, (_frequency(logs) + 0.02).log() + 1.3
        inputs = [(logs - levels) / 2, *(own.expand_as(logs[:, :1]) for own in given)]
        fine = self.fine(torch.cat(inputs, 1).contiguous(memory_format=torch.channels_last))
        coarse = self.down(fine.relu())
        coarse = coarse + self.coarse[0](coarse.relu())
        whole = self.whole(self.gather(coarse.relu()).flatten(1))
        maps = self.scatter(whole).unflatten(1, (2, *coarse.shape[2:]))
        coarse = coarse + self.spread(maps) + self.shift(whole)[:, :, None, None]
        coarse = (coarse + self.coarse[1](coarse.relu())).relu()
        context = interpolate(self.context(coarse), scale_factor=_COARSE)
        seen, gate, weight = self.ripples((fine + context).relu()).unbind(1)
        level, firmness = self.trend(coarse).unbind(1)
        parts = 0.03 * seen * gate.sigmoid(), 0.01 * softplus(weight), 0.1 * level, 0.03 * firmness
        light = self.light(torch.cat([whole, coarse.mean((2, 3))], 1))
        return torch.cat([part.flatten(1) for part in (*parts, light)], 1)


@lru_cache
def trained_score(device: torch.device) -> ScoreNetwork:
    """The network with the weights that `scripts/train_score.py` made."""
    return with_weights(ScoreNetwork, WEIGHTS, FORMAT).to(device)


def _frequency(like: Tensor) -> Tensor:
    along = fftfreq(_SIDE, dtype=like.dtype, device=like.device)
    return torch.hypot(fftshift(along)[:, None], along[:_HALF])


def _taper(like: Tensor) -> Tensor:
    return torch.sin(math.pi * (torch.arange(_SIDE, device=like.device).to(like) + 0.5) / _SIDE)
