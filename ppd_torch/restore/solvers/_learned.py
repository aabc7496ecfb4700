"""Restoration by the trained network."""

from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ppd_torch.core.pixels import masked
from ppd_torch.core.torch_internals import has_native_bfloat16
from ppd_torch.imaging import BuiltInPrior, Levels, Units, fill_holes
from ppd_torch.restore._model import ImageModel, Restored, Tiles
from ppd_torch.restore._settings import Settings
from ppd_torch.restore._tiles import TileSpan, tiling
from ppd_torch.restore.solvers._normalised import NormalisedSolver
from ppd_torch.solvers import Status

if TYPE_CHECKING:
    from ppd_torch.nn import Evidence, LearnedDeblur

_MULTIPLE = 4  # The network halves the sides twice, so only such sides can wrap around.
_MOST_EXCESS = 20.0
_MOST_UPDATES = 32
_SHRINK = 1.75  # A pixel takes three times the memory that it does under the frame prior.


class LearnedPrior(BuiltInPrior, NormalisedSolver):
    """`LearnedDeblur` with the shipped weights, which is prior and solver in one."""

    name = "learned"
    method = "a trained network"
    unclips_noise = True

    def units(self, levels: Levels, keeps_zero: bool) -> Units:
        return Units(levels.low, levels.high - levels.low)  # It was trained on values in [0, 1].

    def check(self, settings: Settings, psf: Any) -> None:
        if settings.given("weight"):
            raise ValueError('prior="learned" has no weight; use strength or noise instead')
        if settings.given("method", "iterations") or settings.asks_for_counts:
            raise ValueError(
                'prior="learned" is a fixed network for Gaussian noise; leave out method, '
                "iterations and likelihood, or choose another prior"
            )
        if settings.ndim != 2 or settings.scale > 1:
            raise ValueError(
                'prior="learned" takes 2-D images at their own scale; choose another prior'
            )

    def knows(self, boundary: str, size: Sequence[int]) -> bool:
        can_wrap = not any(side % _MULTIPLE for side in size)
        return boundary == "unknown" or (boundary == "circular" and can_wrap)

    def tiles(self, size: Sequence[int], model: ImageModel) -> list[list[TileSpan]]:
        # Its few updates carry the effect of a cut less far than a full solve does. With half of
        # the kernel, a strong edge beside a cut leaves ghosts that can be seen.
        reach = [2 * side // 3 for side in model.forward.kernel.shape[2:]]
        return tiling(size, reach, model.settings.tile, model.settings.boundary, _SHRINK)

    def solve(self, tiles: Tiles) -> Restored:
        from ppd_torch.nn import restore_and_blur

        values, model = tiles.pixels.values, tiles.models[0]
        network = shipped_network(values.device, model.linear_light)
        evidence, gain, offset = evidence_of(tiles)
        # An image without any variation has nothing to restore.
        varies = tiles.column(lambda model: model.sensor.limits.low != model.sensor.limits.high)
        has_holes = tiles.pixels.mask is not None and not model.masks_only_paint
        # What lies past the frame or in a hole settles last, and later under a larger kernel.
        updates = min(8 + max(evidence.kernel.shape[2:]) // 6 + 8 * has_holes, _MOST_UPDATES)
        parts = restore_and_blur(network, evidence, tiles.boundary == "circular", updates)
        images, predicted = (((part - offset) / gain).to(values) * varies for part in parts)
        status = torch.full((len(values),), Status.CONVERGED, device=values.device)
        return Restored.after(network.stages, images, predicted, status)


def evidence_of(tiles: Tiles) -> tuple["Evidence", Tensor, Tensor]:
    """What the network is told, and the gain and offset that take the pixels to its units."""
    from ppd_torch.nn import Evidence

    pixels, is_light = tiles.pixels, tiles.models[0].linear_light
    values = fill_holes(pixels.values.float(), pixels.mask)
    column = tiles._replace(pixels=pixels._replace(values=values)).column

    def white(model: ImageModel) -> float:
        # Only light has a true zero and a true white, which the network's tone curve needs.
        return (model.sensor.light_range[1] or 1.0) if is_light else model.units.scale

    gain = column(lambda m: m.units.scale / white(m))
    offset = column(lambda m: is_light * m.units.offset / white(m))
    evidence = Evidence(
        observed=offset.addcmul(values, gain),
        kernel=tiles.forward.kernel.to(values),
        noise=column(lambda m: m.strength * m.sensor.noise * m.sensor.noise_gain / white(m)),
        mask=masked(torch.ones_like(values[:, :1]), pixels.mask, 0.0),
        trust=None if pixels.trust is None else pixels.trust.to(values),
        is_light=torch.ones_like(gain) if is_light else None,
        excess=column(lambda m: min(m.sensor.noise_excess, _MOST_EXCESS)).log(),
        is_estimated=column(lambda m: m.estimate is not None),
    )
    return evidence, gain, offset


@lru_cache
def shipped_network(device: torch.device, is_light: bool) -> "LearnedDeblur":
    """Linear light has weights of its own, as one set for both loses about a decibel there."""
    from ppd_torch.nn import LIGHT_WEIGHTS, LearnedDeblur

    network = LearnedDeblur.pretrained(LIGHT_WEIGHTS if is_light else None)
    network.to(device, torch.float32)
    if device.type == "cpu" and has_native_bfloat16():
        # This halves the U-Net's time. It only adds a correction, so the rounding costs nothing.
        network.prox.bfloat16()
    return network
