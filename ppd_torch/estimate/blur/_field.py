"""The blur of each part of a picture, from the chances that the local score gives."""

import math
from collections.abc import Sequence
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ppd_torch.core.constants import fitted
from ppd_torch.core.notes import Note
from ppd_torch.estimate.blur._cells import FEW, Cells
from ppd_torch.estimate.blur._dictionary import LEAST_SPREAD, TAPS, Dictionary, simple_blurs
from ppd_torch.estimate.blur._kernels import on_support, reach, zoomed
from ppd_torch.estimate.blur._picture import Picture
from ppd_torch.estimate.blur._pyramid import LevelKernel, Pyramid
from ppd_torch.estimate.blur._result import BlurEstimate, KernelField
from ppd_torch.estimate.blur._score import notch_depth
from ppd_torch.estimate.blur._shapes import Shape, shake
from ppd_torch.imaging import to_linear

_VISIBLE = 2.8  # A reduced copy in which most of the blur has a wider spread loses nothing.

_ODDS_PER_DEPTH, _PRIOR_ODDS, _LEAST_DEPTH = 8.0, 0.3, -0.015
_FINEST_GRAIN = 1 / 255
_KERNEL_ERROR = 0.01  # of white; the noise that does as much harm as the errors of a real field
_SMALLEST_COPY, _MOST_HALVINGS = 200, 3
_BLOCK, _MOST_BLOCKS, _BLOCK_OVERLAP = 240, 4, 0.15
_MOST_BLOCK_SIDE = 320
_LEVELS = 64  # to which the shares of a mixture are rounded
# A blur that is longer ties together parts whose kernels differ, which the patches cannot follow.
_LONGEST_TRUSTED = 80
_TOO_LONG = Note(
    "The blur is very long and varies over the image. Look for ghosts beside bright things.",
    is_warning=True,
    topic="unsure",
)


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


def local_kernels(cells: Cells, blurs: Dictionary, linear: bool) -> list[Shape]:
    """For each block of the picture that moved, its likeliest kernel, fitted to its own edges."""
    picture, fitted_here = cells.picture, []
    counts = [min(max(round(side / _BLOCK), 1), _MOST_BLOCKS) for side in picture.shape]
    votes = cells.scores(blurs) * cells.weights[..., None]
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


def within_reach(cells: Cells, chances: Tensor) -> Tensor:
    """The chances, but no blur wherever a halved copy shows one that is too long for a window.

    A window takes such a blur for a shorter one, and undoing that would leave ghosts.
    """
    blurs = simple_blurs()
    too_long = cells.halved.chances(blurs) @ (2 * blurs.sizes > TAPS - 4).float()
    too_long = interpolate(
        too_long[None, None], chances.shape[:2], mode="bilinear", align_corners=True
    )
    return chances.lerp((torch.arange(chances.shape[-1]) == 0).float(), too_long[0, 0, ..., None])


def acted_on_light(cells: Cells, blurs: Dictionary, chances: Tensor) -> bool:
    """Whether the blur came before a tone curve. In a camera it does, so that is presumed.

    Such a curve partly fills the kernel's notches again. That tells the most for a line, and the
    network's own answer for a disk. A Gaussian shows its curve to neither. Then only grain at the
    finest scale, which a camera's processing removes, speaks against a camera.
    """
    merit = (cells.detail * (1 - chances[..., 0]).square()).flatten()
    merit, best = merit.topk(min(FEW, len(merit) // 4 + 1))
    shares = chances.flatten(0, 1)[best]
    if shares.mean(0) @ blurs.has_notches.float() < 0.5:
        return cells.noise < _FINEST_GRAIN
    stored = cells.picture.windows(cells.corners[best].tolist())[0]
    light = to_linear(stored)
    light = light / (light.mean((1, 2, 3), keepdim=True) + 1e-6).sqrt()  # This keeps the contrast.
    known = shares @ blurs.signatures
    deeper = notch_depth(light.mean(1), known) - notch_depth(stored.mean(1), known)
    said = (merit.square() @ cells.light.flatten()[best]) / (merit.square().sum() + 1e-12)
    by_lens = (said + _PRIOR_ODDS) * (shares.mean(0) @ blurs.is_lens.float())
    return float(by_lens) + _ODDS_PER_DEPTH * (deeper - _LEAST_DEPTH) > 0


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
    noise = cells.noise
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
    notes = (_TOO_LONG,) * (size > _LONGEST_TRUSTED)
    has_curve = (picture.black, picture.white) == (0, 1)
    is_light = has_curve and acted_on_light(cells, blurs, chances.mean(2))
    return BlurEstimate(kernel, "field", size, notes, linear_light=is_light, field=field)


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
