"""What only some frames show: a passer-by, a satellite, a cosmic ray."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ppd_torch.estimate._regions import closed, dilated, eroded
from ppd_torch.imaging import Pool

_ROUNDS, _SETTLED = 3, 0.05
_DEVIATIONS, _NORMAL_MEDIAN = 6.0, 0.6745
# For single pixels and for the means of patches: the radius, and the share of the contrast nearby
# that an error of the kernel or of the alignment may leave.
_SCALES = ((0, 0.3), (2, 0.08))
_SHOT_NOISE = 0.02  # of the light above the darkest part


def without_intruders(pool: Pool) -> None:
    """Fit the pool, and hide in each frame what the others contradict.

    An intruder draws the estimate towards itself, so at first every frame seems wrong there. What
    counts is therefore how far a frame's residual is from the median of all. Each round decides
    afresh, with an estimate that is less tainted.
    """
    given = torch.stack(pool.seen)
    pool.fit()
    for _ in range(_ROUNDS * (len(given) > 1)):
        surprise = _surprise(pool, given)
        is_odd = (surprise > 1) & (surprise > surprise.amax(0) / 2)
        seen = given & ~dilated(closed(is_odd, 3), 2)
        # Where all are in doubt, the first frame is believed.
        seen[0] |= given[0] & ~seen.any(0)
        if (seen != torch.stack(pool.seen)).sum() <= _SETTLED * (seen != given).sum():
            break
        pool.seen = [*seen]
        pool.fit()


def _surprise(pool: Pool, seen: Tensor) -> Tensor:
    """Each frame's residual as (n, 1, H, W), over the most that noise and small errors explain."""
    surprise = torch.zeros_like(seen, dtype=pool.frames[0].dtype)
    predicted = torch.stack([pool.predicted(number) for number in range(len(seen))])
    noise = predicted.new_tensor([own.noise for own in pool.exposures]).view(-1, 1, 1, 1)
    for channel, wanted in enumerate(predicted.split(1, 1)):
        shown = torch.stack([frame[channel, None] for frame in pool.frames])
        residuals = (shown - wanted).where(seen, torch.nan)
        # Between two middle values, the one that is nearer to the first frame's is taken.
        low, high = residuals.nanmedian(0).values, -(-residuals).nanmedian(0).values
        residuals = (residuals - residuals[0].nan_to_num().clamp(low, high)).nan_to_num()
        shot_noise = _SHOT_NOISE * (wanted - wanted.amin())
        for radius, share in _SCALES:
            side = 2 * radius + 1
            error = avg_pool2d(residuals, side, 1, radius).abs()
            # The frame that gives the median has no error, so all frames together set the scale.
            measured = error[..., ::3, ::3].mean(0).median() / _NORMAL_MEDIAN
            contrast = dilated(wanted, side) - eroded(wanted, side)
            allowed = _DEVIATIONS * measured.maximum(noise / side) + share * contrast + shot_noise
            surprise = surprise.maximum(error / allowed)
    return surprise
