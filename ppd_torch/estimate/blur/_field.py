"""The blur of each part of a picture, from the chances that the local score gives."""

import math
from collections.abc import Sequence
from itertools import product

import torch
from torch import Tensor

from ppd_torch.core.constants import fitted
from ppd_torch.estimate.blur._cells import Cells
from ppd_torch.estimate.blur._dictionary import TAPS, Dictionary, simple_blurs
from ppd_torch.estimate.blur._kernels import on_support, reach, zoomed
from ppd_torch.estimate.blur._picture import Picture
from ppd_torch.estimate.blur._pyramid import LevelKernel, Pyramid
from ppd_torch.estimate.blur._result import BlurEstimate, KernelField
from ppd_torch.estimate.blur._score import notch_depth
from ppd_torch.estimate.blur._shapes import Shape, shake
from ppd_torch.imaging import to_linear

# These are root mean square radii in pixels.
LEAST_SPREAD = 1.2  # Below this, a kernel is any lens's softness.
_VISIBLE = 2.8  # A reduced copy in which most of the blur is wider than this loses nothing.
_SOFT_CHANNEL, _CHANNEL_RATIO = 1.8, 1.3

_LEAST_LEAD_OF_LIGHT = -0.015
_KERNEL_ERROR = 0.01  # of white; the noise that does as much harm as the errors of a real field
_NEARLY_ALL = 0.85
_FEW = 40  # windows, for a first look
_SMALLEST_COPY, _MOST_HALVINGS = 200, 3
_BLOCK, _MOST_BLOCKS, _BLOCK_OVERLAP = 240, 4, 0.15
_LEVELS = 64  # to which the shares of a mixture are rounded


def visible_scale(picture: Picture) -> Picture:
    """The smallest copy that still shows the blur clearly.

    At full size a wide blur is larger than a window, and lies under noise and the camera's own
    sharpening. So the copies are tried from the smallest up.
    """
    halvings = min(int(math.log2(min(picture.shape) / _SMALLEST_COPY)), _MOST_HALVINGS)
    factors = (2**level for level in range(halvings, 0, -1))
    copies = (picture.reduced(factor) for factor in factors)
    return next((own for own in copies if _typical_spread(Cells(own, _FEW)) > _VISIBLE), picture)


def is_plainly_sharp(cells: Cells) -> bool:
    """Whether nearly every window is sharp by itself. Lamps alone look so under a curved shake."""
    is_sharp = (simple_blurs().spreads < LEAST_SPREAD).float()
    return bool((cells.lone_chances(simple_blurs()) @ is_sharp).mean() > _NEARLY_ALL)


def channels_differ(picture: Picture) -> bool:
    """Whether one colour channel is clearly softer than another, window for window."""
    if len(picture.pixels) != 3:
        return False
    cells = [Cells(own, _FEW) for own in picture.channels()]
    spreads = torch.stack([_spreads(own) for own in cells]).clamp(min=LEAST_SPREAD)
    # A channel without detail shows no blur, whatever it has.
    weights = torch.stack([own.detail for own in cells]).amin(0).square()
    return any(
        _median(soft / other, weights) > _CHANNEL_RATIO and _median(soft, weights) > _SOFT_CHANNEL
        for soft, other in product(spreads, repeat=2)
    )


def local_kernels(cells: Cells, blurs: Dictionary, chances: Tensor, linear: bool) -> list[Shape]:
    """For each block of the picture that moved, its likeliest kernel, fitted to its own edges."""
    picture, fitted_here = cells.picture, []
    counts = [min(max(round(side / _BLOCK), 1), _MOST_BLOCKS) for side in picture.shape]
    votes = chances * cells.detail[..., None]
    for place in product(*map(range, counts)):
        nodes, pixels = (
            tuple(map(_block, place, counts, size)) for size in (votes.shape[:2], picture.shape)
        )
        best = int(votes[nodes].sum((0, 1)).argmax())
        has_moved = blurs.spreads[best] > LEAST_SPREAD and not blurs.is_lens[best]
        if has_moved and (regions := picture.regions(pixels)):
            pyramid, start = (
                Pyramid(regions, TAPS - 1),
                LevelKernel(blurs.kernels[best].to(regions.grey), 0),
            )
            found = pyramid.polished(pyramid.resumed(start, linear), linear)
            fitted_here.append(shake(found.at(0)))
    return fitted_here


