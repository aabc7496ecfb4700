"""Take the lights that are brighter than white out of an image, and restore the rest without them."""

from typing import NamedTuple

import torch
from torch import Tensor

from ppd_torch.estimate import LightFit, closed

_UPDATES = 40
# A pixel of the fitted scene passes from the rest to the lights between these multiples of white.
_FADE = 0.7, 1.3


class Lights(NamedTuple):
    """The lights of a (1, C, H, W) image, sharp and as they were recorded, with white at 1."""

    sharp: Tensor
    blurred: Tensor
    cores: Tensor  # True where the result must be white.


def find_lights(
    light: Tensor, clipped: Tensor, near: Tensor, kernel: Tensor, mask: Tensor | None
) -> Lights:
    """Fit the lights within the part of the image that holds all pixels that are `near` one."""
    box = (..., *(_span(near, dim, kernel.shape[dim]) for dim in (-2, -1)))
    fit = LightFit(light[box], clipped[box], kernel, None if mask is None else mask[box], _UPDATES)
    # A fit to noisy data breaks a large light into specks and rings, which a closing joins.
    cores = closed(fit.scene > 1, 2)
    share = ((fit.scene - _FADE[0]) / (_FADE[1] - _FADE[0])).clamp(0, 1)
    sharp, blurred = torch.zeros(2, *light.shape, dtype=light.dtype, device=light.device)
    sharp[box], blurred[box] = fit.grid.crop(fit.scene * share), fit.blurred(fit.scene * share)
    whole_cores = torch.zeros_like(clipped)
    whole_cores[box] = fit.grid.crop(cores) & clipped[box]
    return Lights(sharp, blurred, whole_cores)


def _span(near: Tensor, dim: int, reach: int) -> slice:
    used = near.movedim(dim, 0).flatten(1).any(1).nonzero()
    return slice(max(int(used[0]) - reach - 8, 0), int(used[-1]) + reach + 9)
