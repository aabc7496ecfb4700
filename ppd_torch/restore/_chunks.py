"""Images larger than memory: measure a sample once, and restore every chunk under its model."""

import math
import os
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from threading import Semaphore
from typing import Any

import numpy as np
import torch

from ppd_torch.core.pixels import full_scale
from ppd_torch.estimate import NoiseMap
from ppd_torch.estimate.blur import BlurEstimate
from ppd_torch.operators import VaryingBlur
from ppd_torch.restore._arguments import checked_settings
from ppd_torch.restore._blurs import KnownBlur
from ppd_torch.restore._calls import plain_torch, warn_of
from ppd_torch.restore._image_plan import ImagePlan
from ppd_torch.restore._inputs import as_batch, each_mask, usable_pixels
from ppd_torch.restore._measurements import Measurements
from ppd_torch.restore._model import ImageModel
from ppd_torch.restore._notes import fault_notes
from ppd_torch.restore._plan import Choice, Outcome, Plan, execute
from ppd_torch.restore._run import Progress
from ppd_torch.restore._sample import sample_of

_MOST_WHOLE = {2: 2**22, 3: 2**19}  # An image of no more pixels than this is one chunk.
_LEAST_OVERLAPS = 4  # The side of a chunk, in overlaps. A smaller one would waste too much work.
_ALIGNMENT = 8


def is_dask_array(image: Any) -> bool:
    return hasattr(image, "map_overlap") and hasattr(image, "__array__")


@dataclass(frozen=True)
class Chunking:
    """All that a worker needs to restore any chunk of one image. It holds no pixels.

    Attributes:
        arguments: Those of `ppd.plan`, but for the image and its mask.
        model: The one for all chunks, or None if the image is restored in one piece.
        sides, overlaps: Along each spatial axis, what a chunk keeps and what it reads beyond that.
    """

    arguments: Mapping[str, Any]
    sides: tuple[int, ...]
    overlaps: tuple[int, ...]
    model: ImageModel | None = None

    def restore(self, pixels: Any, mask: Any = None) -> Outcome:
        """Restore a chunk with its overlap, given as any image that `deblur` takes."""
        with _turns():
            if self.model is None:
                return execute(ImagePlan(pixels, {**self.arguments, "mask": mask}))
            return execute(_ChunkPlan(pixels, mask, self.model))


