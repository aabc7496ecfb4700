"""Restore the images of a call, tile by tile and as many at once as suits the device."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby, product

import torch
from torch import Tensor

from ppd_torch.core.items import item_sum, last_axes, safe_divide
from ppd_torch.core.pixels import as_floats, store
from ppd_torch.imaging import Pixels
from ppd_torch.restore._model import ImageModel, Restored, column
from ppd_torch.restore._options import DeblurOptions
from ppd_torch.restore._tiles import cut, items_at_once
from ppd_torch.solvers import worst_status

_LEAST_LOSS = 0.01


def restore_all(
    pixels: Tensor, mask: Tensor | None, models: Sequence[ImageModel], options: DeblurOptions
) -> tuple[Restored, list[float]]:
    """Restore (B, C, ...) pixels of any dtype, and return images of that dtype.

    Returns:
        The result, and for each image the share of its light that an integer dtype cut off.
    """
    size, scale = pixels.shape[2:], models[0].degradation.scale
    if scale == 1:
        restored = torch.empty_like(pixels)  # This keeps an array's channels last in memory.
    else:
        restored = pixels.new_empty(*pixels.shape[:2], *(scale * side for side in size))
    iterations, status = torch.zeros(2, len(pixels), dtype=torch.long, device=pixels.device)
    light = torch.zeros(2, len(pixels), device=pixels.device)  # What was cut, and all of it.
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
            kept = result.images[last_axes(span.in_tile(scale) for span in tile)]
            if _cutting_matters(models[first], pixels.dtype):
                floor = column([model.limits.low for model in models[items]], kept)
                light[:, items] += torch.stack([_above(kept, 1), _above(kept, floor)])
            store(kept, restored[items][last_axes(span.in_image(scale) for span in tile)])
            iterations[items] = torch.maximum(iterations[items], result.iterations)
            status[items] = worst_status(status[items], result.status)
    lost = safe_divide(*light).tolist()
    # Any image rings a little, but no photon should be lost without a word.
    least = [0 if model.likelihood.counts_photons else _LEAST_LOSS for model in models]
    shares = [share if share > limit else 0.0 for share, limit in zip(lost, least, strict=True)]
    return Restored(restored, iterations, status), shares


def _cutting_matters(model: ImageModel, dtype: torch.dtype) -> bool:
    """Whether values past the dtype's top are a measurement, and not just whiter than white."""
    if dtype.is_floating_point or dtype == torch.bool:
        return False
    return model.likelihood.counts_photons or (dtype.itemsize > 1 and not model.linear_light)


def _above(images: Tensor, level: Tensor | float) -> Tensor:
    return item_sum((images - level).clamp_(min=0)).float()


def _runs(models: Sequence[ImageModel]) -> Iterator[range]:
    """The runs of neighbouring images that can share a solve."""
    start = 0
    for _, run in groupby(models, lambda model: model.batch_key):
        stop = start + len(list(run))
        yield range(start, stop)
        start = stop
