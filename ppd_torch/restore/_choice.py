"""Which model restores an image."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ppd_torch.estimate import ImageParameters, extremes, is_everyday_photograph
from ppd_torch.imaging import (
    Degradation,
    FramePrior,
    GaussianLikelihood,
    PhotonLikelihood,
    Pixels,
    Units,
    fill_holes,
)
from ppd_torch.restore._adaptation import adapted
from ppd_torch.restore._blurs import KnownBlur
from ppd_torch.restore._learned import LearnedPrior
from ppd_torch.restore._model import ImageModel, Restored, Restorer
from ppd_torch.restore._options import DeblurOptions, GivenNumbers
from ppd_torch.restore._photograph import photograph_model
from ppd_torch.restore._photons import CameraSettings, photon_model


def choose_model(
    pixels: Tensor,
    mask: Tensor | None,
    blur: KnownBlur,
    options: DeblurOptions,
    given: GivenNumbers,
    camera: CameraSettings,
) -> ImageModel:
    """The model for one (C, ...) image."""
    image = pixels, mask, blur.degradation, options
    if blur.estimate is not None and blur.estimate.kind == "none":
        model = _unchanged_model(*image)
    elif blur.degradation.scale > 1:
        if camera.is_given or isinstance(options.likelihood, PhotonLikelihood):
            raise ValueError(
                "the photon model restores an image at its own scale; leave out scale, or "
                'subtract the offset and use likelihood="poisson"'
            )
        model = adapted(photograph_model(*image, given), options, given)
    else:
        model = photon_model(*image, given, camera) or _photograph(
            pixels, mask, blur, options, given
        )
    return replace(model, notes=(*blur.notes, *model.notes))


def _photograph(
    pixels: Tensor,
    mask: Tensor | None,
    blur: KnownBlur,
    options: DeblurOptions,
    given: GivenNumbers,
) -> ImageModel:
    """The network has learned the errors of an estimated kernel, so it gets such photographs."""
    # Whoever gives one of these has chosen the variational model.
    chosen = options.prior, options.likelihood, options.method, options.iterations, given.weight
    is_free = all(value is None for value in chosen) and given.strength > 0
    is_learned = is_free and blur.estimate is not None and is_everyday_photograph(pixels, mask)
    if is_learned:
        options = replace(options, prior=LearnedPrior())
    model = photograph_model(pixels, mask, blur.degradation, options, given, blur.estimate)
    return adapted(model, options, given)


class _Unchanged(Restorer):
    """Hands back an image in which no blur was found, with only its missing pixels filled in."""

    def restore(
        self, pixels: Pixels, models: Sequence[ImageModel], options: DeblurOptions
    ) -> Restored:
        values, mask = pixels[:2]
        none = torch.zeros(len(values), dtype=torch.long, device=values.device)
        return Restored(values.clone() if mask is None else fill_holes(values, mask), none, none)


def _unchanged_model(
    pixels: Tensor, mask: Tensor | None, degradation: Degradation, options: DeblurOptions
) -> ImageModel:
    parts = options.likelihood or GaussianLikelihood(), options.prior or FramePrior(), _Unchanged()
    nothing = ImageParameters(0.0, 0.0, 1.0, 1.0, 1.0, 0)
    return ImageModel(degradation, *parts, nothing, 0.0, extremes(pixels, mask), Units(0.0, 1.0))
