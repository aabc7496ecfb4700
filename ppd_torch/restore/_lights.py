"""Lights that are brighter than white, which are restored apart from the rest of the image."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ppd_torch.core.items import last_axes
from ppd_torch.estimate import LightFit, closed, connected_parts, dilated, eroded
from ppd_torch.functions import grown

_UPDATES = 40
# The fitted scene passes from the rest to the lights between these multiples of white. The fit is
# noisy, so a lower start would take the noise of a bright sky for lights.
_FADE = 1.0, 1.6
_NEARLY_WHITE, _LEAST_SKY_RADIUS = 0.8, 24


class Lights(NamedTuple):
    """The lights of a (1, C, H, W) image, sharp and as they were recorded, with white at 1."""

    sharp: Tensor
    blurred: Tensor
    cover: Tensor  # 1 where `sharp` holds all of the scene, and 0 where it holds at most half.
    cores: Tensor  # True where the result must be white.


def find_lights(
    light: Tensor, clipped: Tensor, near: Tensor, kernel: Tensor, mask: Tensor | None
) -> Lights | None:
    """Fit the lights within the part of the image that holds all pixels that are `near` one."""
    sky = _sky(light, max(kernel.shape[-2:]))
    near = near & ~sky
    if not near.any():
        return None
    box = last_axes(_span(near, dim, kernel.shape[dim]) for dim in (-2, -1))
    fit = LightFit(light[box], clipped[box], kernel, None if mask is None else mask[box], _UPDATES)
    brightest = fit.scene.amax(1, keepdim=True)
    level = torch.maximum(avg_pool2d(brightest, 3, 1, 1), brightest / 3)
    share = dilated(((level - _FADE[0]) / (_FADE[1] - _FADE[0])).clamp(0, 1), 1)
    share = share * (1 - grown(sky[box].to(share), share))
    sharp, blurred = torch.zeros(2, *light.shape, dtype=light.dtype, device=light.device)
    sharp[box], blurred[box] = fit.grid.crop(fit.scene * share), fit.blurred(fit.scene * share)
    # The fit breaks a large light into specks and rings, differently in each channel.
    cores = torch.zeros_like(clipped)
    cores[box] = closed(sharp[box].amax(1, keepdim=True) > 1, 2) & clipped[box]
    cover = torch.zeros_like(light[:, :1])
    cover[box] = (2 * fit.grid.crop(share) - 1).clamp(min=0)
    return Lights(sharp, blurred, cover, cores)


def _sky(light: Tensor, kernel_side: int) -> Tensor:
    """Wide areas, such as a blue sky, that are near white in some channels only, with their rims.

    Such an area is barely past white. As a light, it would get the fit's noise in every channel.
    """
    is_tinted = closed((light.amax(1)[0] > _NEARLY_WHITE) & (light.amin(1)[0] < _NEARLY_WHITE), 2)
    core = eroded(is_tinted, max(kernel_side, _LEAST_SKY_RADIUS)).cpu()
    if not core.any():
        return torch.zeros_like(is_tinted)[None, None]
    parts = connected_parts(is_tinted.cpu())[0]
    sky = torch.isin(parts, parts[core].unique()).to(light.device)
    return dilated(sky, kernel_side // 2)[None, None]


def _span(near: Tensor, dim: int, reach: int) -> slice:
    used = near.movedim(dim, 0).flatten(1).any(1).nonzero()
    return slice(max(int(used[0]) - reach - 8, 0), int(used[-1]) + reach + 9)
