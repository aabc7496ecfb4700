"""Run the models of some images: tile by tile, and as many at once as suits the device."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from ppd_torch.core.allocation import return_freed_memory
from ppd_torch.core.items import item_sum, last_axes
from ppd_torch.core.notes import Note
from ppd_torch.core.openmp import stop_spinning_if_busy
from ppd_torch.core.pixels import as_floats, both, full_scale, store
from ppd_torch.estimate import FWHM_PER_SIGMA, SUSPECT, UNTOUCHED
from ppd_torch.imaging import Pixels, fill_holes
from ppd_torch.operators import Blur
from ppd_torch.restore._check import Fit, most_unexplained, residual_of, solver_notes
from ppd_torch.restore._estimated_field import EstimatedField
from ppd_torch.restore._model import ImageModel, Restored, Tiles
from ppd_torch.restore._tiles import TileSpan, cut, items_at_once
from ppd_torch.restore.solvers._clipping import with_input
from ppd_torch.solvers import Status, worst_status

Progress = Callable[[int, int], object]

STEPS_PER_TILE = 100  # Progress is counted in these, so that it can move within one large tile.
_LARGE = 2**24  # samples, beside whose restoration touching fresh memory takes no time
_LEAST_LOSS = 0.01  # The share of a photograph's light that may be cut off without a note.
_MOST_GRAIN = 0.015  # of the range; a larger residual is a misfit, or noise that is better gone.
_MOST_TOLERANCE = 0.03  # of the range, for a suspect pixel


class Ending(NamedTuple):
    """How the run of one image ended: the most updates and the worst status among its tiles."""

    iterations: int
    status: Status
    fit: Fit
    notes: list[Note]


class _Piece(NamedTuple):
    """One tile of one image."""

    item: int
    spans: tuple[TileSpan, ...]

    @property
    def region(self) -> tuple[range, ...]:
        return tuple(span.read for span in self.spans)

    def in_tile(self, scale: int = 1) -> tuple:
        return last_axes(span.in_tile(scale) for span in self.spans)

    def in_image(self, scale: int = 1) -> tuple:
        return self.item, *last_axes(span.in_image(scale) for span in self.spans)


def run_models(
    pixels: Tensor,
    mask: Tensor | None,
    models: Sequence[ImageModel],
    progress: Progress,
    residuals: Tensor | None = None,
) -> tuple[Tensor, list[Ending]]:
    """Restore (B, C, ...) pixels of any dtype, and return images of that dtype.

    Args:
        residuals: Shaped as the pixels, to take what the result leaves of them, over the noise.
    """
    size, scale = pixels.shape[2:], models[0].settings.scale
    restored = _empty_result(pixels, scale)
    batches = list(_batches(pixels, models))
    items = [piece.item for pieces in batches for piece in pieces]
    # This is made up front, since small tensors kept from each solve would fragment the heap. A row
    # holds a tile's updates and status, its light and the part that is cut off, and its check.
    records = torch.zeros(len(items), 8, dtype=torch.float32, device=pixels.device)
    total, done = STEPS_PER_TILE * len(items), 0
    progress(done, total)
    tidy = return_freed_memory if pixels.numel() > _LARGE else lambda: None
    tidy()
    for pieces, rows in zip(batches, records.split([len(each) for each in batches]), strict=True):
        own, region = [models[piece.item] for piece in pieces], pieces[0].region
        steps = STEPS_PER_TILE * len(pieces)
        stop_spinning_if_busy()

        def report(share: float, before: int = done, steps: int = steps) -> None:
            progress(before + int(share * steps), total)

        given = as_floats(_gathered(pixels, pieces))
        present = None if mask is None else _gathered(mask, pieces)
        kinds, weighed = _faults(own[0], region, pixels.device)
        boundary = own[0].settings.boundary if region == tuple(map(range, size)) else "unknown"
        tiles = Tiles(Pixels(given, both(present, weighed), region=region), own, boundary, report)

        result = own[0].solver.restore(tiles)
        if own[0].settings.resolution and not own[0].changes_nothing:
            result = result._replace(
                images=_softened(result.images, own[0].settings.resolution) + result.stars
            )
        known = fill_holes(given, present)
        if isinstance(field := own[0].forward, EstimatedField):
            result = field.tempered(tiles.pixels._replace(values=known), result)
        residual = residual_of(known, result, tiles)
        rows[:, :2] = torch.stack([result.iterations, result.status], 1)
        for n, piece in enumerate(pieces):
            kept = result.images[n][piece.in_tile(scale)]
            if _cutting_matters(own[n], pixels.dtype):
                rows[n, 2:4] = torch.cat([_above(kept, own[n].sensor.limits.low), _above(kept, 1)])
            rows[n, 4:] = residual.sums((n, *piece.in_tile()))
            if residuals is not None:
                residuals[piece.in_image()] = residual.misfit[n][piece.in_tile()]
        images = _blended(result, known, tiles, pixels.dtype)
        if kinds is not None:
            images = with_input(images, known, _untouched(kinds, known, result.predicted, own[0]))
        if own[0].likelihood.counts_photons and not pixels.is_floating_point():
            images = _faint_light_kept(images, tiles, full_scale(pixels.dtype))
        for piece, image in zip(pieces, images, strict=True):
            store(image[piece.in_tile(scale)], restored[piece.in_image(scale)])
        del given, tiles, result, known, residual, kept, images, image
        report(1.0)
        done += steps

    tidy()
    records, owners = records.cpu(), torch.tensor(items)
    return restored, [_ending(records[owners == n], model) for n, model in enumerate(models)]


def _empty_result(pixels: Tensor, scale: int) -> Tensor:
    if scale == 1:
        return torch.empty_like(pixels)  # This keeps an array's channels last in memory.
    return pixels.new_empty(*pixels.shape[:2], *(scale * side for side in pixels.shape[2:]))


def _batches(pixels: Tensor, models: Sequence[ImageModel]) -> Iterator[list[_Piece]]:
    """The tiles of all images, in groups that can share a solve."""
    alike = defaultdict(list)
    for item, model in enumerate(models):
        sensor, solver = model.sensor, model.solver
        for spans in product(*solver.tiles(pixels.shape[2:], model)):
            piece = _Piece(item, spans)
            # Faults and highlights lie in their own places, so such a tile is solved alone.
            is_special = sensor.kinds is not None or sensor.has_highlights or sensor.has_trust
            key = type(solver), solver.batch_key(model, piece.region), bool(sensor.channels)
            alike[piece if is_special else key].append(piece)
    for pieces in alike.values():
        count = items_at_once(math.prod(map(len, pieces[0].region)), pixels.device)
        yield from (pieces[start : start + count] for start in range(0, len(pieces), count))


def _gathered(images: Tensor, pieces: Sequence[_Piece]) -> Tensor:
    return torch.stack([cut(images[piece.item], piece.region) for piece in pieces])


def _faults(
    model: ImageModel, region: Sequence[range], device: torch.device
) -> tuple[Tensor, Tensor] | tuple[None, None]:
    """The kinds of a tile's pixels and the mask that follows, unless that would hide nothing."""
    kinds = model.sensor.kinds
    if kinds is None or (kinds := cut(kinds[None], region)).amax() < SUSPECT:
        return None, None
    kinds = kinds.to(device, non_blocking=True)
    return kinds, kinds < SUSPECT


