"""Choose among the kinds of blur, and say how far the answer can be trusted."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ppd_torch.core.notes import Note
from ppd_torch.estimate.blur._kernels import extent, trimmed
from ppd_torch.estimate.blur._pyramid import coarse_to_fine
from ppd_torch.estimate.blur._regions import read_regions

KINDS = ("auto", "shake", "motion", "defocus", "gaussian")
_LONGEST = 150


@dataclass(frozen=True)
class BlurEstimate:
    """The blur that was found in an image.

    Attributes:
        kernel: (h, w) in float32 on the image's device, of sum 1 and centred at `size // 2`.
        kind: "none", "shake", "motion", "defocus" or "gaussian".
        size: In pixels: the length of shake or motion, the diameter of defocus, or the full
            width at half maximum of a Gaussian. It is 0 for "none".
        notes: What the user should know about the estimate.
        strength: A factor on the prior's weight, which allows for the errors of the kernel.
        linear_light: Whether the blur acted before the sRGB curve, or None if that is unknown.
    """

    kernel: Tensor
    kind: str
    size: float
    notes: tuple[Note, ...] = ()
    strength: float = 1.0
    linear_light: bool | None = None


def find_blur(
    images: Sequence[Tensor], masks: Sequence[Tensor | None], kind: str, max_size: float | None
) -> BlurEstimate:
    """The blur that (C, H, W) images share. Each mask is (1, H, W), and False at missing pixels."""
    regions = read_regions(images, masks)
    none = torch.ones(1, 1, device=images[0].device)
    if regions is None:
        return BlurEstimate(none, "none", 0.0, (Note("The image is too small or too plain."),))
    kernel = trimmed(coarse_to_fine(regions.as_stored(), max_size or _LONGEST)[-1].at(1.0))
    if kernel.max() > 0.5:
        return BlurEstimate(none, "none", 0.0, (Note("No blur was found."),))
    return BlurEstimate(kernel, "shake", extent(kernel), strength=2.0)
