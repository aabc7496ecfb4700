"""Restore the images of a call, tile by tile and as many at once as suits the device."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby, product

import torch
from torch import Tensor

from ppd_torch.core.pixels import as_floats, store
from ppd_torch.imaging import Pixels
from ppd_torch.restore._model import ImageModel, Restored
from ppd_torch.restore._options import DeblurOptions
from ppd_torch.restore._tiles import cut, items_at_once
from ppd_torch.solvers import worst_status


def restore_all(
    pixels: Tensor, mask: Tensor | None, models: Sequence[ImageModel], options: DeblurOptions
) -> Restored:
    """Restore (B, C, ...) pixels of any dtype, and return images of that dtype."""
    size, scale = pixels.shape[2:], models[0].degradation.scale
    if scale == 1:
        restored = torch.empty_like(pixels)  # This keeps an array's channels last in memory.
    else:
        restored = pixels.new_empty(*pixels.shape[:2], *(scale * side for side in size))
    iterations, status = torch.zeros(2, len(pixels), dtype=torch.long, device=pixels.device)
    for run in _runs(models):
        restorer = models[run.start].restorer
        spans = restorer.tiles(size, models[run.start], options)
        is_tiled = any(len(axis) > 1 for axis in spans)
        own_options = replace(options, boundary="unknown") if is_tiled else options
        count = items_at_once(math.prod(len(axis[0].read) for axis in spans), pixels.device)
        for first, tile in product(run[::count], product(*spans)):
            items, region = slice(first, min(first + count, run.stop)), tuple(s.read for s in tile)
            usable = None if mask is None else cut(mask[items], region)
            observed = Pixels(as_floats(cut(pixels[items], region)), usable, region=region)
            result = restorer.restore(observed, models[items], own_options)
            kept = result.images[(..., *(span.in_tile(scale) for span in tile))]
            store(kept, restored[items][(..., *(span.in_image(scale) for span in tile))])
            iterations[items] = torch.maximum(iterations[items], result.iterations)
            status[items] = worst_status(status[items], result.status)
    return Restored(restored, iterations, status)


def _runs(models: Sequence[ImageModel]) -> Iterator[range]:
    """The runs of neighbouring images that can share a solve."""
    start = 0
    for _, run in groupby(models, lambda model: model.batch_key):
        stop = start + len(list(run))
        yield range(start, stop)
        start = stop