def _untouched(kinds: Tensor, known: Tensor, predicted: Tensor, model: ImageModel) -> Tensor:
    """The pixels that the blur surely never touched, and the suspects that the result misses."""
    error = (predicted - known).abs().amax(1, keepdim=True)
    tolerance = min(3 * model.sensor.noise, _MOST_TOLERANCE * model.sensor.span)
    return (kinds == UNTOUCHED) | (kinds == SUSPECT) & (error > tolerance)


def _softened(images: Tensor, fwhm: float) -> Tensor:
    """The images as a Gaussian of this width shows them."""
    reach, ndim = int(2 * fwhm + 1), images.ndim - 2
    taps = (
        (torch.arange(-reach, reach + 1).to(images) * FWHM_PER_SIGMA / fwhm).square().div(-2).exp()
    )
    for axis in range(ndim):
        kernel = (taps / taps.sum()).view([1] * axis + [-1] + [1] * (ndim - 1 - axis))
        images = Blur(kernel, "symmetric", ndim)(images)
    return images


def _blended(result: Restored, known: Tensor, tiles: Tiles, dtype: torch.dtype) -> Tensor:
    """Go only as far from the input as the doubts and the user's amount allow."""
    images, forward = result.images, tiles.models[0].forward
    if any(model.grain for model in tiles.models):
        # The prior takes the finest texture for noise, and without it skin looks like wax.
        bound = _MOST_GRAIN * tiles.column(lambda model: model.sensor.span)
        grain = (known - result.predicted).clamp_(-bound, bound)
        images = images.addcmul(grain, tiles.column(lambda model: model.grain))
    if all(model.share * model.settings.amount == 1 for model in tiles.models):
        return images
    if not dtype.is_floating_point:  # Half of the change is half of what would be stored.
        images = images.clamp(-dtype.is_signed, 1)
    share = tiles.column(lambda model: model.share * model.settings.amount)
    return forward.unrestored(known).lerp(images, share)


