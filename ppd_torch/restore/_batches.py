"""Restore the images of a call, tile by tile and as many at once as suits the device."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from ppd_torch.core.items import item_sum, last_axes, safe_divide
from ppd_torch.core.pixels import as_floats, store
from ppd_torch.imaging import Pixels
from ppd_torch.restore._model import ImageModel
from ppd_torch.restore._options import DeblurOptions
from ppd_torch.restore._tiles import TileSpan, cut, items_at_once
from ppd_torch.solvers import worst_status

_LEAST_LOSS = 0.01  # The share of an image's light that may be cut off without a note.


class Outcomes(NamedTuple):
    """For each image, on the CPU: the most updates and the worst status among its tiles, and the
    share of its light that an integer dtype cut off."""

    iterations: Tensor
    status: Tensor
    lost: list[float]


class _Piece(NamedTuple):
    """One tile of one image."""

    item: int
    spans: tuple[TileSpan, ...]

    @property
    def region(self) -> tuple[range, ...]:
        return tuple(span.read for span in self.spans)


def restore_all(
    pixels: Tensor, mask: Tensor | None, models: Sequence[ImageModel], options: DeblurOptions
) -> tuple[Tensor, Outcomes]:
    """Restore (B, C, ...) pixels of any dtype, and return images of that dtype."""
    size, scale = pixels.shape[2:], models[0].degradation.scale
    if scale == 1:
        restored = torch.empty_like(pixels)  # This keeps an array's channels last in memory.
    else:
        restored = pixels.new_empty(*pixels.shape[:2], *(scale * side for side in size))
    cut_and_total = torch.zeros(2, len(pixels), device=pixels.device)  # Of each image's light.
    batches = list(_batches(pixels, models, options))
    items = [piece.item for pieces in batches for piece in pieces]
    # This is made up front, since small tensors kept from each solve would fragment the heap.
    ends = torch.zeros(len(items), 2, dtype=torch.long, device=pixels.device)
    for pieces, own_ends in zip(batches, ends.split([len(each) for each in batches]), strict=True):
        own, region = [models[piece.item] for piece in pieces], pieces[0].region
        is_whole = region == tuple(map(range, size))
        own_options = options if is_whole else replace(options, boundary="unknown")
        usable = None if mask is None else _gathered(mask, pieces)
        observed = Pixels(as_floats(_gathered(pixels, pieces)), usable, region=region)
        result = own[0].restorer.restore(observed, own, own_options)
        for (item, spans), image in zip(pieces, result.images, strict=True):
            kept = image[last_axes(span.in_tile(scale) for span in spans)]
            if _cutting_matters(models[item], pixels.dtype):
                cut_and_total[:, item] += torch.cat(
                    [_above(kept, 1), _above(kept, models[item].limits.low)]
                )
            store(kept, restored[item][last_axes(span.in_image(scale) for span in spans)])
        own_ends.copy_(torch.stack([result.iterations, result.status], 1))
        del observed, result, image, kept
    return restored, _outcomes(items, ends.cpu(), cut_and_total.cpu(), models)


def _batches(
    pixels: Tensor, models: Sequence[ImageModel], options: DeblurOptions
) -> Iterator[list[_Piece]]:
    """The tiles of all images, in groups that can share a solve."""
    alike = defaultdict(list)
    for item, model in enumerate(models):
        for spans in product(*model.restorer.tiles(pixels.shape[2:], model, options)):
            piece = _Piece(item, spans)
            place = tuple(map(len, piece.region)) if model.is_same_everywhere else piece.region
            alike[model.batch_key, place].append(piece)
    for pieces in alike.values():
        count = items_at_once(math.prod(map(len, pieces[0].region)), pixels.device)
        yield from (pieces[start : start + count] for start in range(0, len(pieces), count))


def _gathered(images: Tensor, pieces: Sequence[_Piece]) -> Tensor:
    tiles = [cut(images[piece.item], piece.region) for piece in pieces]
    return torch.stack(tiles) if tiles[1:] else tiles[0][None]


def _outcomes(
    items: list[int], ends: Tensor, cut_and_total: Tensor, models: Sequence[ImageModel]
) -> Outcomes:
    """Combine the (updates, status) of the tiles, of which `items` names the images."""
    iterations, status = torch.zeros(2, len(models), dtype=torch.long)
    for item, (updates, end) in zip(items, ends, strict=True):
        iterations[item] = iterations[item].maximum(updates)
        status[item] = worst_status(status[item], end)
    lost = safe_divide(*cut_and_total).tolist()
    # Any image rings a little, but no photon should be lost without a word.
    least = [0 if model.likelihood.counts_photons else _LEAST_LOSS for model in models]
    shares = [share if share > limit else 0.0 for share, limit in zip(lost, least, strict=True)]
    return Outcomes(iterations, status, shares)


def _cutting_matters(model: ImageModel, dtype: torch.dtype) -> bool:
    """Whether values past the dtype's top are a measurement, and not just whiter than white."""
    if dtype.is_floating_point or dtype == torch.bool:
        return False
    return model.likelihood.counts_photons or (dtype.itemsize > 1 and not model.linear_light)


def _above(image: Tensor, level: float) -> Tensor:
    return item_sum((image[None] - level).clamp_(min=0)).float()
