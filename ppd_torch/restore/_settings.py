"""The arguments of `deblur`, checked before any work is done."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.checks import check_broadcast, check_choice, check_count, non_negative_tensor
from ppd_torch.imaging import BOUNDARIES
from ppd_torch.imaging import PRIORS as CONVEX_PRIORS
from ppd_torch.restore._pictures import as_batch

PRIORS = (*CONVEX_PRIORS, "learned")
LIKELIHOODS = ("gaussian", "poisson")


@dataclass(frozen=True)
class Settings:
    """What holds for every image of a call."""

    prior: str = "frame"
    boundary: str = "unknown"
    method: Any = None
    iterations: int | None = None
    likelihood: str = "gaussian"
    linear_light: bool = False
    tile: int | None = None

    def __post_init__(self) -> None:
        check_choice(self.prior, PRIORS, "prior")
        check_choice(self.boundary, BOUNDARIES, "boundary")
        check_choice(self.likelihood, LIKELIHOODS, "likelihood")
        if self.iterations is not None:
            check_count(self.iterations, "iterations")
        if self.tile is not None:
            check_count(self.tile, "tile", least=0)
        if self.prior == "learned" and (self.method or self.iterations or self.poisson):
            raise ValueError(
                'prior="learned" is a fixed network for Gaussian noise; leave out method, '
                "iterations and likelihood, or choose another prior"
            )

    @property
    def poisson(self) -> bool:
        return self.likelihood == "poisson"


def per_image(values: Any, name: str, count: int) -> list[Any]:
    """One number for each image, or None for each."""
    if values is None:
        return [None] * count
    tensor = non_negative_tensor(values, name).detach().flatten()
    if len(tensor) not in (1, count):
        raise ValueError(
            f"{name} takes one number, or one for each of {count} image(s), not {len(tensor)}"
        )
    return tensor.expand(count).tolist()


def usable_pixels(mask: Any, pixels: Tensor) -> Tensor | None:
    """The mask as (B, 1, H, W) booleans. A pixel counts only if all its channels do."""
    if mask is None:
        return None
    usable = as_batch(mask).pixels
    check_broadcast(
        usable.shape,
        pixels.shape,
        f"a mask of shape {tuple(usable.shape)} does not fit images of shape "
        f"{tuple(pixels.shape)}; give (H, W), or the shape of the image",
    )
    usable = usable.to(pixels.device, torch.bool).all(1, keepdim=True)
    if not usable.flatten(1).any(1).all():
        raise ValueError("the mask hides a whole image; it must be True or non-zero on good pixels")
    return usable.expand(len(pixels), 1, *pixels.shape[2:])