@cache
def _turns() -> Semaphore:
    """Dask starts a chunk on every core, but torch may spread each over all cores already."""
    return Semaphore(max((os.cpu_count() or 1) // torch.get_num_threads(), 1))


class _ChunkPlan(ImagePlan):
    """The shared model, with what has a place of its own measured in one chunk."""

    def __init__(self, image: Any, mask: Any, model: ImageModel) -> None:
        settings, shared = model.settings, model.sensor
        self.pixels, self._rebuild = as_batch(image, settings.ndim)
        self.mask = usable_pixels(mask, self.pixels)
        if shared.channels:
            gains = (own.law.gain * full_scale(self.pixels.dtype) for own in shared.channels)
            settings = replace(settings, gain=tuple(gains))
        (usable,) = each_mask(self.mask, 1, "cpu")
        with plain_torch(self.pixels.device):
            blur = KnownBlur(model.forward)
            local = Measurements(self.pixels[0].cpu(), usable, blur, None, settings)
            # The floor of a volume is one number, but that of a plane follows the sky.
            common = ("law", "floor")[: settings.ndim - 1]
            channels = tuple(
                replace(own, **{name: getattr(whole, name) for name in common})
                for whole, own in zip(shared.channels, local.channels, strict=False)
            )
            sensor = replace(shared, limits=local.limits, kinds=local.kinds, channels=channels)
        notes = *fault_notes(local.faults), *model.notes
        self.models = [replace(model, sensor=sensor, notes=notes)]


class LazyPlan(Plan):
    """The plan for an array that is read only where it is sliced.

    Args:
        image: A Dask array. `chunkings` needs only its `shape`, `dtype`, `chunksize` and slices.
        arguments: All those of `ppd.plan` but the image.
    """

    def __init__(self, image: Any, arguments: Mapping[str, Any]) -> None:
        self._image, self._arguments = image, arguments
        psf, ndim, shape = arguments["psf"], arguments["ndim"], image.shape
        # This is refused wherever the array would be, and takes no memory.
        as_batch(np.zeros([min(side, 17) for side in shape], image.dtype), ndim)
        self._count = math.prod(shape[:-4])
        self._settings = checked_settings(arguments, self._count)
        first = (len(shape) - 3) * (ndim == 3)  # An array of planes has its channels last.
        self._axes = range(first, first + ndim)
        self._size = shape[first : first + ndim]
        # A blur that is estimated, varies or wraps around belongs to the image as a whole.
        self._is_whole = (
            isinstance(psf, str | BlurEstimate | VaryingBlur)
            or isinstance(arguments["noise"], NoiseMap)
            or arguments["scale"] > 1
            or arguments["boundary"] == "circular"
            or arguments["tile"] == 0
            or (arguments["tile"] is None and math.prod(self._size) <= _MOST_WHOLE[ndim])
        )

    @cached_property
    def _arrays(self) -> list[Any]:
        """The image and, if there is one, its mask in the same shape."""
        if (mask := self._arguments["mask"]) is None:
            return [self._image]
        if tuple(mask.shape) != self._image.shape:
            import dask.array

            mask = dask.array.asarray(mask)
            channels = (None,) * (self._image.ndim - self._axes.stop) * (mask.ndim == 2)
            mask = dask.array.broadcast_to(mask[(..., *channels)], self._image.shape)
        return [self._image, mask]

    @cached_property
    def _measured(self) -> ImagePlan:
        pixels, mask, *_ = *sample_of(self._arrays, self._axes, self._is_whole), None
        return ImagePlan(pixels, {**self._arguments, "mask": mask})

    def chunkings(self) -> list[Chunking]:
        """One for each image of the batch, or one for all if they are not cut into chunks."""
        if self._is_whole:
            return [Chunking({**self._arguments, "mask": None}, self._size, (0,) * len(self._size))]
        # Each chunk reports its own faults.
        models = [
            replace(model, notes=tuple(note for note in model.notes if note.topic != "faults"))
            for model in self._measured.models
        ]
        stored = [self._image.chunksize[axis] for axis in self._axes]
        return [Chunking({}, *_grid(self._size, stored, model), model) for model in models]

    def run(self, return_info: bool = False, progress: Progress | None = None) -> Any:
        import dask.array

        if return_info or progress:
            raise ValueError(
                "a Dask array is restored only when its result is computed, so return_info and "
                "progress have nothing to tell; print ppd.plan(...), and use Dask's progress bar"
            )
        chunkings, image = self.chunkings(), self._image
        if self._is_whole:
            scale = dict.fromkeys(self._axes, self._arguments["scale"])
            shape = [side * scale.get(axis, 1) for axis, side in enumerate(image.shape)]
            task = dask.delayed(_restored, pure=False)(*map(_opaque, chunkings), *self._arrays)
            result = dask.array.from_delayed(task, shape, image.dtype)
            return result.rechunk(image.chunksize)
        warn_of([own.model.notes for own in chunkings if own.model])
        arrays = [*map(dask.array.asarray, self._arrays)]
        step = len(image) // self._count  # Only a batch is cut along its first axis.
        each = (
            self._lazily(own, *(array[n * step : (n + 1) * step] for array in arrays))
            for n, own in enumerate(chunkings)
        )
        return dask.array.concatenate(list(each)).rechunk(image.chunks)

    def _lazily(self, chunking: Chunking, *arrays: Any) -> Any:
        import dask.array

        sides = dict.fromkeys(range(arrays[0].ndim), -1)
        sides |= dict(zip(self._axes, chunking.sides, strict=True))
        return dask.array.map_overlap(
            _restored_block,
            *(array.rechunk(sides) for array in arrays),
            depth=dict(zip(self._axes, chunking.overlaps, strict=True)),
            boundary="none",
            meta=np.empty((0,) * len(sides), arrays[0].dtype),
            name=f"deblur-{secrets.token_hex(8)}",
            chunking=_opaque(chunking),
        )

    def _replaced(self, changes: Mapping[str, Any]) -> Plan:
        plan = LazyPlan(self._image, {**self._arguments, **changes})
        if not (self._is_whole or plan._is_whole or changes.keys() & {"mask", "ndim"}):
            vars(plan)["_measured"] = self._measured.replace(**changes)
        return plan

    def _is_given(self, name: str) -> bool:
        return self._measured._is_given(name)

    def _choices(self) -> list[tuple[list[Choice], list[str]]]:
        sides = " × ".join(map(str, self.chunkings()[0].sides))
        tile = Choice("tile", f"chunks of {sides}", "default")
        return [
            ([*(own for own in choices if own.name != "tile"), tile], notes)
            for choices, notes in self._measured._choices()
        ]


def _grid(
    size: Sequence[int], stored: Sequence[int], model: ImageModel
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The sides and overlaps of chunks: as stored, unless that wastes work or exceeds a tile."""
    finest = replace(model, settings=replace(model.settings, tile=1))
    narrowest, usual = (
        model.solver.tiles([4096] * len(size), finest),
        model.solver.tiles(size, model),
    )
    sides, overlaps = [], []
    for length, chunk, (first, *_), spans in zip(size, stored, narrowest, usual, strict=True):
        overlap = first.read.stop - first.keep.stop
        most = max(len(span.keep) for span in spans[1:-1] or spans)
        count = math.ceil(length / min(max(chunk, _LEAST_OVERLAPS * overlap), most))
        sides.append(min(_ALIGNMENT * math.ceil(length / count / _ALIGNMENT), length))
        overlaps.append(overlap * (sides[-1] < length))
    return tuple(sides), tuple(overlaps)


def _opaque(chunking: Chunking) -> Any:
    """One node of the graph, so that a kernel is neither hashed nor sent with every chunk."""
    import dask

    return dask.delayed(chunking, name=f"plan-{secrets.token_hex(8)}", traverse=False)


def _restored(chunking: Chunking, pixels: np.ndarray, mask: np.ndarray | None = None) -> Any:
    if chunking.model and mask is not None and not mask.any():
        return pixels
    result, info, _ = chunking.restore(pixels, mask)
    warn_of(info.notes)
    return result


def _restored_block(*arrays: np.ndarray, chunking: Chunking) -> Any:
    return _restored(chunking, *arrays)
