"""From the arguments `psf` and `scale` to a forward model for each image."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.choices import AUTO
from ppd_torch.core.notes import Note
from ppd_torch.estimate import Camera, PhotonCounts
from ppd_torch.estimate.blur import BlurEstimate
from ppd_torch.imaging import BicubicReduction, BlurField, Degradation, Subsampled, UniformBlur
from ppd_torch.operators import Blur, LinearOperator, VaryingBlur, check_fit, kernel_tensor
from ppd_torch.restore._blind import each_searched, estimate_blur
from ppd_torch.restore._estimated_field import EstimatedField
from ppd_torch.restore._kernel import normalised_kernel, stacked_kernels
from ppd_torch.restore._settings import Settings

LARGEST_SCALE = 4


@dataclass(frozen=True)
class KnownBlur:
    """The blur of one image, the notes on it, any estimate, and what to try if it does not fit."""

    forward: Degradation
    notes: Sequence[Note] = ()
    estimate: BlurEstimate | None = None
    remedy: str = "try a smaller or another kernel, or leave it out to have the blur estimated"


def known_blurs(
    psf: Any, pixels: Tensor, mask: Tensor | None, settings: Settings
) -> list[KnownBlur]:
    """Check or estimate the blur of each of the (B, C, ...) images."""
    scale = settings.scale
    if isinstance(psf, VaryingBlur):
        check_fit(psf.kernels[0, 0], pixels)
        blurs = [_varying(psf.kernels, [scale * side for side in pixels.shape[2:]])] * len(pixels)
    elif scale > 1 and (psf is None or isinstance(psf, str)):
        blurs = [KnownBlur(BicubicReduction(scale))] * len(pixels)
    elif isinstance(psf, str | BlurEstimate):
        blurs = each_searched(lambda _, one, own: _estimated(psf, one, own, settings), pixels, mask)
    else:
        blurs = _given(getattr(psf, "kernel", psf), pixels, settings)
    if scale == 1:
        return blurs
    return [replace(blur, forward=Subsampled(blur.forward, scale)) for blur in blurs]


def check_psf(psf: Any, settings: Settings) -> None:
    """Refuse a kind of blur that the other arguments rule out."""
    ndim, scale = settings.ndim, settings.scale
    if isinstance(psf, LinearOperator) and not isinstance(psf, Blur | VaryingBlur):
        raise TypeError(
            f"psf must be a kernel, a Blur or a VaryingBlur, not {type(psf).__name__}; "
            "ppd_torch.reconstruct takes any operator"
        )
    if isinstance(psf, str) and psf not in (AUTO, "field", "stars"):
        raise ValueError(
            f'psf must be a kernel, None, "auto", "field" or "stars", not {psf!r}; '
            "read a file first"
        )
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
    if scale > 1 and isinstance(psf, BlurEstimate | str) and psf != AUTO:
        raise ValueError("with scale, psf lies on the finer grid; give a kernel, or leave it out")


def _given(psf: Any, pixels: Tensor, settings: Settings) -> list[KnownBlur]:
    ndim = settings.ndim
    kernels = kernel_tensor(torch.ones([1] * ndim) if psf is None else psf, ndim).detach().cpu()
    # Each image's kernel is cleaned and centred by itself, as it would be outside the batch.
    parts = kernels.split(1) if kernels.ndim == pixels.ndim else [kernels]
    cleaned = [normalised_kernel(part, ndim, clean=not settings.is_verbatim) for part in parts]
    check_fit(stacked_kernels([kernel for kernel, _ in cleaned]), pixels, ndim)
    # The blur of a volume cannot be estimated.
    remedy = "check the optics and the voxel size" if ndim == 3 else KnownBlur.remedy
    blurs = [KnownBlur(UniformBlur(kernel), notes, remedy=remedy) for kernel, notes in cleaned]
    return blurs * (len(pixels) // len(blurs))


def _varying(grid: Tensor, size: Sequence[int]) -> KnownBlur:
    kernels, notes = normalised_kernel(grid.flatten(0, -3)[:, None], 2, clean=False)
    return KnownBlur(BlurField(kernels.reshape(grid.shape), size), notes)


def _estimated(
    psf: str | BlurEstimate, pixels: Tensor, mask: Tensor | None, settings: Settings
) -> KnownBlur:
    is_counts = settings.asks_for_counts or bool(settings.resolution)
    estimate = estimate_blur(pixels, psf, None, mask, is_counts) if isinstance(psf, str) else psf
    if estimate.kernel.ndim > 3:
        return KnownBlur(
            _varying(estimate.kernel, pixels.shape[1:]).forward, estimate.notes, estimate
        )
    if estimate.field and psf == AUTO and _counts_photons(pixels, mask, estimate.kernel):
        estimate = estimate_blur(pixels, mask=mask, may_vary=False)
    if estimate.field:
        field = EstimatedField(estimate, estimate.field, pixels.shape[1:])
        return KnownBlur(field, estimate.notes, estimate)
    kernel = normalised_kernel(estimate.kernel, 2, clean=False)[0]
    return KnownBlur(UniformBlur(kernel), estimate.notes, estimate, "compare the two")


def _counts_photons(pixels: Tensor, mask: Tensor | None, kernel: Tensor) -> bool:
    """A specimen or a galaxy is soft here and crisp there by nature, and not by its blur."""
    cameras = [Camera()] * len(pixels)
    return PhotonCounts(pixels, mask, kernel.double()[None], cameras).is_recognised
