"""Pixels that met the ends of the sensor's range."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ppd_torch.restore._model import ImageModel, column

_HALF_NORMAL_MEAN = 0.8  # how far beyond the limit clipped noise lies on average, in deviations
_LEAST_BIAS = 5e-5  # of the range, averaged over the image
_LEAST_SATURATED, _LEAST_BLACK = 1e-5, 0.02  # shares of all values


def saturated(observed: Tensor, models: Sequence[ImageModel]) -> Tensor | None:
    """Where the true value may be any amount higher, or None if that is nowhere."""
    tops = [m.limits.high if m.limits.share_high > _LEAST_SATURATED else torch.inf for m in models]
    return None if min(tops) == torch.inf else observed >= column(tops, observed)


def with_clipped_noise_restored(observed: Tensor, models: Sequence[ImageModel]) -> Tensor:
    """Give back what clipping took from the noise, which would grey the shadows and highlights."""
    lows = [(m.limits.low, -_shift(m, m.limits.share_low)) for m in models]
    highs = [(m.limits.high, _shift(m, m.limits.share_high)) for m in models]
    result = observed
    for limit, shift in (zip(*side, strict=True) for side in (lows, highs)):
        if any(shift):
            clipped = observed == column(limit, observed)
            # A solid area is not noise that was clipped.
            speckles = clipped ^ _eroded_by_a_cross(clipped)
            result = result.addcmul(speckles, column(shift, observed))
    return result


def _shift(model: ImageModel, share: float) -> float:
    shift = _HALF_NORMAL_MEAN * model.noise
    return shift if shift * share > _LEAST_BIAS * (model.limits.high - model.limits.low) else 0.0


def solid_black(
    observed: Tensor, mask: Tensor | None, models: Sequence[ImageModel]
) -> Tensor | None:
    """Areas at the lowest value in every channel. No light reached them, so none is restored."""
    floors = [m.limits.low if m.limits.share_low > _LEAST_BLACK else -torch.inf for m in models]
    if max(floors) == -torch.inf:
        return None
    black = observed.amax(1, keepdim=True) <= column(floors, observed)
    core = _eroded_by_a_cross(_eroded_by_a_cross(black if mask is None else black & mask))
    return ~_eroded_by_a_cross(_eroded_by_a_cross(~core))


def _eroded_by_a_cross(area: Tensor) -> Tensor:
    """The pixels whose neighbours along each axis lie in the area too."""
    area = area.view(torch.uint8)  # For which torch has vectorised code.
    inside = area.clone()
    for dim in range(2, area.ndim):
        length = area.shape[dim] - 1
        for here, neighbour in ((0, 1), (1, 0)):
            inside.narrow(dim, here, length).bitwise_and_(area.narrow(dim, neighbour, length))
    return inside.view(torch.bool)
