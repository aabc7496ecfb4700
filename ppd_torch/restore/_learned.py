"""Restoration by the trained network."""

from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING

import torch

from ppd_torch.imaging import BuiltInPrior, Levels, Pixels, UniformBlur, Units
from ppd_torch.restore._model import ImageModel, Restored, column, joint_degradation
from ppd_torch.restore._normalised import NormalisedRestorer
from ppd_torch.restore._options import DeblurOptions, GivenNumbers
from ppd_torch.solvers import Status

if TYPE_CHECKING:
    from ppd_torch.nn import LearnedDeblur


class LearnedPrior(BuiltInPrior, NormalisedRestorer):
    """`LearnedDeblur` with the shipped weights, which is prior and solver in one."""

    name = "learned"
    models_clipping = False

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
        network, observed = _network(values.device), values.float()
        noise = observed.new_tensor([model.solver_noise for model in models])
        images = network(observed, blur.kernel.to(observed), noise, options.boundary, pixels.mask)
        # An image without any variation has nothing to restore.
        varies = column([model.limits.low != model.limits.high for model in models], values)
        stages = torch.full((len(models),), network.stages, device=values.device)
        status = torch.full_like(stages, Status.CONVERGED)
        return Restored(images.to(values) * varies, stages, status)


@lru_cache
def _network(device: torch.device) -> "LearnedDeblur":
    from ppd_torch.nn import LearnedDeblur

    return LearnedDeblur.pretrained().to(device, torch.float32)
