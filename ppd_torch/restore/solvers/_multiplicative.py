"""Restoration of photon counts by multiplicative updates under an adaptive prior."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.caching import frozen
from ppd_torch.core.constants import fitted
from ppd_torch.core.items import item_norm, uploaded
from ppd_torch.core.pixels import masked
from ppd_torch.estimate import FWHM_PER_SIGMA
from ppd_torch.functions import corner_of
from ppd_torch.imaging import AdaptiveSmoothness, SmoothnessWeights
from ppd_torch.restore._model import ImageModel, Restored, Solver, Tiles
from ppd_torch.restore._settings import Settings
from ppd_torch.restore._tiles import TileSpan
from ppd_torch.restore.solvers._photon_scene import Scene, photon_tiles, scene_for
from ppd_torch.restore.solvers._stars import without_stars
from ppd_torch.solvers import CountedPhotons, Status, multiplicative_updates

_OVERSTEP = 1.25  # With full momentum, steps are stable up to 4/3 times Richardson-Lucy's.
_UNSEEN = 1e-3  # Keeps the quotients finite for samples of which no light is recorded.
_LASTING_MOMENTUM = 0.8
_OPENING, _CLOSING = 2, 3  # The updates at each end of a run that are never heavy.
_TOLERANCE = 0.1  # On the relative change in one update, of the light above the floor.


class AdaptivePrior(AdaptiveSmoothness, Solver):
    """Restores each channel by itself, as light that is added to a known floor."""

    method = "multiplicative updates"

    def check(self, settings: Settings, psf: Any) -> None:
        if settings.given("method"):
            raise ValueError('prior="adaptive" brings its own method; leave method out')

    def tiles(self, size: Sequence[int], model: ImageModel) -> list[list[TileSpan]]:
        return photon_tiles(size, model.forward, model.settings)

    def batch_key(self, model: ImageModel, region: Sequence[range]) -> object:
        # The background has its place. The margins of the scene follow from the taps, so only
        # equal kernels can share them.
        return model.forward.batch_key, model.forward.psf.numpy().tobytes(), region

    def restore(self, tiles: Tiles) -> Restored:
        pixels, models, values = tiles.pixels, tiles.models, tiles.pixels.values
        region = pixels.region or tuple(map(range, values.shape[2:]))
        sensors = [channel for model in models for channel in model.sensor.channels]

        def stacked(parts: Sequence[Tensor]) -> Tensor:
            """One plane or volume for each channel of each image, shaped to fit the values."""
            shape = *values.shape[:2], *[1] * (values.ndim - 2 - parts[0].ndim), *parts[0].shape
            return torch.stack(list(parts)).view(shape)

        numbers = [(sensor.law.gain, sensor.saturation) for sensor in sensors]
        gain, saturation = (stacked(list(row)) for row in uploaded(numbers, values).T)
        floors = [sensor.floor_at(region[-2], region[-1], values) for sensor in sensors]
        variance = stacked([s.variance_at(f) for s, f in zip(sensors, floors, strict=True)])
        floor, variance = stacked(floors), variance / models[0].sensor.trust_in(region, values)

        scene = scene_for(tiles.forward, pixels, tiles.boundary)
        seen = torch.ones_like(values)
        seen = scene.on_sensor(seen if pixels.weights is None else seen.mul_(pixels.weights), 0.0)
        data = CountedPhotons(
            frozen(scene.operator),
            scene.on_sensor(masked((values - floor) / gain, pixels.mask, 0.0), 0.0),
            scene.on_sensor(variance.expand_as(values), 1.0),
            seen * scene.on_sensor(~(values >= saturation), 0.0),
        )
        strength = tiles.column(lambda model: model.parameters.weight).view(-1, 1, 1)
        updates = models[0].settings.iterations or models[0].parameters.updates
        width = models[0].settings.resolution if values.ndim == 4 else None
        solve, share = (
            partial(_solve, seen=seen, scene=scene, strength=strength, count=updates),
            1 / (1 + bool(width)),
        )
        light, status = solve(data, report=lambda done: tiles.report(share * done))
        starlight = stars = values.new_zeros(())
        if width:
            rest, starlight, stars = without_stars(data, scene, light, width / FWHM_PER_SIGMA)
            light, status = solve(rest, report=lambda done: tiles.report((1 + done) / 2))

        seen_again = corner_of(data.operator(light) + starlight, values.shape[2:])
        images, predicted = (
            torch.addcmul(floor, x, gain) for x in (scene.grid.crop(light), seen_again)
        )
        return Restored.after(updates, images, predicted, status)._replace(stars=stars * gain)


def _solve(
    data: CountedPhotons,
    seen: Tensor,
    scene: Scene,
    strength: Tensor,
    count: int,
    report: Callable[[float], None],
) -> tuple[Tensor, Tensor]:
    """The scene's light above the floor after `count` updates, and the `Status` of each image."""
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
        updates.make_heavy(_OPENING <= k < min(law["heavy_until"], count - _CLOSING))
        updates.advance(weights, momentum)
        report((k + 1) / count)
    size = item_norm(scene.grid.crop(updates.x + variance.sqrt()))
    change = item_norm(scene.grid.crop(updates.x) - before) / size
    # The prior takes a little light from whatever it smooths. A step without it gives that back.
    updates.advance(None, 0.0)

    unfinished = torch.where(change.isfinite(), Status.MAX_ITER, Status.DIVERGED)
    return updates.x, torch.where(change < _TOLERANCE, Status.CONVERGED, unfinished)
