"""Pixels that met the ends of the sensor's range."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ppd_torch.operators._linalg import per_item
from ppd_torch.restore._plan import Plan

_HALF_NORMAL_MEAN = 0.8  # how far beyond the limit clipped noise lies on average, in deviations
_LEAST_BIAS = 5e-5  # of the range, averaged over the picture
_LEAST_SHARE = 1e-5


def saturated(observed: Tensor, plans: Sequence[Plan]) -> Tensor | None:
    """Where the true value may be any amount higher, or None if that is nowhere."""
    tops = [p.limits.high if p.limits.share_high > _LEAST_SHARE else torch.inf for p in plans]
    return None if min(tops) == torch.inf else observed >= _column(tops, observed)


def with_noise_unclipped(observed: Tensor, plans: Sequence[Plan]) -> Tensor:
    """Give back what clipping took from the noise, which would grey the shadows and highlights."""
    lows = [(p.limits.low, -_shift(p, p.limits.share_low)) for p in plans]
    highs = [(p.limits.high, _shift(p, p.limits.share_high)) for p in plans]
    result = observed
    for limit, shift in (zip(*side, strict=True) for side in (lows, highs)):
        if any(shift):
            speckles = _speckles(observed == _column(limit, observed))
            result = result.addcmul(speckles, _column(shift, observed))
    return result


def _shift(plan: Plan, share: float) -> float:
    shift = _HALF_NORMAL_MEAN * plan.noise
    return shift if shift * share > _LEAST_BIAS * (plan.limits.high - plan.limits.low) else 0.0


def _speckles(clipped: Tensor) -> Tensor:
    """Leave out solid areas: a black frame is not noise that was clipped."""
    solid = clipped.clone()
    for dim in (-2, -1):
        inner = clipped.shape[dim] - 1
        for here, neighbour in ((0, 1), (1, 0)):
            solid.narrow(dim, here, inner).logical_and_(clipped.narrow(dim, neighbour, inner))
    return clipped ^ solid


def _column(values: Sequence[float], like: Tensor) -> Tensor:
    return per_item(like.new_tensor(values), like)
