"""The priors: each is a norm of the coefficients that an operator gives."""

import torch
from torch import Tensor

from ppd_torch.core.checks import check_choice
from ppd_torch.functions import L1, Function, GroupL1
from ppd_torch.operators import Gradient, HaarDetails, LinearOperator, WaveletTransform

PRIORS = ("frame", "tv", "wavelet")
COARSE_SHARE = 0.3


def prior_terms(
    prior: str, weight: Tensor, coarse_share: Tensor | float = COARSE_SHARE, periodic: bool = True
) -> tuple[LinearOperator, Function]:
    """The operator D and the norm h of a prior h(Dx) on (B, C, H, W).

    Args:
        weight: One number, or one per image.
        coarse_share: The weight of the frame's second level, relative to its first.
        periodic: Whether total variation compares opposite edges, as the wavelets always do.
    """
    check_choice(prior, PRIORS, "prior")
    weight = weight.reshape(-1)
    if prior == "wavelet":
        return WaveletTransform("haar", levels=3), L1(weight)
    if prior == "tv":
        return Gradient("circular" if periodic else "replicate"), GroupL1(weight, dim=(1, 2))
    levels = torch.stack(torch.broadcast_tensors(weight, weight * coarse_share), dim=1)
    return HaarDetails(levels=2), GroupL1(levels.view(-1, 1, 2, 1, 1, 1), dim=(1, 3))
