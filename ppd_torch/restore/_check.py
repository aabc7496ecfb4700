"""The check of a result against the data: blur it again, and compare with the noise."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn.functional import hardshrink

from ppd_torch.core.items import uploaded
from ppd_torch.core.notes import Note
from ppd_torch.core.pixels import masked
from ppd_torch.restore._model import ImageModel, Restored, Tiles
from ppd_torch.solvers import Status

_OUTLIER = 4.0  # Noise alone is this many deviations off in one pixel of 16,000.
# Chance puts up to this share of the noise's power further out in a small image, and the flickering
# pixels of a scientific camera far more.
_CHANCE_TAILS, _SENSOR_TAILS = 0.07, 0.25
LEAST_DEVIATION = 1e-6  # of the range; the rounding of float32 is no misfit.
# What a right kernel may leave unexplained. A prior that rounds off stars leaves far more than one
# that is weighted for a photograph, and so may a solve whose weight or budget the user has set.
MOST_UNEXPLAINED, MOST_UNEXPLAINED_IN_PHOTOGRAPHS = 0.25, 0.06
_FAILURES = (Status.DIVERGED, Status.INFEASIBLE, Status.UNBOUNDED)


class Residual(NamedTuple):
    """What a result leaves unexplained in some pixels. The fields broadcast against each other.

    Attributes:
        values: The pixels, over their range.
        misfit: The pixels less their prediction, over the noise, and 0 where they have no weight.
        noise: Its standard deviation, over the range.
        weights: 1 for the pixels that count.
        tails: The share of the noise's power that may look like outliers.
    """

    values: Tensor
    misfit: Tensor
    noise: Tensor
    weights: Tensor
    tails: float = _CHANCE_TAILS

    def sums(self, where: tuple) -> Tensor:
        """The sums over a part of one image, from which `Fit.of` judges all of its parts."""
        values, misfit, noise, weights = (part.expand_as(self.misfit)[where] for part in self[:4])
        spread = values - values.mean(tuple(range(1, values.ndim)), keepdim=True)
        outliers = hardshrink(misfit, _OUTLIER).mul_(noise)
        norms = torch.stack([vector_norm(part) for part in (misfit, outliers, spread)])
        powers = norms.square()
        powers[1] -= self.tails * vector_norm(noise * weights).square()
        return torch.cat([powers, len(misfit) * weights[:1].sum()[None]])


class Fit(NamedTuple):
    """How well a result explains its image.

    Attributes:
        misfit: The root mean square of the residual, over the noise.
        unexplained: The norm of the residuals that noise cannot account for, over that of the
            image's variation. An empty sky does not dilute it, nor does little noise inflate it.
    """

    misfit: float
    unexplained: float

    @classmethod
    def of(cls, sums: Tensor) -> "Fit":
        squares, outliers, spread, count = sums.tolist()
        return cls((squares / (count or 1)) ** 0.5, (max(outliers, 0) / (spread or 1)) ** 0.5)

    def notes(self, remedy: str, most: float = MOST_UNEXPLAINED) -> Iterator[Note]:
        if self.unexplained > most:
            yield Note(
                f"The model does not fit: put through it again, the result misses the data by "
                f"{self.misfit:.1f} times their noise, so it may be wrong; {remedy}.",
                is_warning=True,
                topic="misfit",
            )


def residual_of(known: Tensor, result: Restored, tiles: Tiles) -> Residual:
    """Compare the pixels of tiles, with their holes filled, with what was predicted for them."""
    span = tiles.column(lambda model: model.sensor.span)
    # The sensor would have clipped the prediction, as it did the light.
    low, high = tiles.columns(_clipping)
    if tiles.models[0].sensor.channels:
        rows = [
            [
                (c.law.gain, c.law.pedestal, c.saturation, c.law.dark_variance / c.law.gain**2)
                for c in m.sensor.channels
            ]
            for m in tiles.models
        ]
        laws = uploaded(rows, known)
        gain, pedestal, high, dark = laws.view(*laws.shape, *[1] * (known.ndim - 2)).unbind(2)
        predicted = result.predicted.clamp(max=high)
        # The mean of the two keeps a single photon where none is expected from being an outlier.
        photons = ((known + predicted) / 2 - pedestal) / gain
        trust = tiles.models[0].sensor.trust_in(tiles.pixels.region, known)
        noise = gain * (photons + dark * (1 / trust - 1)).clamp_(min=0.25).sqrt_()
    else:
        predicted = result.predicted.maximum(low).clamp_(max=high)
        noise = tiles.column(lambda model: model.sensor.deviation)
    noise = noise.clamp(min=LEAST_DEVIATION * span) / result.weights**0.5
    mask = tiles.pixels.mask
    misfit = masked(torch.sub(known, predicted).div_(noise), mask, 0.0)
    weights = masked(torch.ones_like(span), mask, 0.0)
    tails = _SENSOR_TAILS if tiles.models[0].sensor.channels else _CHANCE_TAILS
    return Residual(known / span, misfit, noise / span, weights, tails)


def _clipping(model: ImageModel) -> list[float]:
    limits = model.sensor.limits
    ends = (limits.low, limits.share_low, -torch.inf), (limits.high, limits.share_high, torch.inf)
    return [level if share else unbounded for level, share, unbounded in ends]


def most_unexplained(model: ImageModel) -> float:
    settings = model.settings
    is_tuned = settings.given("noise", "weight", "method", "iterations") or settings.strength > 1
    is_usual = not (is_tuned or model.sensor.channels)
    return MOST_UNEXPLAINED_IN_PHOTOGRAPHS if is_usual else MOST_UNEXPLAINED


def solver_notes(status: Status, is_budget_ours: bool) -> Iterator[Note]:
    """On how a solve ended."""
    if status in _FAILURES:
        text = f"The solver failed ({status.name}) on all or part of the image: {status.message}."
        yield Note(text, is_warning=True)
    elif status == Status.MAX_ITER and is_budget_ours:
        yield Note("The solver stopped short of its tolerance; iterations=300 goes on.")
