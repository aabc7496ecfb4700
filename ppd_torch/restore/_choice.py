"""From the argument `psf` to a degradation for each image, and from that to the image's model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.choices import AUTO
from ppd_torch.core.notes import Note
from ppd_torch.estimate import ImageParameters, extremes
from ppd_torch.estimate.blur import BlurEstimate
from ppd_torch.imaging import (
    Degradation,
    FramePrior,
    GaussianLikelihood,
    Pixels,
    UniformBlur,
    Units,
    fill_holes,
)
from ppd_torch.operators import check_fit
from ppd_torch.restore._blind import estimate_blur
from ppd_torch.restore._kernel import normalised_kernel
from ppd_torch.restore._model import ImageModel, Restored, Restorer
from ppd_torch.restore._options import DeblurOptions, GivenNumbers
from ppd_torch.restore._photograph import photograph_model
from ppd_torch.restore._photons import CameraSettings, photon_model


@dataclass(frozen=True)
class KnownBlur:
    """The blur of one image, the notes on it, and the estimate if it was not given."""

    degradation: Degradation
    notes: Sequence[Note] = ()
    estimate: BlurEstimate | None = None


def known_blurs(
    psf: Any, pixels: Tensor, masks: Sequence[Tensor | None], options: DeblurOptions
) -> list[KnownBlur]:
    """Check or estimate the blur of each of the (B, C, ...) images."""
    ndim = pixels.ndim - 2
    if isinstance(psf, str) and psf != AUTO:
        raise ValueError(f'psf must be a kernel, None or "auto", not {psf!r}; read a file first')
    if isinstance(psf, str | BlurEstimate) and ndim != 2:
        raise ValueError(
            "the blur of a volume cannot be estimated; give psf, as widefield_kernel makes it"
        )
    if isinstance(psf, BlurEstimate):
        return [_estimated(psf)] * len(pixels)
    if isinstance(psf, str):
        return [_estimated(estimate_blur(x, mask=m)) for x, m in zip(pixels, masks, strict=True)]
    is_verbatim = options.prior is not None and options.prior.is_verbatim
    kernels, notes = normalised_kernel(psf, ndim, clean=not is_verbatim)
    check_fit(kernels, pixels, ndim)
    kernels = kernels.expand(len(pixels), *kernels.shape[1:])
    return [KnownBlur(UniformBlur(kernel[None]), notes) for kernel in kernels]


def _estimated(estimate: BlurEstimate) -> KnownBlur:
    kernel = normalised_kernel(estimate.kernel, 2, clean=False)[0]
    return KnownBlur(UniformBlur(kernel), estimate.notes, estimate)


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
    else:
        model = photon_model(*image, given, camera) or photograph_model(
            *image, given, blur.estimate
        )
    return replace(model, notes=(*blur.notes, *model.notes))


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
