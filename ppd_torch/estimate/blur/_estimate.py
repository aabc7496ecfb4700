"""Choose among the kinds of blur, and say how far the answer can be trusted."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ppd_torch.core.notes import Note
from ppd_torch.estimate.blur._candidates import weigh_candidates
from ppd_torch.estimate.blur._regions import read_regions
from ppd_torch.estimate.blur._result import BlurEstimate

LONGEST = 150


def find_blur(
    images: Sequence[Tensor], masks: Sequence[Tensor | None], kind: str, max_size: float | None
) -> BlurEstimate:
    """The blur that (C, H, W) images share. Each mask is (1, H, W), and False at missing pixels."""
    regions = read_regions(images, masks)
    none = torch.ones(1, 1, device=images[0].device)
    if regions is None:
        return BlurEstimate(none, "none", 0.0, (Note("The image is too small or too plain."),))
    hearing = weigh_candidates(regions, kind, max_size or LONGEST)
    best, support = max(hearing.weighed, key=lambda pair: pair[1].total)
    if support.total < 0.05 or best.kernel.square().sum() > 0.15:
        return BlurEstimate(none, "none", 0.0, (Note("No blur was found."),))
    return BlurEstimate(best.kernel.to(none), best.kind, best.size, (), 2.0, hearing.linear_light > 0)
