"""The ends of an image's range, found strip by strip so that the image is never copied whole."""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ppd_torch.core.pixels import as_floats

_VALUES_PER_STRIP = 2**20


@dataclass(frozen=True)
class Extremes:
    """The lowest and highest value, and the share of all values that pile up at each."""

    low: float
    high: float
    share_low: float
    share_high: float


def extremes(pixels: Tensor, mask: Tensor | None) -> Extremes:
    """Find the extremes of the usable pixels of a (C, ...) image, which must be finite."""
    rows = max(_VALUES_PER_STRIP // pixels[:, 0].numel(), 1)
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
