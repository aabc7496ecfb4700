"""What the restorers of photographs do before and after they solve."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ppd_torch.imaging import Pixels, to_encoded, to_linear
from ppd_torch.restore._clipping import saturated, solid_black, with_noise_unclipped
from ppd_torch.restore._model import ImageModel, Restored, Restorer, column
from ppd_torch.restore._options import DeblurOptions


class NormalisedRestorer(Restorer):
    """A restorer that solves in the model's units, and in linear light if the model asks for it.

    A subclass writes `solve`.

    Attributes:
        models_clipping: Whether `solve` takes clipped pixels as lower bounds.
    """

    models_clipping = True

    def solve(
        self, pixels: Pixels, models: Sequence[ImageModel], options: DeblurOptions
    ) -> Restored:
        """Like `restore`, with the values in the units of each model."""
        raise NotImplementedError

    def restore(
        self, pixels: Pixels, models: Sequence[ImageModel], options: DeblurOptions
    ) -> Restored:
        model, given = models[0], pixels.values
        values: Tensor = given
        black = None if model.prior.is_verbatim else solid_black(given, pixels.mask, models)
        if self.models_clipping and not (
            model.prior.is_verbatim or model.likelihood.counts_photons
        ):
            pixels = pixels._replace(clipped=saturated(given, models))
            values = with_noise_unclipped(given, models)
        if model.linear_light:
            values = to_linear(values)
        offset, scale = (column(row, given) for row in zip(*(m.units for m in models), strict=True))
        result = self.solve(pixels._replace(values=(values - offset).div_(scale)), models, options)
        images = torch.addcmul(offset, result.images, scale)
        if model.likelihood.counts_photons:
            images.clamp_(min=0)
        if model.linear_light:
            images = to_encoded(images)
        if black is not None and images.shape == given.shape:
            images = given.where(black, images)
        return result._replace(images=images)
