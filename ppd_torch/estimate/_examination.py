"""Everything that is measured from one image before its model is chosen."""

from dataclasses import dataclass, replace

import torch
from numpy.typing import NDArray
from torch import Tensor

from ppd_torch.estimate._extremes import Extremes, extremes
from ppd_torch.estimate._statistics import ImageStatistics, image_statistics
from ppd_torch.estimate._symptoms import symptoms
from ppd_torch.estimate._untouched import LIGHT, ORDINARY, PixelKinds, classify_pixels
from ppd_torch.estimate._windows import Windows, sample_windows

_LEAST_SIDE = 32  # A smaller image shows too little to be judged.
_MOST_OVERLAYS = 0.2  # If this much of an image is too sharp, the kernel is at fault.


@dataclass(frozen=True)
class Examination:
    """The measurements, all of which leave out the pixels that the blur never touched.

    Attributes:
        symptoms: What `assess` takes, or None if the image cannot or need not be judged.
    """

    limits: Extremes
    pixels: PixelKinds
    windows: Windows
    statistics: ImageStatistics
    symptoms: NDArray | None


def examine(
    pixels: Tensor, mask: Tensor | None, kernel: Tensor, classify: bool, is_uniform: bool = True
) -> Examination:
    """Measure a (C, ...) image that a (C or 1, ...) kernel is said to have blurred.

    Args:
        classify: Whether to look for what breaks the model, which only a 2-D image allows.
        is_uniform: Whether the kernel holds at every pixel, rather than being a typical one.
    """
    limits, kinds = extremes(pixels, mask), PixelKinds()
    if classify:
        kinds = classify_pixels(pixels, mask, kernel, limits, only_bars=not is_uniform)
    area = pixels[0].numel()
    if kinds.overlays > _MOST_OVERLAYS * area:
        bars = classify_pixels(pixels, mask, kernel, limits, only_bars=True)
        kinds = replace(bars, details=kinds.details, overlays=kinds.overlays, is_too_sharp=True)
    if kinds.kinds is not None:
        limits = extremes(pixels, _among(mask, kinds.kinds <= LIGHT, pixels))
        # The rim of a light breaks the linear model too, which must not be taken for noise.
        mask = _among(mask, kinds.kinds == ORDINARY, pixels)
    windows = sample_windows(pixels, mask, kernel)
    found = image_statistics(windows.values.numpy(), windows.valid, windows.kernel)
    described = None
    if classify and is_uniform and found.details and min(pixels.shape[1:]) >= _LEAST_SIDE:
        described = symptoms(found, windows.valid, limits, kinds, area)
    return Examination(limits, kinds, windows, found, described)


def _among(mask: Tensor | None, chosen: Tensor, like: Tensor) -> Tensor | None:
    """The usable pixels that are chosen, or all usable ones if that would leave none."""
    both = chosen.to(like.device) if mask is None else torch.logical_and(mask, chosen.to(mask))
    return both if both.any() else mask
