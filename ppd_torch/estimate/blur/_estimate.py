"""Decide whether a picture has no blur, one kernel or a field of them, and which of it to undo."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ppd_torch.core.allocation import keep_freed_memory
from ppd_torch.core.notes import Note
from ppd_torch.estimate.blur._cells import Cells
from ppd_torch.estimate.blur._dictionary import TAPS, Dictionary, simple_blurs
from ppd_torch.estimate.blur._field import (
    LEAST_SPREAD,
    channels_differ,
    field_estimate,
    is_plainly_sharp,
    local_kernels,
    visible_scale,
)
from ppd_torch.estimate.blur._kernels import extent, zoomed
from ppd_torch.estimate.blur._picture import Picture
from ppd_torch.estimate.blur._regions import SMALLEST_SIDE, read_regions
from ppd_torch.estimate.blur._result import BlurEstimate, no_blur
from ppd_torch.estimate.blur._shapes import Shape
from ppd_torch.estimate.blur._verdict import (
    LEFT,
    NONE_FOUND,
    UNSUPPORTED,
    is_too_steep,
    kernels_by_merit,
)

_ZOOMS = (0.5, 0.7, 1.4)  # of the kernel that was found, for things nearer or farther away
_FOUND_CHANCE, _ZOOMED_CHANCE, _LOCAL_CHANCE = 1.0, 0.05, 0.2
# One kernel serves if it is the likeliest in this share of the picture, and the blurs of the
# windows outscore it by no more than this. Under a uniform blur they lead by about 0.1.
_LEAST_SHARE, _MOST_LEAD = 0.5, 0.6
_DOUBT_OF_MOVEMENT = 1.0  # that is taken from its score in a picture that is wholly still
_CLEAR_SPREAD = 2.2  # Hair, wood and a soft lens can pass for a blur that is narrower.
_SEARCHED_PIXELS = 500_000  # The search needs this many in a reduced copy.
_SURE, _NO_SPREAD = 0.8, 1.05
_ROUND = 0.25  # A kernel that is rounder may be a lens's, whatever the search called it.
_LEAST_SUBJECT = 0.008  # of the picture
_NOTICED = 0.2  # A blur in a smaller share of the picture is not worth a word.
_LEAST_CELLS = 6  # A blurred part that is smaller is not believed.

_TOO_PLAIN = Note(
    f"A blur cannot be estimated without detail and {SMALLEST_SIDE} pixels each way, {LEFT}",
    topic="unclear",
)
_FOR_EVERY_PART = 'To sharpen every part, use psf="field" or --blur field.'
_MEANT = Note(
    f"Part of the image is sharp and the blur of the rest may be meant, {LEFT} {_FOR_EVERY_PART}",
    topic="meant",
)


class Trial(NamedTuple):
    """A kernel that the search found, tried in every window against the simple blurs.

    Attributes:
        blurs: The simple blurs, then larger and smaller copies of the kernel, then the kernel.
        share: Of the picture, in which the kernel is the likeliest blur.
    """

    found: BlurEstimate
    cells: Cells
    blurs: Dictionary
    chances: Tensor
    share: float


def find_blur(
    images: Sequence[Tensor],
    masks: Sequence[Tensor | None],
    kind: str,
    max_size: float | None,
    may_vary: bool = True,
) -> BlurEstimate:
    """The blur that (C, H, W) images share. Each mask is (1, H, W), and False at missing pixels.

    Only the kinds "auto" and "field" can give a field, for one image that `may_vary`.
    """
    keep_freed_memory()
    regions = read_regions(images, masks)
    if regions is None or regions.information.amax() <= 1e-5:
        return no_blur(_TOO_PLAIN).to(images[0].device)
    limit = max_size or math.inf
    if may_vary and kind in ("auto", "field"):
        estimate = _any_blur(Picture.of(images[0], masks[0]), limit, kind == "field")
    else:
        # The regions hold the best parts of every image, so side by side they stand for all.
        sample = Picture.of(
            torch.cat(list(regions.grey), 1)[None], torch.cat(list(regions.missing), 1)[None] < 0.5
        )
        trial = _best_trial(kernels_by_merit(regions, kind, limit), Cells(sample), limit)
        is_borne_out = trial.share > _LEAST_SHARE
        estimate = trial.found if is_borne_out else _why_none(trial)
    if is_too_steep(regions.grey, estimate.kernel):
        estimate = no_blur(NONE_FOUND)
    return estimate.to(images[0].device)


def tried(found: BlurEstimate, cells: Cells, max_size: float) -> Trial:
    """A kernel that is too large for a window is tried on a smaller copy of the picture."""
    picture = cells.picture
    while extent(found.kernel) / picture.factor > TAPS - 4:
        picture = picture.halved
    cells = cells if picture is cells.picture else Cells(picture)
    blurs = simple_blurs().up_to(max_size / picture.factor)
    if found.kind == "none":
        return Trial(found, cells, blurs, cells.chances(blurs), 0.0)

    def copy(zoom: float) -> Shape:
        zoom /= picture.factor
        return Shape(zoomed(found.kernel.cpu(), zoom), found.kind, zoom * found.size)

    blurs = blurs.joined([copy(zoom) for zoom in _ZOOMS], _ZOOMED_CHANCE)
    blurs = blurs.joined([copy(1)], _FOUND_CHANCE)
    chances = cells.chances(blurs)
    return Trial(found, cells, blurs, chances, float(cells.mean(chances[..., -1])))


def _any_blur(picture: Picture, max_size: float, every_part: bool) -> BlurEstimate:
    visible = visible_scale(picture)
    cells = Cells(visible)
    if channels_differ(visible):
        blurs = simple_blurs().up_to(max_size / visible.factor)
        channels = [Cells(own) for own in visible.channels()]
        undone = [_to_undo(own, blurs, every_part) for own in channels]
        softest = min(zip(channels, undone, strict=True), key=lambda pair: pair[1][..., 0].sum())
        return field_estimate(softest[0], blurs, undone)

    trial = searched(picture, cells, max_size)
    richer = with_local_kernels(trial)
    is_uniform = trial.share > _LEAST_SHARE and _lead(richer, trial) < _MOST_LEAD
    return trial.found if is_uniform and not every_part else varying_blur(trial, richer, every_part)


def with_local_kernels(trial: Trial) -> Dictionary:
    local = local_kernels(trial.cells, trial.blurs, trial.chances, bool(trial.found.linear_light))
    return trial.blurs.joined(local, _LOCAL_CHANCE)


def varying_blur(trial: Trial, blurs: Dictionary, every_part: bool) -> BlurEstimate:
    """The field of what is to be undone, or no blur if that is too little to be believed."""
    # The local kernels were fitted to the very windows that judge them, so they have no vote here.
    is_clear = trial.blurs.spreads > (_NO_SPREAD if every_part else _CLEAR_SPREAD)
    believed = _to_undo(trial.cells, trial.blurs, every_part) @ is_clear.float() > 0.9
    if believed.sum() < _LEAST_CELLS:
        return _why_none(trial)
    return field_estimate(trial.cells, blurs, [_to_undo(trial.cells, blurs, every_part)])


def _lead(blurs: Dictionary, trial: Trial) -> float:
    """By how much the likeliest blur of a window outscores the one kernel, on average."""
    cells = trial.cells
    own = (cells.chances(blurs) * cells.scores(blurs)).sum(-1)
    return float(cells.mean(own - cells.scores(trial.blurs)[..., -1]))


def searched(picture: Picture, cells: Cells, max_size: float) -> Trial:
    """Search at full size, which is the most exact, and if that fails on a reduced copy."""
    largest = 2 ** int(math.log(max(math.prod(picture.shape) / _SEARCHED_PIXELS, 1), 4))
    factors = [] if is_plainly_sharp(cells) else sorted({1, min(cells.picture.factor, largest)})
    found = (
        replace(own, kernel=zoomed(own.kernel, factor), size=factor * own.size)
        for factor in factors
        for regions in filter(None, [picture.reduced(factor).regions()])
        for own in kernels_by_merit(regions, "auto", max_size / factor)
    )
    return _best_trial(found, cells, max_size)


def _best_trial(found: Iterable[BlurEstimate], cells: Cells, max_size: float) -> Trial:
    """The first kernel that fits nearly everywhere, or else the one that fits the most."""
    trials = [tried(no_blur(NONE_FOUND), cells, max_size)]
    for own in found:
        if own.kind != "none":
            trials.append(tried(own, cells, max_size))
        if trials[-1].share > (1 + _LEAST_SHARE) / 2:
            break
    # A kernel that fits only a part must not draw the field to a smaller copy.
    return max(trials, key=lambda own: own.share - _LEAST_SHARE * (own.cells is not cells))


def _why_none(trial: Trial) -> BlurEstimate:
    """Say whether the image is sharp, has a sharp part, or has a blur that was not found."""
    blurs, cells = trial.blurs, trial.cells
    is_blurred = cells.mean(trial.chances) @ (blurs.spreads > 2 * LEAST_SPREAD).float() > _NOTICED
    return no_blur((_MEANT if _has_subject(cells) else UNSUPPORTED) if is_blurred else NONE_FOUND)


def _has_subject(cells: Cells) -> bool:
    """Whether a part is sharp. A small one may fill only one window, so each speaks for itself."""
    lone = cells.lone_chances(simple_blurs()) @ (simple_blurs().spreads < LEAST_SPREAD).float()
    return bool(cells.mean((lone > _SURE).float()) > _LEAST_SUBJECT)


def _to_undo(cells: Cells, blurs: Dictionary, every_part: bool) -> Tensor:
    """The chances of the blurs, in which whatever is to stay counts as no blur.

    A lens's blur was an accident only if no part is sharp. Movement always was, but it needs more
    evidence in a picture that is mostly still, where stripes and hair are the likelier cause.
    """
    is_sharp = blurs.spreads < LEAST_SPREAD
    is_movement = (blurs.roundness < _ROUND) & ~is_sharp
    still = 1 - cells.mean(cells.chances(blurs)) @ is_movement.float()
    chances = cells.chances(blurs, _DOUBT_OF_MOVEMENT * still * is_movement)
    has_subject = _has_subject(cells) and not every_part
    is_undone = is_movement & (blurs.spreads > _CLEAR_SPREAD)
    stays = ~is_undone & has_subject | (blurs.spreads < _NO_SPREAD)
    return torch.cat([(chances @ stays.float())[..., None], (chances * ~stays)[..., 1:]], -1)
