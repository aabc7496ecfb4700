"""The blur of images of the sky, as an estimate like any other."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ppd_torch.core.notes import Note
from ppd_torch.core.pixels import as_floats, masked
from ppd_torch.estimate.blur import BlurEstimate
from ppd_torch.estimate.stars._psf import FEWEST_STARS, StarPsf, psf_from_stars

_TOO_FEW = Note(
    f"There are too few stars to measure the blur on, so the image is left as it was. It takes "
    f"{FEWEST_STARS} clear ones that are not saturated; if you know the PSF, give it.",
    is_warning=True,
    topic="stars",
)


def blur_from_stars(
    images: Sequence[Tensor],
    masks: Sequence[Tensor | None],
    is_sky: bool,
    max_size: float | None = None,
) -> BlurEstimate:
    """The blur of (C, H, W) images, of which several stand for the one of median seeing.

    Its kernel is (h, w), or (C, h, w) for several channels, and has the axes (rows, columns)
    before those if it varies over the field. A channel with too few stars borrows another's.
    """
    each = [_of_channels(image, mask, is_sky) for image, mask in zip(images, masks, strict=True)]
    allowed = [own for own in each if own and _width(own) <= (max_size or np.inf)]
    found = sorted(allowed, key=_width)
    if not found:
        nothing = torch.ones(1, 1, dtype=torch.float32, device=images[0].device)
        return BlurEstimate(nothing, "none", 0.0, (_TOO_FEW,))
    channels = found[(len(found) - 1) // 2]
    side = max(own.kernels.shape[-1] for own in channels)
    margins = ([(0, 0)] * 2 + [((side - c.kernels.shape[-1]) // 2,) * 2] * 2 for c in channels)
    padded = (np.pad(own.kernels, rim) for own, rim in zip(channels, margins, strict=True))
    kernels = np.stack(np.broadcast_arrays(*padded), 2).squeeze().astype(np.float32)
    widths = np.concatenate([own.widths.ravel() for own in channels])
    low, high = f"{widths.min():.1f}", f"{widths.max():.1f}"
    note = Note(
        f"The PSF was measured on {max(len(own.places) for own in channels)} stars. Its FWHM is "
        f"{low if low == high else f'from {low} to {high}'} pixels."
    )
    estimate = BlurEstimate(
        torch.from_numpy(kernels), "stars", _width(channels), (note,), linear_light=False
    )
    return estimate.to(images[0].device)


def _width(channels: list[StarPsf]) -> float:
    return float(np.mean([own.widths.mean() for own in channels]))


def _of_channels(image: Tensor, mask: Tensor | None, is_sky: bool) -> list[StarPsf]:
    planes = masked(as_floats(image), mask, torch.nan).cpu()
    found = [psf_from_stars(plane.numpy(), is_sky) for plane in planes]
    known = sorted(filter(None, found), key=lambda own: len(own.places))
    return known and [own or known[-1] for own in found]
