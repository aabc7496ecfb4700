"""Pixels that met the ends of the sensor's range."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ppd_torch.core.items import per_item
from ppd_torch.restore._plan import Plan

_HALF_NORMAL_MEAN = 0.8  # how far beyond the limit clipped noise lies on average, in deviations
_LEAST_BIAS = 5e-5  # of the range, averaged over the picture
_LEAST_SATURATED, _LEAST_BLACK = 1e-5, 0.02  # shares of all values


def saturated(observed: Tensor, plans: Sequence[Plan]) -> Tensor | None:
    """Where the true value may be any amount higher, or None if that is nowhere."""
    tops = [p.limits.high if p.limits.share_high > _LEAST_SATURATED else torch.inf for p in plans]
    return None if min(tops) == torch.inf else observed >= _column(tops, observed)


def with_noise_unclipped(observed: Tensor, plans: Sequence[Plan]) -> Tensor:
    """Give back what clipping took from the noise, which would grey the shadows and highlights."""
    lows = [(p.limits.low, -_shift(p, p.limits.share_low)) for p in plans]
    highs = [(p.limits.high, _shift(p, p.limits.share_high)) for p in plans]
    result = observed
    for limit, shift in (zip(*side, strict=True) for side in (lows, highs)):
        if any(shift):
            clipped = observed == _column(limit, observed)
            speckles = clipped ^ _eroded(clipped)  # A solid area is not noise that was clipped.
            result = result.addcmul(speckles, _column(shift, observed))
    return result


def _shift(plan: Plan, share: float) -> float:
    shift = _HALF_NORMAL_MEAN * plan.noise
    return shift if shift * share > _LEAST_BIAS * (plan.limits.high - plan.limits.low) else 0.0


def solid_black(observed: Tensor, mask: Tensor | None, plans: Sequence[Plan]) -> Tensor | None:
    """Areas at the lowest value in every channel. No light reached them, so none is restored."""
    floors = [p.limits.low if p.limits.share_low > _LEAST_BLACK else -torch.inf for p in plans]
    if max(floors) == -torch.inf:
        return None
    black = observed.amax(1, keepdim=True) <= _column(floors, observed)
    core = _eroded(_eroded(black if mask is None else black & mask))
    return ~_eroded(_eroded(~core))


def _eroded(area: Tensor) -> Tensor:
    """The pixels whose four neighbours lie in the area too."""
    area = area.view(torch.uint8)  # For which torch has vectorised code.
    inside = area.clone()
    for dim in (-2, -1):
        length = area.shape[dim] - 1
        for here, neighbour in ((0, 1), (1, 0)):
            inside.narrow(dim, here, length).bitwise_and_(area.narrow(dim, neighbour, length))
    return inside.view(torch.bool)


def _column(values: Sequence[float], like: Tensor) -> Tensor:
    return per_item(like.new_tensor(values), like)
