"""A sample of an array that is too large to read, from which its model is measured."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

# The sides are multiples of those of the blocks in which noise is measured, so no block has a seam.
_PATCH = {2: (256, 256), 3: (16, 64, 64)}
_CANDIDATES, _RANDOM, _BRIGHTEST = 128, 24, 8


def sample_of(arrays: Sequence[Any], axes: range, is_whole: bool) -> list[np.ndarray]:
    """Patches from the same places of an image and of its mask, side by side along the rows.

    Most are drawn at random, since they show the background. The brightest of many are added,
    since only they show how the noise grows with the light.
    """
    import dask

    size = [arrays[0].shape[axis] for axis in axes]
    sides = np.minimum(_PATCH[len(axes)], size)
    counts = size // sides
    if is_whole or math.prod(size) <= (_RANDOM + _BRIGHTEST) * math.prod(_PATCH[len(axes)]):
        return list(dask.compute(*(array[(slice(None),) * len(array.shape)] for array in arrays)))

    def patches(array: Any, corners: np.ndarray) -> tuple[np.ndarray, ...]:
        before = (slice(None),) * axes.start
        return dask.compute(*(array[(*before, *map(slice, at, at + sides))] for at in corners))

    total = math.prod(counts)
    drawn = np.random.default_rng(0).choice(total, min(_CANDIDATES, total), replace=False)
    corners = np.stack(np.unravel_index(drawn, counts), 1) * sides
    found = patches(arrays[0], corners)
    light = [np.nansum(patch, dtype=float) for patch in found[_RANDOM:]]
    chosen = [*range(len(found))[:_RANDOM], *(_RANDOM + np.argsort(light)[-_BRIGHTEST:])]
    kept = [[found[index] for index in chosen], *(patches(a, corners[chosen]) for a in arrays[1:])]
    return [np.concatenate(own, axes[-2]) for own in kept]
