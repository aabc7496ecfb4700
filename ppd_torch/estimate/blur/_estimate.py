"""Decide whether a picture has no blur, one kernel or a field of them, and which of it to undo."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from ppd_torch.core.allocation import keep_freed_memory
from ppd_torch.core.notes import Note
from ppd_torch.core.pixels import mask_in
from ppd_torch.estimate.blur._candidates import best_candidate
from ppd_torch.estimate.blur._cells import Cells
from ppd_torch.estimate.blur._dictionary import LEAST_SPREAD, Dictionary, glows, simple_blurs
from ppd_torch.estimate.blur._field import (
    channels_differ,
    field_estimate,
    local_kernels,
    visible_scale,
    within_reach,
)
from ppd_torch.estimate.blur._kernels import extent, zoomed
from ppd_torch.estimate.blur._picture import Picture
from ppd_torch.estimate.blur._regions import SMALLEST_SIDE, Regions, read_regions
from ppd_torch.estimate.blur._result import BlurEstimate, no_blur
from ppd_torch.estimate.blur._shapes import Shape

LONGEST = 160  # pixels, unless the caller gives another bound
_SHAPE_BONUS = 1.0  # on the log likelihood of a window
_ZOOMS = (0.5, 0.7, 1.4)  # of the kernel that was found, for things nearer or farther away
_FOUND_CHANCE, _ZOOMED_CHANCE, _LOCAL_CHANCE, _GLOW_CHANCE = 1.0, 0.05, 0.2, 0.005
# One kernel serves if it is the likeliest in this share of the picture, and the blurs of the
# windows outscore it by no more than this. Under a uniform blur they lead by about 0.1.
_LEAST_SHARE, _MOST_LEAD, _NEARLY_ALL = 0.5, 0.6, 0.9
_DOUBT_OF_MOVEMENT = 4.0  # that is taken from its score in a picture that is wholly still
_CLEAR_SPREAD = 2.2  # Hair, wood and a soft lens can pass for a blur that is narrower.
_GLANCE = 128  # pixels along the shorter side, at least
_SEARCHED_PIXELS = 500_000  # The search needs this many in a reduced copy.
# No one kernel fits a picture if these shares of its detail and of its area look sharp.
_SHARP_DETAIL, _SHARP_AREA = 0.25, 0.5
_SURE, _NO_SPREAD = 0.8, 1.05
_ROUND = 0.25  # A kernel that is rounder may be a lens's, whatever the search called it.
_LEAST_PART = 0.008  # of the picture's detail, for a sharp subject or a blurred one
_NOTICED = 0.2  # A blur in a smaller share of the picture is not worth a word.
_LEAST_CELLS = 6  # A blurred part that is smaller is not believed.

_LEFT = "so the image is left as it was."
_NONE_FOUND = Note(f"No blur was found, {_LEFT}")
_UNSUPPORTED = Note(
    f"The image may be blurred, but no kernel explains it well enough to be undone safely, {_LEFT}",
    is_warning=True,
    topic="unclear",
)
_TOO_PLAIN = Note(
    f"A blur cannot be estimated without detail and {SMALLEST_SIDE} pixels each way, {_LEFT}",
    topic="unclear",
)
_FOR_EVERY_PART = 'To sharpen every part, use psf="field" or --blur field.'
_MEANT = Note(
    f"Part of the image is sharp and the blur of the rest may be meant, {_LEFT} {_FOR_EVERY_PART}",
    topic="meant",
)


class Trial(NamedTuple):
    """A kernel that the search found, tried in every window against the simple blurs.

    Attributes:
        blurs: The simple blurs, then larger and smaller copies of the kernel, then the kernel.
        share: Of the picture, in which the kernel is the likeliest blur.
        has_subject: Whether a part is sharp.
    """

    found: BlurEstimate
    cells: Cells
    blurs: Dictionary
    chances: Tensor
    share: float
    has_subject: bool

    def stillness(self, doubt: float = 0.0) -> float:
        """The share of the picture that did not move, with this penalty on any movement."""
        is_movement = _is_movement(self.blurs).float()
        chances = self.cells.chances(self.blurs, doubt * is_movement)
        return 1 - float(self.cells.mean(chances) @ is_movement)

    def is_clear(self, blurs: Dictionary) -> Tensor:
        """Which blurs are too wide for a scene to pass for, or surely moved nearly all of it."""
        has_moved = self.stillness(_DOUBT_OF_MOVEMENT / 2) < _NOTICED
        return (blurs.spreads > _CLEAR_SPREAD) | _is_movement(blurs) & has_moved

    def to_undo(self, blurs: Dictionary, every_part: bool, penalty: Tensor | float = 0.0) -> Tensor:
        """The chances of some blurs, in which whatever is to stay counts as no blur.

        A lens's blur was an accident only if no part is sharp. Movement always was.
        """
        chances, is_meant = self.cells.chances(blurs, penalty), self.has_subject and not every_part
        stays = ~(_is_movement(blurs) & self.is_clear(blurs)) & is_meant | (
            blurs.spreads < _NO_SPREAD
        )
        return torch.cat([(chances @ stays.float())[..., None], (chances * ~stays)[..., 1:]], -1)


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
    limit = max_size or LONGEST
    if may_vary and kind in ("auto", "field"):
        # A large picture that turns out to be sharp is never read for the search.
        step = max(min(images[0].shape[1:]) // _GLANCE, 1)
        glance = np.s_[:, ::step, ::step]
        if _is_plain(read_regions([images[0][glance]], [mask_in(masks[0], glance)])):
            return no_blur(_TOO_PLAIN)
        picture = Picture.of(images[0], masks[0])
        estimate = _any_blur(picture, limit, kind == "field")
    else:
        regions = read_regions(images, masks)
        if regions is None or _is_plain(regions):
            return no_blur(_TOO_PLAIN)
        # The regions hold the best parts of every image, so side by side they stand for all.
        grey, missing = (torch.cat(list(own), 1)[None] for own in (regions.grey, regions.missing))
        picture = Picture.of(grey, missing < 0.5)
        trial = _search(regions, 1, Cells(picture), kind, limit)
        estimate = trial.found if trial.share > _LEAST_SHARE else _why_none(trial)
    is_refuted = estimate.kind != "none" and _is_too_steep(picture.glimpses(), estimate.kernel)
    return no_blur(_NONE_FOUND) if is_refuted else estimate


def _is_plain(regions: Regions | None) -> bool:
    return regions is None or bool(regions.information.amax() <= 1e-5)


def _is_too_steep(grey: Tensor, kernel: Tensor) -> bool:
    """Whether most edges are steeper than any that the kernel leaves, as in a chessboard.

    The gaps in the spectrum of such a pattern fool the score. But a step from black to white
    changes by at most half of ‖k - shifted k‖₁ between neighbours. Lamps are brighter than white
    and break this bound, so a dark image is not judged.
    """
    kernel, shares = pad(kernel, (1, 1, 1, 1)), []
    for shift in ((0, 1), (1, 0), (1, 1), (1, -1)):
        bound = float((kernel - kernel.roll(shift, (0, 1))).abs().sum()) / 2
        squares = (grey - grey.roll(shift, (1, 2)))[:, 1:, 1:-1].square()
        shares.append((squares * (squares > (2 * bound) ** 2)).sum() / (squares.sum() + 1e-12))
    return bool(grey.mean() > 0.2 and max(shares) > 0.6)


def _any_blur(picture: Picture, max_size: float, every_part: bool) -> BlurEstimate:
    visible = visible_scale(picture)
    if channels_differ(visible):
        trials = [tried(Cells(own), max_size) for own in visible.channels()]
        undone = [own.to_undo(own.blurs, every_part) for own in trials]
        softest = min(zip(trials, undone, strict=True), key=lambda pair: pair[1][..., 0].sum())[0]
        if _is_believed(softest, every_part):
            return field_estimate(softest.cells, softest.blurs, undone)

    trial = searched(picture, Cells(visible), max_size)
    # A narrow blur leaves some windows that look sharp, and a texture can pass for one in others.
    is_wide = bool(trial.blurs.spreads[-1] > _CLEAR_SPREAD)
    is_meant = trial.has_subject and is_wide and not _is_movement(trial.blurs)[-1]
    may_serve = trial.share > (_LEAST_SHARE if is_wide else _SURE) and not (every_part or is_meant)
    if may_serve and _is_too_steep(picture.glimpses(), trial.found.kernel):
        return no_blur(_MEANT if trial.has_subject else _NONE_FOUND)
    if not (may_serve or _is_believed(trial, every_part)):
        return _why_none(trial)
    # A wide defocus leaves nothing fine, and is undone better on the reduced copy, as a field.
    may_serve &= not (trial.blurs.is_lens[-1] and trial.cells.picture.factor > 2)
    # Any other field there would give up the finest detail, which one kernel that fits need not.
    if may_serve and trial.cells.picture.factor > 1 and trial.share > _NEARLY_ALL:
        return trial.found
    richer = with_local_kernels(trial)
    if may_serve and _lead(richer, trial.cells) < _MOST_LEAD:
        return trial.found
    return varying_blur(trial, richer, every_part)


def searched(picture: Picture, cells: Cells, max_size: float) -> Trial:
    """Search at full size, which is the most exact, and if that fails on a reduced copy."""
    # A curved shake looks like no blur at all to the simple blurs, but never surely so. The trails
    # of lamps do, but not the dark around them.
    sure = cells.mean((cells.sharpness > 0.9).float())
    is_sharp = sure > _SHARP_DETAIL and cells.sharpness.mean() > _SHARP_AREA
    largest = 2 ** int(math.log(max(math.prod(picture.shape) / _SEARCHED_PIXELS, 1), 4))
    trials = []
    for factor in [] if is_sharp else sorted({1, min(cells.picture.factor, largest)}):
        trials.append(_search(picture.reduced(factor).regions(), factor, cells, "auto", max_size))
        if trials[-1].share > (1 + _LEAST_SHARE) / 2:
            break
    return max(trials or [tried(cells, max_size)], key=lambda own: own.share)


def _search(
    regions: Regions | None, factor: int, cells: Cells, kind: str, max_size: float
) -> Trial:
    """Try the best kernel of regions that are this many times smaller than the original."""
    best = regions and best_candidate(
        regions, kind, max_size / factor, lambda own: merit(_zoomed(own, factor), cells)
    )
    if not best:
        return tried(cells, max_size)
    trial = tried(cells, max_size, best._replace(shape=_zoomed(best.shape, factor)).estimate())
    # A kernel that fits only a part must not draw the field to a smaller copy, and one that fits
    # hardly anywhere would only mislead it.
    least = _NOTICED if trial.cells is cells else _LEAST_SHARE
    return trial if trial.share > least else tried(cells, max_size)


def merit(shape: Shape, cells: Cells) -> float:
    """By how much the log likelihood of a window rises if this kernel joins the simple blurs.

    A free kernel also fits the scene's accidents, so a simple shape gets a bonus.
    """
    cells = cells.holding(extent(shape.kernel))
    scores = cells.scores(Dictionary.of([_zoomed(shape, 1 / cells.picture.factor)], [1]))[..., 0]
    bonus = _SHAPE_BONUS * (shape.kind != "shake")
    return float(cells.mean(softplus(scores + bonus - cells.alone.logsumexp(-1))))


def tried(cells: Cells, max_size: float, found: BlurEstimate | None = None) -> Trial:
    """A kernel that is too large for a window is tried on a smaller copy of the picture."""
    found = found or no_blur(_NONE_FOUND)
    cells = cells.holding(extent(found.kernel))
    factor = cells.picture.factor
    blurs = simple_blurs().up_to(max_size / factor)
    if found.kind != "none":
        shape = Shape(found.kernel, found.kind, found.size)
        blurs = blurs.joined([_zoomed(shape, zoom / factor) for zoom in _ZOOMS], _ZOOMED_CHANCE)
        blurs = blurs.joined([_zoomed(shape, 1 / factor)], _FOUND_CHANCE)
    chances = cells.chances(blurs)
    share = float(cells.mean(chances[..., -1])) * (found.kind != "none")
    # A small subject may fill only one window, so each speaks for itself.
    alone = (cells.scores(blurs) + blurs.chances.log()).softmax(-1)
    is_sharp = alone @ (blurs.spreads < LEAST_SPREAD).float() > _SURE
    return Trial(
        found, cells, blurs, chances, share, bool(cells.mean(is_sharp.float()) > _LEAST_PART)
    )


def _zoomed(shape: Shape, zoom: float) -> Shape:
    return Shape(zoomed(shape.kernel, zoom), shape.kind, zoom * shape.size)


def with_local_kernels(trial: Trial) -> Dictionary:
    local = local_kernels(trial.cells, trial.blurs, bool(trial.found.linear_light))
    return trial.blurs.joined(local, _LOCAL_CHANCE)


def varying_blur(trial: Trial, blurs: Dictionary, every_part: bool) -> BlurEstimate:
    """The field of what is to be undone, or no blur if that is too little to be believed."""
    if not _is_believed(trial, every_part):
        return _why_none(trial)
    blurs = blurs.joined(glows() if every_part else [], _GLOW_CHANCE)
    return field_estimate(
        trial.cells, blurs, [within_reach(trial.cells, trial.to_undo(blurs, every_part))]
    )


def _is_believed(trial: Trial, every_part: bool) -> bool:
    """Local kernels are fitted to the very windows that judge them, so they have no vote here."""
    cells, blurs = trial.cells, trial.blurs
    # Stripes and hair are the likelier cause of a movement in a picture that is mostly still.
    doubt = _DOUBT_OF_MOVEMENT * trial.stillness() * _is_movement(blurs).float()
    chances = trial.to_undo(blurs, every_part, doubt)
    is_clear = trial.is_clear(blurs) | every_part & (blurs.spreads > _NO_SPREAD)
    believed = (chances @ is_clear.float() > 0.9).float()
    return bool(believed.sum() >= _LEAST_CELLS and cells.mean(believed) > _LEAST_PART)


def _is_movement(blurs: Dictionary) -> Tensor:
    return (blurs.roundness < _ROUND) & (blurs.spreads > LEAST_SPREAD)


def _lead(blurs: Dictionary, cells: Cells) -> float:
    """By how much the likeliest blur of each window outscores the best one for all, on average."""
    scores = cells.scores(blurs)
    return float(cells.mean((cells.chances(blurs) * scores).sum(-1)) - cells.mean(scores).max())


def _why_none(trial: Trial) -> BlurEstimate:
    """Say whether the image is sharp, has a sharp part, or has a blur that was not found."""
    cells, is_wide = trial.cells, (trial.blurs.spreads > 2 * LEAST_SPREAD).float()
    if trial.has_subject:
        # A soft background has little detail, so it is measured by its area.
        return no_blur(
            _MEANT if (cells.sharpness < 0.02).float().mean() > _NOTICED else _NONE_FOUND
        )
    return no_blur(_UNSUPPORTED if cells.mean(trial.chances) @ is_wide > _NOTICED else _NONE_FOUND)