def _faint_light_kept(images: Tensor, tiles: Tiles, top: float) -> Tensor:
    """Dither what lies less than one level above the darkest, where rounding would erase it all."""
    darkest = tiles.column(lambda model: model.sensor.limits.low)
    levels = (images - darkest).mul_(top)
    # Steps of these irrational sizes spread the thresholds evenly along each axis.
    threshold = images.new_zeros(())
    for side, step in zip(images.shape[2:], (0.8191725, 0.6710436, 0.5497005), strict=False):
        threshold = threshold[..., None] + (step * torch.arange(side).to(images)).frac()
    dithered = darkest + (levels > threshold.frac().clamp(0.001, 0.999)).to(images) / top
    return torch.where(levels.sub_(0.5).abs_() < 0.5, dithered, images)


def _ending(records: Tensor, model: ImageModel) -> Ending:
    """Combine the rows of an image's tiles."""
    settings = model.settings
    status = Status(int(reduce(worst_status, records[:, 1].long())))
    light, lost = records[:, 2:4].sum(0).tolist()
    fit = Fit.of(records[:, 4:].double().sum(0))
    notes = [*solver_notes(status, not settings.given("iterations", "method"))]
    # An image that is already known to contradict its kernel needs no second warning.
    is_known = any(note.topic == "misfit" for note in model.notes)
    if model.forward.is_blur and not (is_known or status == Status.DIVERGED):
        notes += fit.notes(model.remedy, most_unexplained(model))
    # Any photograph rings a little, but no photon should be lost without a word.
    if lost > _LEAST_LOSS * light * (not model.likelihood.counts_photons):
        text = (
            f"Restored peaks do not fit the image's integer type, and {100 * lost / light:.2g}% "
            "of the light was cut off; restore the image as floats to keep it."
        )
        notes.append(Note(text, is_warning=True, topic="cut"))
    return Ending(int(records[:, 0].max()), status, fit, notes)


def _cutting_matters(model: ImageModel, dtype: torch.dtype) -> bool:
    """Whether values past the dtype's top are a measurement, and not just whiter than white."""
    is_integer = not (dtype.is_floating_point or dtype == torch.bool)
    is_measurement = model.likelihood.counts_photons or (
        dtype.itemsize > 1 and not model.linear_light
    )
    return is_integer and is_measurement


def _above(image: Tensor, level: float) -> Tensor:
    return item_sum((image[None] - level).clamp_(min=0)).float()
