"""The gradients of a blurred image, prepared once for every estimate of its kernel."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ppd_torch.operators import Gradient

_SPECTRUM_LAGS = 4.0  # The power spectrum is smoothed by a Gaussian window of lags this wide.


@dataclass(frozen=True)
class Gradients:
    """B separate problems, each with N regions of H × W pixels that share one kernel.

    The gradients fade to zero at the edge of a region. They can then be treated as periodic,
    and since the fade is smooth, they are still nearly the sharp gradients times the kernel.

    Attributes:
        spectrum: Of the gradients, scaled to a mean square of 1, as (B, N, 2, H, W // 2 + 1).
        power: Their smoothed power spectrum, of mean 1, as (B, H, W // 2 + 1).
        clipped: 1 where the image met the top of its range, as (B, N, 1, H, W).
    """

    spectrum: Tensor
    power: Tensor
    clipped: Tensor

    @property
    def shape(self) -> tuple[int, int]:
        return self.clipped.shape[-2], self.clipped.shape[-1]


def faded_gradients(
    regions: Tensor, clipped: Tensor, fade: int, weight: Tensor | None = None
) -> Gradients:
    """Prepare (B, N, H, W) regions. A smooth `weight` of that shape leaves pixels out."""
    height, width = regions.shape[-2:]
    window = _ramps(height, fade, regions)[:, None] * _ramps(width, fade, regions)
    gradients = Gradient()(regions) * (window if weight is None else weight[:, :, None] * window)
    scale = gradients.square().mean((1, 2, 3, 4), keepdim=True).sqrt()
    spectrum = torch.fft.rfft2(gradients / scale.clamp(min=1e-12))
    correlation = torch.fft.irfft2(squared_modulus(spectrum).sum((1, 2)), s=(height, width))
    correlation = correlation / correlation[:, :1, :1].clamp(min=1e-12)
    lag_window = _bell(height, regions)[:, None] * _bell(width, regions)
    power = torch.fft.rfft2(correlation * lag_window).real.clamp(min=0)
    return Gradients(spectrum, power, clipped[:, :, None].to(regions))


def squared_modulus(spectrum: Tensor) -> Tensor:
    return spectrum.real.square() + spectrum.imag.square()


def laplacian_spectrum(shape: tuple[int, int], like: Tensor) -> Tensor:
    """How much the gradient multiplies the power at each frequency of `rfft2`."""
    return Gradient("circular").gram_ceiling(like.new_empty(shape))


def _ramps(length: int, fade: int, like: Tensor) -> Tensor:
    position = torch.arange(length).to(like)
    distance = torch.minimum(position + 0.5, length - 1 - position)
    return torch.sin((distance / fade).clamp(max=1) * (math.pi / 2)).square()


def _bell(length: int, like: Tensor) -> Tensor:
    lags = torch.fft.fftfreq(length, 1 / length).to(like)
    return torch.exp(-0.5 * (lags / _SPECTRUM_LAGS).square().clamp(max=60))
