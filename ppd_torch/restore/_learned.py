"""Restoration by the trained network."""

from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ppd_torch.imaging import BuiltInPrior, Levels, Pixels, UniformBlur, Units, fill_holes
from ppd_torch.restore._model import ImageModel, Restored, column, joint_degradation
from ppd_torch.restore._normalised import NormalisedRestorer
from ppd_torch.restore._options import DeblurOptions, GivenNumbers
from ppd_torch.solvers import Status

if TYPE_CHECKING:
    from ppd_torch.nn import Evidence, LearnedDeblur

_MOST_EXCESS = 20.0


class LearnedPrior(BuiltInPrior, NormalisedRestorer):
    """`LearnedDeblur` with the shipped weights, which is prior and solver in one."""

    name = "learned"
    unclips_noise = True

    def units(self, levels: Levels, keeps_zero: bool) -> Units:
        return Units(levels.low, levels.high - levels.low)  # It was trained on values in [0, 1].

    def check(self, options: DeblurOptions, given: GivenNumbers) -> None:
        if given.weight is not None:
            raise ValueError('prior="learned" has no weight; use strength or noise instead')
        counts_photons = options.likelihood is not None and options.likelihood.counts_photons
        if options.method or options.iterations or counts_photons:
            raise ValueError(
                'prior="learned" is a fixed network for Gaussian noise; leave out method, '
                "iterations and likelihood, or choose another prior"
            )

    def solve(
        self, pixels: Pixels, models: Sequence[ImageModel], options: DeblurOptions
    ) -> Restored:
        values, blur = pixels.values, joint_degradation(models)
        if values.ndim != 4 or type(blur) is not UniformBlur:
            raise ValueError(
                'prior="learned" takes 2-D images under one blur, at their own scale; '
                "choose another prior"
            )
        from ppd_torch.nn import restore

        network = _network(values.device, models[0].linear_light)
        evidence, gain, offset = evidence_of(pixels, models)
        images = (restore(network, evidence, options.boundary == "circular") - offset) / gain
        # An image without any variation has nothing to restore.
        varies = column([model.limits.low != model.limits.high for model in models], values)
        stages = torch.full((len(models),), network.stages, device=values.device)
        status = torch.full_like(stages, Status.CONVERGED)
        return Restored(images.to(values) * varies, stages, status)


def evidence_of(pixels: Pixels, models: Sequence[ImageModel]) -> tuple["Evidence", Tensor, Tensor]:
    """What the network is told, and the gain and offset that take the pixels to its units."""
    from ppd_torch.nn import Evidence

    values = pixels.values.float()
    if pixels.mask is not None:
        values = fill_holes(values, pixels.mask)
    # Only light has a true zero and a true white, which the network's tone curve needs.
    whites = [(m.light_range[1] or 1.0) if m.linear_light else m.units.scale for m in models]
    gain = column([m.units.scale for m in models], values) / column(whites, values)
    offset = column([m.units.offset * m.linear_light for m in models], values)
    offset = offset / column(whites, values)
    evidence = Evidence(
        observed=offset.addcmul(values, gain),
        kernel=joint_degradation(models).kernel.to(values),
        noise=gain * column([m.solver_noise for m in models], values),
        mask=torch.ones_like(values[:, :1]) if pixels.mask is None else pixels.mask.to(values),
        trust=None if pixels.trust is None else pixels.trust.to(values),
        lights=None if pixels.lights is None else gain * pixels.lights.to(values),
        is_light=torch.ones_like(gain) if models[0].linear_light else None,
        excess=column([min(m.noise_excess, _MOST_EXCESS) for m in models], values).log(),
        is_estimated=column([m.is_estimated for m in models], values),
    )
    return evidence, gain, offset


@lru_cache
def _network(device: torch.device, is_light: bool) -> "LearnedDeblur":
    """Linear light has weights of its own, as one set for both loses about a decibel there."""
    from ppd_torch.nn import LIGHT_WEIGHTS, LearnedDeblur

    return LearnedDeblur.pretrained(LIGHT_WEIGHTS if is_light else None).to(device, torch.float32)
