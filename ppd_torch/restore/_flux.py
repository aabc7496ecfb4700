"""Giving back the light that a prior takes from a Poisson restoration."""

from collections.abc import Sequence

import torch

from ppd_torch.core.items import safe_divide
from ppd_torch.functions import corner_of
from ppd_torch.imaging import Pixels
from ppd_torch.restore._model import ImageModel, Restored, joint_degradation
from ppd_torch.restore._options import DeblurOptions
from ppd_torch.restore._variational import VariationalRestorer


class FluxKeepingRestorer(VariationalRestorer):
    """Scales each channel of the minimiser by the factor that the counts make most likely.

    A norm R is lowered by dimming the scene, so the minimiser of a Poisson likelihood plus
    weight · R explains fewer photons than were counted: exactly weight · R(x) fewer. In a dim
    image that is a large share of them.
    """

    def solve(
        self, pixels: Pixels, models: Sequence[ImageModel], options: DeblurOptions
    ) -> Restored:
        result = super().solve(pixels, models, options)
        observation = joint_degradation(models).observe(pixels, options.boundary, split=False)
        scene = observation.grid.extend(result.images.clamp(min=0))
        explained = corner_of(observation.operator(scene), pixels.values.shape[2:])
        both = torch.stack([pixels.values, explained])
        if pixels.mask is not None:
            both = both.where(pixels.mask, 0)
        counted, expected = both.sum(tuple(range(3, both.ndim)), keepdim=True)
        return result._replace(images=result.images * safe_divide(counted, expected, 1.0))
