"""Everything that is decided once for a whole picture, and then holds in each of its tiles."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ppd_torch.restore._light import to_linear
from ppd_torch.restore._measure import Extremes, extremes, measure
from ppd_torch.restore._settings import Settings
from ppd_torch.restore._tuning import Tuning, tune


@dataclass(frozen=True)
class Plan:
    """The solver sees (picture - offset) / scale, after any change to linear light."""

    noise: float  # of the picture as given
    limits: Extremes
    offset: float
    scale: float
    tuning: Tuning
    network_noise: float  # what the learned prior is told, in the solver's units


def plan(
    pixels: Tensor,
    mask: Tensor | None,
    kernel: Tensor,
    settings: Settings,
    noise: float | None,
    weight: float | None,
    strength: float,
) -> Plan:
    """For one (C, H, W) picture."""
    limits = extremes(pixels, mask)
    if settings.poisson and limits.low < 0:
        raise ValueError(
            f'likelihood="poisson" takes counts, but the image goes down to {limits.low:g}; '
            "clamp it at zero, or subtract less background"
        )
    noise, found = measure(pixels, mask, kernel, noise, settings)
    low, high = limits.low, limits.high
    if settings.linear_light:
        low, high = to_linear(torch.tensor([low, high], dtype=torch.float64)).tolist()

    offset, scale = found.mean, high - low
    if settings.prior == "learned":
        offset = low
    elif settings.poisson:
        # At this scale the data term has the Gaussian one's curvature where the picture is average.
        offset, scale = 0.0, max(found.mean, 1e-4 * high)
    elif settings.prior == "wavelet" or settings.boundary == "zeros":
        offset, scale = 0.0, max(high, -low)  # These two models single out zero.
    scale = scale or 1.0
    prior = "frame" if settings.prior == "learned" else settings.prior
    tuning = tune(found, len(pixels), prior, weight, strength)
    return Plan(noise, limits, offset, scale, tuning, strength * found.noise / scale)
