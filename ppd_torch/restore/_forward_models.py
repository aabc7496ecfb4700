"""`deblur` under a blur that varies over the image, and on a finer grid than the image's."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from ppd_torch.core.checks import check_count
from ppd_torch.core.choices import AUTO
from ppd_torch.core.constants import fitted
from ppd_torch.estimate.blur import BlurEstimate
from ppd_torch.imaging import Degradation
from ppd_torch.imaging._enlargement import Subsampled, bicubic_reduction
from ppd_torch.imaging._varying_blur import BlurField
from ppd_torch.operators import VaryingBlur
from ppd_torch.restore._choice import KnownBlur, known_blurs
from ppd_torch.restore._kernel import normalised_kernel
from ppd_torch.restore._model import ImageModel
from ppd_torch.restore._options import DeblurOptions, GivenNumbers

LARGEST_SCALE = 4


def forward_models(
    psf: Any, scale: int, pixels: Tensor, masks: Sequence[Tensor | None], options: DeblurOptions
) -> list[KnownBlur]:
    """Like `known_blurs`, but `psf` may be a `VaryingBlur`, or lie on a finer grid."""
    check_count(scale, "scale")
    if scale == 1 and not isinstance(psf, VaryingBlur):
        return known_blurs(psf, pixels, masks, options)
    if pixels.ndim != 4:
        raise ValueError("scale and VaryingBlur apply to 2-D images; leave out ndim=3")
    if scale > LARGEST_SCALE:
        raise ValueError(
            f"scale must be at most {LARGEST_SCALE}, not {scale}; beyond that the image holds no "
            "more detail, so resize the result instead"
        )
    if isinstance(psf, BlurEstimate):
        raise ValueError("with scale, psf lies on the finer grid; give a kernel, or leave it out")
    if isinstance(psf, VaryingBlur):
        blurs = [_field(psf, [scale * side for side in pixels.shape[2:]])] * len(pixels)
    elif psf is None or (isinstance(psf, str) and psf == AUTO):
        blurs = [KnownBlur(bicubic_reduction(scale))] * len(pixels)
    else:
        blurs = known_blurs(psf, pixels, masks, options)
    if scale == 1:
        return blurs
    return [replace(blur, degradation=Subsampled(blur.degradation, scale)) for blur in blurs]


def _field(blur: VaryingBlur, size: Sequence[int]) -> KnownBlur:
    kernels, notes = normalised_kernel(blur.kernels.flatten(0, 1)[:, None], 2, clean=False)
    return KnownBlur(BlurField(kernels.reshape(blur.kernels.shape), size), notes)


def adapted(model: ImageModel, given: GivenNumbers) -> ImageModel:
    """Correct parameters that were chosen as if one kernel had blurred the image at its scale."""
    parameters = model.parameters
    for name in _corrections(model.degradation):
        factors = fitted("reconstruct")["forward_models"][name]
        heavier = factors["weight"] if given.weight is None else 1.0
        parameters = parameters._replace(
            weight=parameters.weight * heavier,
            coarse_share=min(parameters.coarse_share * factors["coarse_share"], 1.0),
            data_delta=parameters.data_delta * factors["data_delta"],
            prior_delta=parameters.prior_delta * factors["threshold"] / heavier,
            updates=max(parameters.updates, round(factors["updates"])),
        )
    return replace(model, parameters=parameters)


def _corrections(degradation: Degradation) -> list[str]:
    if isinstance(degradation, Subsampled):
        return [f"scale {degradation.scale}", *_corrections(degradation.fine)]
    return ["varying"] if isinstance(degradation, BlurField) else []
