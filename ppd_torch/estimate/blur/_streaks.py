"""Kernels read directly from the trails of small lights, which defeat a search by edges."""

import torch
from torch import Tensor

from ppd_torch.estimate._regions import connected_parts, dilated, eroded
from ppd_torch.estimate.blur._regions import Regions

_THICKEST = 4  # A trail is at most twice this wide.
_CONTRAST = 4.0  # by which a trail outshines its background
_FAINTEST = 0.06  # of the brightest pixel nearby
_SHORTEST, _MOST_TRAILS = 9, 8


def light_streaks(regions: Regions, max_size: float) -> list[Tensor]:
    """The brightest thin, separate shapes on a dark ground in the first region, as kernels."""
    light = regions.values(linear=True)[0]
    background = dilated(eroded(light, _THICKEST), _THICKEST)
    excess = light - background
    bright = (excess > _CONTRAST * background) & (excess > 0.02 * light.amax())
    if not bright.any():
        return []
    bright &= excess > _FAINTEST * dilated(excess, 2 * _THICKEST)
    labels, count = connected_parts(dilated(bright, 1))
    rows, columns = labels.nonzero().T
    parts = labels[rows, columns].long()

    def per_part(values: Tensor, how: str) -> Tensor:
        return values.new_zeros(count + 1).scatter_reduce(0, parts, values, how, include_self=False)

    top, bottom, left, right = (
        per_part(v, how) for v in (rows, columns) for how in ("amin", "amax")
    )
    length = torch.maximum(bottom - top, right - left) - 1
    # Among trails that are equally bright, a crowd of several is longer than a single one.
    merit = per_part(excess[rows, columns], "amax") / length.clamp(min=1)
    merit *= (length >= _SHORTEST) & (length <= min(max_size, min(light.shape) / 3))
    kernels = []
    for part in merit.topk(min(_MOST_TRAILS, int(merit.count_nonzero()))).indices:
        box = slice(top[part], bottom[part] + 1), slice(left[part], right[part] + 1)
        trail = excess[box] * (labels[box] == part)
        kernels.append(trail / trail.sum())
    return kernels