def acted_on_light(cells: Cells, blurs: Dictionary, chances: Tensor) -> bool:
    """Whether the blur came before a tone curve, which partly fills its notches again.

    In a camera it does, so a photograph has to show that it did not.
    """
    picture = cells.picture
    merit = (cells.detail * (1 - chances[..., 0]).square()).flatten()
    best = merit.topk(min(_FEW, len(merit) // 4 + 1)).indices
    stored = picture.windows(cells.corners[best].tolist())[0]
    light = to_linear(stored)
    light = light / (light.mean((1, 2, 3), keepdim=True) + 1e-6).sqrt()  # This keeps the contrast.
    known = chances.flatten(0, 1)[best] @ blurs.signatures
    lead = notch_depth(light.mean(1), known) - notch_depth(stored.mean(1), known)
    return (picture.black, picture.white) == (0, 1) and lead > _LEAST_LEAD_OF_LIGHT


def field_estimate(cells: Cells, blurs: Dictionary, channels: Sequence[Tensor]) -> BlurEstimate:
    """The mean kernel of each node, from the (rows, columns, blurs) chances of each channel.

    Where the chances are spread, the mean has shallow notches, so undoing it changes little.
    """
    constants, picture = fitted("blur field"), cells.picture
    chances = torch.stack(list(channels), 2)
    parts = (_LEVELS * chances / chances.amax(-1, keepdim=True)).round().byte()
    is_used = parts.flatten(0, 2).any(0)
    overall = cells.mean(chances).mean(0)
    mean = torch.tensordot(overall, blurs.kernels, 1)
    # A kernel that is rare must keep its shape too, or a small moving object would lose its ends.
    is_clear = chances.flatten(0, 2).amax(0) > 0.2
    rows, columns = _reach(mean, blurs.kernels[is_clear])
    support = 2 * rows + 1, 2 * columns + 1
    noise = float(cells.grain.quantile(0.2))
    error = math.hypot(constants["error_per_noise"] * noise, _KERNEL_ERROR)
    field = KernelField(
        on_support(blurs.kernels[is_used], support),
        parts[..., is_used],
        picture.factor,
        *(own * (picture.white - picture.black) for own in (noise, error)),
    )
    blurred = overall * (blurs.spreads > LEAST_SPREAD)
    size = picture.factor * float(blurred @ blurs.sizes / (blurred.sum() + 1e-9))
    kernel = zoomed(on_support(mean, support), picture.factor)
    is_light = acted_on_light(cells, blurs, chances.mean(2))
    return BlurEstimate(kernel, "field", size, linear_light=is_light, field=field)


def _reach(mean: Tensor, kernels: Tensor) -> list[int]:
    return [
        max(1, *sides)
        for sides in zip(*(reach(own, 0.02) for own in (mean, *kernels)), strict=True)
    ]


def _block(index: int, count: int, length: int) -> slice:
    first, last = max(index - _BLOCK_OVERLAP, 0), min(index + 1 + _BLOCK_OVERLAP, count)
    return slice(int(first * length / count), int(last * length / count))


def _spreads(cells: Cells) -> Tensor:
    """The expected spread of the blur in each window by itself."""
    return cells.lone_chances(simple_blurs()) @ simple_blurs().spreads


def _typical_spread(cells: Cells) -> float:
    return _median(_spreads(cells), cells.detail.square())


def _median(values: Tensor, weights: Tensor) -> float:
    ordered, order = values.flatten().sort()
    below = weights.flatten()[order].cumsum(0)
    return float(ordered[(below < below[-1] / 2).sum()])
