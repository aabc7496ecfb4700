"""Which model restores an image."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ppd_torch.core.constants import fitted
from ppd_torch.estimate import ImageParameters, extremes
from ppd_torch.imaging import (
    BicubicReduction,
    BlurField,
    Degradation,
    FramePrior,
    GaussianLikelihood,
    PhotonLikelihood,
    Pixels,
    Subsampled,
    Units,
    fill_holes,
)
from ppd_torch.restore._blurs import KnownBlur
from ppd_torch.restore._enlarging import EnlargingRestorer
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
        model = _adapted(photograph_model(*image, given), given)
        is_free = not (options.prior or options.likelihood or options.method or given.weight)
        if is_free and _corrections(blur.degradation)[0].startswith("reduced"):
            model = replace(model, restorer=EnlargingRestorer())
    else:
        model = photon_model(*image, given, camera) or _adapted(
            photograph_model(*image, given, blur.estimate), given
        )
    return replace(model, notes=(*blur.notes, *model.notes))


def _adapted(model: ImageModel, given: GivenNumbers) -> ImageModel:
    """Correct parameters that were chosen as if one kernel had blurred the image at its scale."""
    parameters = model.parameters
    for name in _corrections(model.degradation):
        factors = fitted("reconstruct")["forward_models"][name]
        heavier = factors["weight"] if given.weight is None else 1.0
        prior_delta = parameters.prior_delta * factors["threshold"] / heavier
        # What the pixels do not show moves only as fast as the data term's step allows.
        longer = factors["data_delta"] * prior_delta ** factors["data_delta_power"]
        parameters = parameters._replace(
            weight=parameters.weight * heavier,
            coarse_share=min(parameters.coarse_share * factors["coarse_share"], 1.0),
            data_delta=parameters.data_delta * longer,
            prior_delta=prior_delta,
            updates=max(parameters.updates, round(factors["updates"])),
        )
    return replace(model, parameters=parameters)


def _corrections(degradation: Degradation) -> list[str]:
    if isinstance(degradation, Subsampled):
        kind = "reduced" if isinstance(degradation.fine, BicubicReduction) else "sampled"
        return [f"{kind} {degradation.scale}", *_corrections(degradation.fine)]
    return ["varying"] if isinstance(degradation, BlurField) else []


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
