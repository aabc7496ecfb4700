"""Solve items in batches of one size, with smaller batches and tiles when memory runs out."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ppd_torch.cli._console import UsageError
from ppd_torch.cli._device import Transfers, is_out_of_memory
from ppd_torch.cli._tasks import Task
from ppd_torch.cli.pipeline._items import WorkItem
from ppd_torch.core.notes import Note

OnStep = Callable[[list[WorkItem], float], None]  # Takes a batch, and the share that is solved.

_WORK_BYTES = 256  # A generous bound on the memory that a solver needs for each sample.
# The samples in a batch. A larger one would overflow the CPU's caches, or gain nothing on a GPU.
_CPU_BATCH, _GPU_BATCH = 2**19, 2**25
_FIRST_TILE, _LEAST_TILE = 2048, 64
_ON_THE_CPU = Note("it did not fit on the GPU, and was restored on the CPU")


class ItemBatch:
    """Items that are solved in one call, and their copy on the way to the device."""

    def __init__(self, items: list[WorkItem], transfers: Transfers) -> None:
        self.items, self.transfers = items, transfers
        self.tile: int | None = None  # It is set once memory has run out.
        self._copies: list[Callable[[], Tensor]] = []

    def send(self) -> None:
        """Start the copy to the device, unless it is under way."""
        if not self._copies:
            arrays = [_stack([item.pixels for item in self.items])]
            masks = [item.usable for item in self.items if item.usable is not None]
            if masks:
                arrays.append(_stack(masks)[..., None])
            self._copies = [self.transfers.send(array) for array in arrays]

    def receive(self) -> tuple[Tensor, Tensor | None]:
        """The images and their masks on the device, with channels before the spatial axes."""
        self.send()
        copies, self._copies = self._copies, []
        images, *mask = (copy().movedim(-1, 1) for copy in copies)
        return images, mask[0].to(images.device) if mask else None


class Batcher:
    """Runs a task on items, and keeps a failure to the item that caused it."""

    def __init__(self, task: Task, transfers: Transfers, memory: float, tile: int | None) -> None:
        self.task, self.transfers, self.tile = task, transfers, tile
        self._on_step: OnStep = lambda items, share: None
        free = transfers.free_bytes()
        most, room = (_CPU_BATCH, memory) if free is None else (_GPU_BATCH, free)
        self.batch_samples = int(min(most, room / 2 / _WORK_BYTES))

    def solve(self, items: list[WorkItem], on_step: OnStep) -> Iterator[WorkItem]:
        """Yield each item as soon as it has its result or its error."""
        self._on_step = on_step
        alike = defaultdict(list)
        for item in items:
            alike[item.traits, item.pixels.dtype, item.usable is None].append(item)
        batches = [batch for group in alike.values() for batch in self._split(group)]
        for index, batch in enumerate(batches):
            self._attempt(batch, upcoming=batches[index + 1 : index + 2])
            yield from batch.items

    def _split(self, items: list[WorkItem], most: int = 256) -> list[ItemBatch]:
        count = max(1, min(most, self.batch_samples // items[0].pixels.size))
        starts = range(0, len(items), count)
        return [ItemBatch(items[start : start + count], self.transfers) for start in starts]

    def _attempt(self, batch: ItemBatch, upcoming: list[ItemBatch]) -> None:
        """Solve a batch while the upcoming one is copied. If that fails, try smaller pieces."""
        items = batch.items
        try:
            for each in (batch, *upcoming):
                each.send()
            return self._run(batch)
        except UsageError:
            raise
        except Exception as error:
            # The traceback would keep the solver's tensors alive during the next attempt.
            failure = error.with_traceback(None)
        if is_out_of_memory(failure):
            failure = MemoryError()
            self.transfers.release()
        if len(items) > 1:
            if isinstance(failure, MemoryError):
                samples = len(items) // 2 * items[0].pixels.size
                self.batch_samples = min(self.batch_samples, samples)
            for part in self._split(items, len(items) // 2):
                self._attempt(part, [])
        elif isinstance(failure, MemoryError) and self._make_room(batch):
            self._attempt(batch, [])
        else:
            items[0].error = failure

    def _make_room(self, batch: ItemBatch) -> bool:
        """Halve the tile of a single item or, past the smallest tile, move it to the CPU."""
        (item,) = batch.items
        side = min(max(item.traits.shape), batch.tile or self.tile or _FIRST_TILE) // 2
        if side >= _LEAST_TILE:
            batch.tile = side
            return True
        if batch.transfers.device.type == "cpu":
            return False
        batch.transfers, batch.tile = Transfers(torch.device("cpu")), None
        return True

    def _run(self, batch: ItemBatch) -> None:
        start = time.perf_counter()

        def progress(done: int, total: int) -> None:
            self._on_step(batch.items, done / total)

        tile = batch.tile or self.tile
        images, results = self.task(*batch.receive(), batch.items, tile, progress)
        fetched = (batch.transfers if images.is_cuda else Transfers(images.device)).fetch(images)
        seconds = (time.perf_counter() - start) / len(batch.items)
        for index, (item, result) in enumerate(zip(batch.items, results, strict=True)):
            item.fetch, item.result, item.seconds = partial(_one, fetched, index), result, seconds
            if batch.transfers is not self.transfers:
                result.notes.append(_ON_THE_CPU)


def _stack(arrays: list[np.ndarray]) -> np.ndarray:
    return arrays[0][None] if len(arrays) == 1 else np.stack(arrays)


def _one(fetched: Callable[[], np.ndarray], index: int) -> np.ndarray:
    return fetched()[index]
