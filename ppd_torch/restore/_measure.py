"""Look at one whole picture, a little at a time, without copying it."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ppd_torch.imaging import fill_holes
from ppd_torch.restore._kernel import is_identity
from ppd_torch.restore._light import noise_gain, to_linear
from ppd_torch.restore._noise import is_dithered
from ppd_torch.restore._pictures import as_floats
from ppd_torch.restore._settings import Settings
from ppd_torch.restore._survey import Survey, survey, window_spans

_STRIP = 2**20  # values


@dataclass(frozen=True)
class Extremes:
    """The lowest and highest value, and the share of all values that pile up at each."""

    low: float
    high: float
    share_low: float
    share_high: float


def extremes(pixels: Tensor, mask: Tensor | None) -> Extremes:
    """Of the usable pixels of a (C, H, W) picture, which must be finite."""
    rows = max(_STRIP // pixels[:, 0].numel(), 1)
    lows, highs = [], []
    for top in range(0, pixels.shape[1], rows):
        strip = as_floats(pixels[:, top : top + rows]).cpu().numpy()
        if mask is not None:
            strip = strip[:, mask[0, top : top + rows].cpu().numpy()]
        if not strip.size:
            continue
        low, high = float(strip.min()), float(strip.max())
        if not math.isfinite(high - low):
            raise ValueError(
                "the image holds NaN or infinite values; replace them, or mark them as missing "
                "with a mask that is False there"
            )
        lows.append((low, np.count_nonzero(strip == low)))
        highs.append((high, np.count_nonzero(strip == high)))
    low, high = min(lows)[0], max(highs)[0]
    at_low = sum(int(count) for value, count in lows if value == low)
    at_high = sum(int(count) for value, count in highs if value == high)
    # Some value is always the highest; it takes several to show a limit.
    shares = [
        count / pixels.numel() if count >= 8 and low < high else 0 for count in (at_low, at_high)
    ]
    return Extremes(low, high, *shares)


def measure(
    pixels: Tensor, mask: Tensor | None, kernel: Tensor, noise: float | None, settings: Settings
) -> tuple[float, Survey]:
    """The noise in a (C, H, W) picture as given, and a survey of it as the solver will see it."""
    windows = as_floats(_windows(pixels, kernel)).cpu()
    valid = np.ones((len(windows), *windows.shape[2:]), bool)
    if mask is not None:
        usable = _windows(mask, kernel).cpu()
        if usable.any():
            some = usable.flatten(1).any(1)
            windows, usable = windows[some], usable[some]
        windows, valid = fill_holes(windows, usable), usable[:, 0].numpy()
    found = survey(windows.numpy(), valid, kernel.numpy())
    if noise is None:
        is_drawn = is_identity(kernel) and not settings.poisson and is_dithered(windows.numpy())
        noise = 0.0 if is_drawn else found.noise
    if not settings.linear_light:
        return noise, replace(found, noise=noise)
    linear = survey(to_linear(windows).numpy(), valid, kernel.numpy())
    return noise, replace(linear, noise=noise * noise_gain(windows))


def _windows(picture: Tensor, kernel: Tensor) -> Tensor:
    rows, columns = (window_spans(picture.shape[dim], kernel.shape[dim]) for dim in (-2, -1))
    return torch.stack([picture[:, row, column] for row in rows for column in columns])
