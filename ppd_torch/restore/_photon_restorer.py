"""Restoration of photon counts by multiplicative updates under an adaptive prior."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ppd_torch.core.caching import frozen
from ppd_torch.core.constants import fitted
from ppd_torch.core.items import item_norm, uploaded
from ppd_torch.estimate import ChannelSurvey
from ppd_torch.imaging import Pixels, SmoothnessWeights
from ppd_torch.restore._model import ImageModel, Restored, Restorer, column, joint_degradation
from ppd_torch.restore._options import DeblurOptions
from ppd_torch.restore._photon_scene import Scene, photon_tiles, scene_for
from ppd_torch.restore._tiles import TileSpan, cut
from ppd_torch.solvers import CountedPhotons, Status, multiplicative_updates

_OVERSTEP = 1.25  # With full momentum, steps are stable up to 4/3 times Richardson-Lucy's.
_UNSEEN = 1e-3  # Keeps the quotients finite for samples of which no light is recorded.
_LASTING_MOMENTUM = 0.8
_TOLERANCE = 0.1  # On the relative change in one update, of the light above the floor.


@dataclass(frozen=True)
class PhotonModel(ImageModel):
    """An `ImageModel` with the survey of each channel. Its weight is the strength."""

    channels: tuple[ChannelSurvey, ...] = ()

    @property
    def batch_key(self) -> object:
        # The margins of the scene follow from the taps, so only equal kernels can share them.
        return super().batch_key, self.degradation.psf.numpy().tobytes()

    @property
    def is_same_everywhere(self) -> bool:
        return False  # The background and the stray pixels have their places.


class PhotonRestorer(Restorer):
    """Restores each channel by itself, as light that is added to a known floor."""

    def tiles(
        self, size: Sequence[int], model: ImageModel, options: DeblurOptions
    ) -> list[list[TileSpan]]:
        return photon_tiles(size, model.degradation, options)

    def restore(
        self, pixels: Pixels, models: Sequence[ImageModel], options: DeblurOptions
    ) -> Restored:
        values, degradation = pixels.values, joint_degradation(models)
        region = pixels.region or tuple(map(range, values.shape[2:]))
        surveys = [c for model in models if isinstance(model, PhotonModel) for c in model.channels]

        def stacked(parts: Sequence[Tensor]) -> Tensor:
            """One plane or volume for each channel of each image, shaped to fit the values."""
            shape = *values.shape[:2], *[1] * (values.ndim - 2 - parts[0].ndim), *parts[0].shape
            return torch.stack(list(parts)).view(shape)

        numbers = [(survey.law.gain, survey.saturation) for survey in surveys]
        gain, saturation = (stacked(list(row)) for row in uploaded(numbers, values).T)
        floors = [survey.floor_at(region[-2], region[-1], values) for survey in surveys]
        variance = stacked([s.variance_at(f) for s, f in zip(surveys, floors, strict=True)])
        is_stray = stacked([_strays(survey, region, values) for survey in surveys])
        is_seen = ~is_stray if pixels.mask is None else pixels.mask & ~is_stray

        scene = scene_for(degradation, pixels, options.boundary)
        seen = scene.on_sensor(is_seen.to(values.dtype), 0.0)
        data = CountedPhotons(
            frozen(scene.operator),
            scene.on_sensor(torch.where(is_seen, (values - stacked(floors)) / gain, 0), 0.0),
            scene.on_sensor(variance.expand_as(values), 1.0),
            seen * scene.on_sensor(~(values >= saturation), 0.0),
        )
        strength = column([model.parameters.weight for model in models], values.flatten(2))
        updates = options.iterations or models[0].parameters.updates
        light, status = _solve(data, seen, scene, strength, updates)

        images = torch.where(is_stray, values, torch.addcmul(stacked(floors), light, gain))
        return Restored(images, torch.full_like(status, updates), status)


def _strays(survey: ChannelSurvey, region: Sequence[range], like: Tensor) -> Tensor:
    if survey.strays is None:
        return like.new_zeros(like.shape[2:], dtype=torch.bool)
    strays = cut(survey.strays, region).reshape(like.shape[2:])
    return strays.to(like.device, non_blocking=True)


def _solve(
    data: CountedPhotons, seen: Tensor, scene: Scene, strength: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """The light above the floor after `count` updates, and the `Status` of each image."""
    law = fitted("photons")[f"{seen.ndim - 2}-D"]

    def back_projected(values: Tensor) -> Tensor:
        return data.operator.adjoint(values).clamp(min=0)

    excess = data.excess.clamp(min=0)
    coverage = back_projected(seen)
    variance = data.background.flatten(2).amin(2).view(*seen.shape[:2], *[1] * (seen.ndim - 2))
    if seen.ndim == 4:  # Only the background of a plane varies from place to place.
        nearby = back_projected(seen * data.background)
        variance = (nearby + _UNSEEN * variance) / (coverage + _UNSEEN)
    start = back_projected(excess) / (coverage + _UNSEEN) + 0.01 * variance.sqrt()
    # A source on a bright sky makes only a small share of the counts, so that Richardson-Lucy
    # would take very short steps there. The Hessian is smaller by just that share.
    if start.shape == excess.shape:  # The start is smoother than the data, and may exceed them.
        excess = torch.maximum(excess, start)
    share = (excess + 0.1 * data.background.sqrt()) / (excess + data.background)
    curvature = back_projected(seen * share.clamp(max=1)) / _OVERSTEP + _UNSEEN
    weights_for = SmoothnessWeights(start, start + variance, coverage, scene.kernel, strength)

    del excess, share, coverage
    weights = weights_for(start, 0.0)
    updates = multiplicative_updates(data, start, curvature, weights)
    period = math.ceil(law["updates"] / law["reweightings"])
    before = scene.grid.crop(start)
    for k in range(count - 1):
        if k % period == 0 and 0 < k < law["updates"]:
            del weights  # They are a fifth of the memory.
            weights = weights_for(updates.x, k / law["updates"])
        # Kept up for long, a momentum near one makes multiplicative updates oscillate.
        momentum = k / (k + law["momentum_delay"]) if k < law["updates"] else _LASTING_MOMENTUM
        if k == count - 2:
            before, momentum = scene.grid.crop(updates.x).clone(), 0.0
        updates.advance(weights, momentum)
    size = item_norm(scene.grid.crop(updates.x + variance.sqrt()))
    change = item_norm(scene.grid.crop(updates.x) - before) / size
    # The prior takes a little light from whatever it smooths. A step without it gives that back.
    updates.advance(None, 0.0)
    light = scene.grid.crop(updates.x)

    unfinished = torch.where(change.isfinite(), Status.MAX_ITER, Status.DIVERGED)
    return light, torch.where(change < _TOLERANCE, Status.CONVERGED, unfinished)
