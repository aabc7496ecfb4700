"""What only some frames show: a passer-by, a satellite, a cosmic ray."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ppd_torch.estimate._regions import closed, dilated, eroded
from ppd_torch.imaging import Pool

_MOST_ROUNDS = 4
_DEVIATIONS, _NORMAL_MEDIAN = 6.0, 0.6745
# For single pixels and for the means of patches: the radius, and the share of the contrast nearby
# that an error of the kernel or of the alignment may leave.
_SCALES = ((0, 0.3), (2, 0.08))
_SHOT_NOISE = 0.02  # of the light above the darkest part
_FIRST_FRAME = 0.7  # Where two frames disagree, the first is believed.


def without_intruders(pool: Pool) -> None:
    """Fit the pool, and hide in each frame what the others contradict.

    An intruder draws the estimate towards itself, so at first every frame seems wrong there. Each
    round therefore hides only the frame that is most wrong at a pixel, and fits again.
    """
    pool.fit()
    for _ in range(min(len(pool.frames) - 1, _MOST_ROUNDS)):
        worst = torch.ones_like(pool.frames[0][:1])
        culprit = torch.full_like(worst, -1, dtype=torch.long)
        for number in range(len(pool.frames)):
            surprise = _surprise(pool, number) * _FIRST_FRAME ** (number == 0)
            worst, culprit = worst.maximum(surprise), culprit.masked_fill(surprise > worst, number)
        if not (culprit >= 0).any():
            break
        witnesses = torch.stack(pool.seen).sum(0)
        for number, seen in enumerate(pool.seen):
            hidden = dilated(closed(culprit == number, 3), 2) & seen & (witnesses > 1)
            pool.seen[number], witnesses = seen & ~hidden, witnesses - hidden.long()
        pool.fit()


def _surprise(pool: Pool, number: int) -> Tensor:
    """The residual of a frame as (1, H, W), over the most that noise and small errors explain."""
    predicted, seen = pool.predicted(number), pool.seen[number]
    residual = (pool.frames[number] - predicted) * seen
    light = predicted - predicted.amin((1, 2), keepdim=True)
    surprise = torch.zeros_like(residual[:1])
    for radius, share in _SCALES:
        side = 2 * radius + 1
        error = avg_pool2d(residual, side, 1, radius).abs()
        measured = error[:, ::3, ::3].median() / _NORMAL_MEDIAN
        noise = measured.clamp(min=pool.exposures[number].noise / side)
        contrast = dilated(predicted, side) - eroded(predicted, side)
        allowed = _DEVIATIONS * noise + share * contrast + _SHOT_NOISE * light
        surprise = surprise.maximum((error / allowed).amax(0, keepdim=True))
    return surprise * seen
