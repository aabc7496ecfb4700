"""From the arguments `psf` and `scale` to a degradation for each image."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from ppd_torch.core.checks import check_count
from ppd_torch.core.choices import AUTO
from ppd_torch.core.notes import Note
from ppd_torch.estimate.blur import BlurEstimate
from ppd_torch.imaging import BicubicReduction, BlurField, Degradation, Subsampled, UniformBlur
from ppd_torch.operators import VaryingBlur, check_fit, kernel_tensor
from ppd_torch.restore._blind import estimate_blur
from ppd_torch.restore._kernel import normalised_kernel, stacked_kernels
from ppd_torch.restore._options import DeblurOptions

LARGEST_SCALE = 4


@dataclass(frozen=True)
class KnownBlur:
    """The blur of one image, the notes on it, and the estimate if it was not given."""

    degradation: Degradation
    notes: Sequence[Note] = ()
    estimate: BlurEstimate | None = None


def known_blurs(
    psf: Any,
    pixels: Tensor,
    masks: Sequence[Tensor | None],
    options: DeblurOptions,
    scale: int = 1,
) -> list[KnownBlur]:
    """Check or estimate the blur of each of the (B, C, ...) images."""
    _check_arguments(psf, pixels.ndim - 2, scale)
    if isinstance(psf, VaryingBlur):
        blurs = [_varying(psf, [scale * side for side in pixels.shape[2:]])] * len(pixels)
    elif scale > 1 and (psf is None or isinstance(psf, str)):
        blurs = [KnownBlur(BicubicReduction(scale))] * len(pixels)
    elif isinstance(psf, BlurEstimate):
        blurs = [_estimated(psf)] * len(pixels)
    elif isinstance(psf, str):
        blurs = [_estimated(estimate_blur(x, mask=m)) for x, m in zip(pixels, masks, strict=True)]
    else:
        blurs = _given(psf, pixels, options)
    if scale == 1:
        return blurs
    return [replace(blur, degradation=Subsampled(blur.degradation, scale)) for blur in blurs]


def _check_arguments(psf: Any, ndim: int, scale: int) -> None:
    check_count(scale, "scale")
    if isinstance(psf, str) and psf != AUTO:
        raise ValueError(f'psf must be a kernel, None or "auto", not {psf!r}; read a file first')
    if ndim != 2 and (scale > 1 or isinstance(psf, VaryingBlur)):
        raise ValueError("scale and VaryingBlur apply to 2-D images, not to volumes")
    if ndim != 2 and isinstance(psf, str | BlurEstimate):
        raise ValueError(
            "the blur of a volume cannot be estimated; give psf, as widefield_kernel makes it"
        )
    if scale > LARGEST_SCALE:
        raise ValueError(
            f"scale must be at most {LARGEST_SCALE}, not {scale}; beyond that the image holds no "
            "more detail, so resize the result instead"
        )
    if scale > 1 and isinstance(psf, BlurEstimate):
        raise ValueError("with scale, psf lies on the finer grid; give a kernel, or leave it out")


def _given(psf: Any, pixels: Tensor, options: DeblurOptions) -> list[KnownBlur]:
    ndim = pixels.ndim - 2
    is_verbatim = options.prior is not None and options.prior.is_verbatim
    parts = [psf]
    if psf is not None:
        kernels = kernel_tensor(psf, ndim).detach().cpu()
        # Each image's kernel is cleaned and centred by itself, as it would be outside the batch.
        parts = list(kernels.split(1)) if kernels.ndim == pixels.ndim else [kernels]
    cleaned = [normalised_kernel(part, ndim, clean=not is_verbatim) for part in parts]
    check_fit(stacked_kernels([kernel for kernel, _ in cleaned]), pixels, ndim)
    blurs = [KnownBlur(UniformBlur(kernel), notes) for kernel, notes in cleaned]
    return blurs * (len(pixels) // len(blurs))


def _varying(blur: VaryingBlur, size: Sequence[int]) -> KnownBlur:
    kernels, notes = normalised_kernel(blur.kernels.flatten(0, 1)[:, None], 2, clean=False)
    return KnownBlur(BlurField(kernels.reshape(blur.kernels.shape), size), notes)


def _estimated(estimate: BlurEstimate) -> KnownBlur:
    kernel = normalised_kernel(estimate.kernel, 2, clean=False)[0]
    return KnownBlur(UniformBlur(kernel), estimate.notes, estimate)
