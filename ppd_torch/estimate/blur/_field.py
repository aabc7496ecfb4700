"""The blur of each part of a picture, from the chances that the local score gives."""

import math
from collections.abc import Sequence
from itertools import product

import torch
from torch import Tensor

from ppd_torch.core.constants import fitted
from ppd_torch.estimate.blur._cells import FEW, Cells
from ppd_torch.estimate.blur._dictionary import LEAST_SPREAD, TAPS, Dictionary, simple_blurs
from ppd_torch.estimate.blur._kernels import on_support, reach, zoomed
from ppd_torch.estimate.blur._picture import Picture
from ppd_torch.estimate.blur._pyramid import LevelKernel, Pyramid
from ppd_torch.estimate.blur._result import BlurEstimate, KernelField
from ppd_torch.estimate.blur._shapes import Shape, shake

_VISIBLE = 2.8  # A reduced copy in which most of the blur has a wider spread loses nothing.

_SMALLEST_COPY, _MOST_HALVINGS = 200, 3
_BLOCK, _MOST_BLOCKS, _BLOCK_OVERLAP = 240, 4, 0.15
_MOST_BLOCK_SIDE = 320
_LEVELS = 64  # to which the shares of a mixture are rounded


def visible_scale(picture: Picture) -> Picture:
    """The smallest copy that still shows the blur clearly.

    At full size a wide blur is larger than a window, and lies under noise and the camera's own
    sharpening. So the copies are tried from the smallest up.
    """
    halvings = min(int(math.log2(min(picture.shape) / _SMALLEST_COPY)), _MOST_HALVINGS)
    factors = (2**level for level in range(halvings, 0, -1))
    copies = (picture.reduced(factor) for factor in factors)
    return next((own for own in copies if _typical_spread(Cells(own, FEW)) > _VISIBLE), picture)


def channels_differ(picture: Picture) -> bool:
    """Whether a blur for each colour channel explains most windows better than one for all."""
    if len(picture.pixels) != 3:
        return False
    cells, blurs = [Cells(own, FEW) for own in picture.channels()], simple_blurs()
    scores, prior = torch.stack([own.scores(blurs) for own in cells]), blurs.chances.log()
    apart, together = (scores + prior).logsumexp(-1).sum(0), (scores.sum(0) + prior).logsumexp(-1)
    # A channel without detail shows no blur, whatever it has.
    return _median(apart - together, torch.stack([own.detail for own in cells]).amin(0) ** 2) > 0


def local_kernels(cells: Cells, blurs: Dictionary, chances: Tensor, linear: bool) -> list[Shape]:
    """For each block of the picture that moved, its likeliest kernel, fitted to its own edges."""
    picture, fitted_here = cells.picture, []
    counts = [min(max(round(side / _BLOCK), 1), _MOST_BLOCKS) for side in picture.shape]
    votes = chances * cells.detail[..., None]
    # A single block would only repeat the search.
    for place in product(*map(range, counts)) if max(counts) > 1 else ():
        nodes = tuple(map(_block, place, counts, votes.shape[:2], votes.shape[:2]))
        rows, columns = map(_block, place, counts, picture.shape, [_MOST_BLOCK_SIDE] * 2)
        best = int(votes[nodes].sum((0, 1)).argmax())
        has_moved = blurs.spreads[best] > LEAST_SPREAD and not blurs.is_lens[best]
        if has_moved and (regions := picture.regions((rows, columns))):
            pyramid = Pyramid(regions, TAPS - 1)
            start = LevelKernel(blurs.kernels[best], 0)
            found = pyramid.polished(pyramid.resumed(start, linear), linear)
            fitted_here.append(shake(found.at(0)))
    return fitted_here


def odds_of_light(cells: Cells, chances: Tensor) -> float:
    """The mean log odds that the blur came before a tone curve, in the windows that show one."""
    weights = cells.detail.square() * (1 - chances[..., 0])
    return float((weights * cells.light).sum() / (weights.sum() + 1e-12))


def field_estimate(cells: Cells, blurs: Dictionary, channels: Sequence[Tensor]) -> BlurEstimate:
    """The mean kernel of each node, from the (rows, columns, blurs) chances of each channel.

    Where the chances are spread, the mean has shallow notches, so undoing it changes little.
    """
    constants, picture = fitted("blur field"), cells.picture
    chances = torch.stack(list(channels), 2)
    parts = (_LEVELS * chances / chances.amax(-1, keepdim=True)).round().byte()
    is_used = parts.flatten(0, 2).any(0).bool()
    overall = cells.mean(chances).mean(0)
    mean = torch.tensordot(overall, blurs.kernels, 1)
    # A kernel that is rare must keep its shape too, or a small moving object would lose its ends.
    is_clear = chances.flatten(0, 2).amax(0) > 0.2
    rows, columns = _reach(mean, blurs.kernels[is_clear])
    support = 2 * rows + 1, 2 * columns + 1
    noise = float(cells.grain.quantile(0.2))
    # The errors of the kernels do as much harm as some more noise would.
    error = math.hypot(constants["error_per_noise"] * noise, constants["kernel_error"])
    field = KernelField(
        on_support(blurs.kernels[is_used], support),
        parts[..., is_used],
        picture.factor,
        *(own * (picture.white - picture.black) for own in (noise, error)),
    )
    blurred = overall * (blurs.spreads > LEAST_SPREAD)
    size = picture.factor * float(blurred @ blurs.sizes / (blurred.sum() + 1e-9))
    kernel = zoomed(on_support(mean, support), picture.factor)
    has_curve = (picture.black, picture.white) == (0, 1)
    is_light = (
        has_curve and odds_of_light(cells, chances.mean(2)) > constants["least_odds_of_light"]
    )
    return BlurEstimate(kernel, "field", size, linear_light=is_light, field=field)


def _reach(mean: Tensor, kernels: Tensor) -> list[int]:
    return [
        max(1, *sides)
        for sides in zip(*(reach(own, 0.02) for own in (mean, *kernels)), strict=True)
    ]


def _block(index: int, count: int, length: int, most: int) -> slice:
    """One of some overlapping parts of a length, or only its middle if it is too long."""
    first, last = max(index - _BLOCK_OVERLAP, 0), min(index + 1 + _BLOCK_OVERLAP, count)
    start, stop = int(first * length / count), int(last * length / count)
    rim = max(stop - start - most, 0) // 2
    return slice(start + rim, stop - rim)


def _typical_spread(cells: Cells) -> float:
    return _median(cells.alone.softmax(-1) @ simple_blurs().spreads, cells.detail.square())


def _median(values: Tensor, weights: Tensor) -> float:
    ordered, order = values.flatten().sort()
    below = weights.flatten()[order].cumsum(0)
    return float(ordered[(below < below[-1] / 2).sum()])
