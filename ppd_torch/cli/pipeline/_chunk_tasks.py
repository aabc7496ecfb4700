"""What a worker does with one chunk: read it, restore it, write it, and leave a receipt.

So the pixels never pass through the scheduler, a task may be run twice, and a run that was killed
goes on with the chunks that have no receipt.
"""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ppd_torch.cli._device import choose_device, placed
from ppd_torch.cli._tasks import item_results
from ppd_torch.cli.pipeline._items import ItemResult
from ppd_torch.core.notes import Note
from ppd_torch.datasets import (
    Region,
    Series,
    atomic_file,
    decoding,
    format_module,
    open_series,
    rescale,
)
from ppd_torch.restore import Chunking


@dataclass(frozen=True)
class StoredImage:
    """One volume or one plane of a file, as an array that reads only what is sliced from it.

    Attributes:
        place: The numbers of its series, its time and its channel.
        z: Its plane, or None for the volume.
        dtype, units: Its samples are brought to this depth, and multiplied by this number.
        series: Its series while the file is open. Without it, each read opens the file anew.
    """

    path: Path
    format: str
    place: tuple[int, int, int]
    z: int | None
    shape: tuple[int, ...]
    chunksize: tuple[int, ...]
    dtype: np.dtype
    units: float
    series: Series | None

    def in_volume(self, region: Region) -> Region:
        return region if self.z is None else (slice(self.z, self.z + 1), *region)

    def stored(self, region: Region) -> np.ndarray:
        """The numbers in the file."""
        if self.series is None:
            with open_series(self.path, self.format) as found:
                return replace(self, series=found[self.place[0]]).stored(region)
        with decoding():
            values = self.series.read(*self.place[1:], self.in_volume(region))
        return values.reshape(values.shape[-len(self.shape) :])

    def __getitem__(self, region: Region) -> np.ndarray:
        values = rescale(self.stored(region), self.dtype)
        return values if self.units == 1 else values * self.dtype.type(self.units)


@dataclass(frozen=True)
class FiniteSamples:
    """The mask of an image of floats."""

    image: StoredImage

    @property
    def shape(self) -> tuple[int, ...]:
        return self.image.shape

    def __getitem__(self, region: Region) -> np.ndarray:
        return np.isfinite(self.image[region])


@dataclass(frozen=True)
class Work:
    """What the chunks of one image share. Without a `chunking` they are copied."""

    image: StoredImage
    chunking: Chunking | None
    result: Any  # The `Stored` array of the draft.
    device: str


def restore_chunk(work: Work, kept: Region, receipt: Path) -> None:
    image, chunking = work.image, work.chunking
    if not receipt.parent.is_dir():
        raise ValueError("a worker cannot see OUT; put IN and OUT where every machine has them")
    overlaps = chunking.overlaps if chunking else [0] * len(kept)
    read = [slice(max(k.start - n, 0), k.stop + n) for k, n in zip(kept, overlaps, strict=True)]
    pixels, outcome = image[tuple(read)], ItemResult()
    usable = np.isfinite(pixels)
    if chunking and usable.any():
        device = choose_device(work.device)
        mask = None if usable.all() else torch.from_numpy(usable)
        restored, info, _ = chunking.restore(placed(pixels, device), mask)
        pixels, (outcome,) = (
            np.where(usable, restored.cpu().numpy(), pixels),
            item_results(info, None),
        )
        outcome.facts["noise"] /= image.units
    inner = (slice(k.start - r.start, k.stop - r.start) for k, r in zip(kept, read, strict=True))
    pixels = pixels[tuple(inner)]
    pixels = rescale(pixels if image.units == 1 else pixels / image.units, work.result.array.dtype)
    volume = pixels.reshape(-1, *pixels.shape[-2:])
    work.result.write(*image.place[1:], image.in_volume(kept), volume)

    notes = [[note, note.is_warning, note.topic] for note in outcome.notes]
    levels = format_module("zarr").finite_range(pixels)
    with atomic_file(receipt) as file:
        file.write(json.dumps({"facts": outcome.facts, "notes": notes, "levels": levels}).encode())


def read_receipt(receipt: Path) -> tuple[ItemResult, tuple[float, float]]:
    """What became of a chunk, and the least and the greatest of its values."""
    data = json.loads(receipt.read_bytes())
    return ItemResult(data["facts"], [Note(*note) for note in data["notes"]]), data["levels"]
