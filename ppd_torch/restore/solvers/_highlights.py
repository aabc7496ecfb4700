"""Clipped highlights, which bound the scene's light from below and may be far past white.

No quadratic solver reaches a hundred times white in a few updates, and the rings of such a lamp
would dwarf the scene around it. So a non-negative fit first finds how much light past white meets
the bounds. The blur of that excess is taken off the data, which leaves the blurred image of what a
screen can show. Any prior restores that as usual, and the excess is added back.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ppd_torch.core.items import last_axes
from ppd_torch.core.pixels import both, masked
from ppd_torch.estimate import LIGHT, NEAR_WHITE, LightFit, closed, eroded
from ppd_torch.imaging import Degradation, Pixels, fill_holes
from ppd_torch.restore._model import Tiles
from ppd_torch.restore._tiles import cut

_UPDATES, _HEAD_START = 40, 1.0
# The error of a pixel grows with this power of this share of the light that was taken out of it.
_ERROR, _POWER = 0.4, 1.7
_CEILING = 1.2  # of white. The fit is noisy, and a solver meets so near a bound by itself.
_FAINT = 0.005  # of white


class Highlights(NamedTuple):
    """The light past white, sharp and as it was recorded, and the weight that it leaves a pixel."""

    sharp: Tensor | float = 0.0
    blurred: Tensor | float = 0.0
    weights: Tensor | float = 1.0


def without_highlights(pixels: Pixels, tiles: Tiles) -> tuple[Pixels, Highlights]:
    """Take the highlights out of the linear pixels of a tile, which is alone if it has any."""
    sensor, forward = tiles.models[0].sensor, tiles.models[0].forward
    near, clipped = _near_highlights(tiles)
    if not near.any():
        return pixels, Highlights()
    dark, white = sensor.light_range
    light = Pixels((pixels.values - dark) / (white - dark), pixels.mask, clipped, pixels.region)
    sharp, blurred, rest = _split(light, near, forward)

    # Where the excess outshines the rest, its errors drown it, so the rest is guessed from around.
    # A channel that clipped by itself, as in a blue sky, takes nothing from the others.
    spill = blurred * (~clipped | ((blurred > _FAINT).float().mean(1, keepdim=True) > 0.5))
    is_clear = (spill - rest).mean(1, keepdim=True) < _FAINT
    rest = fill_holes(rest, both(is_clear, pixels.mask))
    # The fit breaks a large lamp into specks and rings, but all that they enclose is white.
    is_core = closed(sharp.amax(1, keepdim=True) > 0, 2) & clipped & ~is_clear
    sharp = sharp.maximum(is_core.to(sharp))

    noise = max(sensor.noise * sensor.noise_gain / (white - dark), 1e-4)
    error = (_ERROR * smoothed(spill.mean(1, keepdim=True).clamp(0, 1), 1) / noise) ** _POWER
    pixels = pixels._replace(
        values=dark + (white - dark) * rest,
        clipped=clipped & is_clear,
        trust=1 / (error + (1 if pixels.trust is None else 1 / pixels.trust)),
    )
    return pixels, Highlights((white - dark) * sharp, (white - dark) * blurred, 1 / (1 + error))


def _near_highlights(tiles: Tiles) -> tuple[Tensor, Tensor]:
    """The pixels that a highlight may have lit, and those that are only lower bounds."""
    sensor, (given, mask) = tiles.models[0].sensor, tiles.pixels[:2]
    clipped = given >= sensor.limits.low + NEAR_WHITE * sensor.span
    clipped &= sensor.limits.share_high > 0
    near = eroded(clipped, 1).any(1, keepdim=True)  # Single clipped pixels are mostly noise.
    if sensor.kinds is not None:
        near |= cut(sensor.kinds[None], tiles.pixels.region or ()).to(near.device) == LIGHT
    return masked(near, mask, torch.zeros_like(near)), clipped


def _split(light: Pixels, near: Tensor, forward: Degradation) -> tuple[Tensor, Tensor, Tensor]:
    """The excess over white, its blur, and the pixels without that. Only a box is fitted."""
    values, mask, clipped, region = light[:4]
    assert clipped is not None and region is not None
    spans = [_span(near, dim, forward.kernel.shape[dim]) for dim in (-2, -1)]
    box, part = (
        last_axes(spans),
        tuple(axis[span] for axis, span in zip(region, spans, strict=True)),
    )
    usable = masked(torch.ones_like(near), mask, torch.zeros_like(near))[box]
    fit = LightFit(Pixels(values[box], usable, clipped[box], part), forward, _UPDATES, _HEAD_START)
    excess = (fit.scene - _CEILING).clamp(min=0)
    sharp, blurred, rest = torch.zeros_like(values), torch.zeros_like(values), values.clone()
    sharp[box], blurred[box] = fit.grid.crop(excess), fit.blurred(excess)
    rest[box] = values[box].maximum(fit.blurred(fit.scene)).where(clipped[box], values[box])
    return sharp, blurred, rest.sub_(blurred)


def _span(near: Tensor, dim: int, reach: int) -> slice:
    used = near.movedim(dim, 0).flatten(1).any(1).nonzero()
    return slice(max(int(used[0]) - reach - 8, 0), int(used[-1]) + reach + 9)


def smoothed(planes: Tensor, radius: int) -> Tensor:
    """The means over squares of this radius, within each plane."""
    flat = planes.reshape(-1, 1, *planes.shape[-2:])
    return avg_pool2d(flat, 2 * radius + 1, 1, radius, count_include_pad=False).view_as(planes)
