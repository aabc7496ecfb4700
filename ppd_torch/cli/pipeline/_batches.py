"""Solve pages in batches of one size, with smaller batches and tiles when memory runs out."""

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
from ppd_torch.cli.pipeline._open_files import WorkItem

_WORK_BYTES = 256  # that a solver needs for each sample, generously
# Samples in a batch. More leave the CPU's caches, or gain nothing on a GPU.
_CPU_BATCH, _GPU_BATCH = 2**19, 2**25
_FIRST_TILE, _LEAST_TILE = 2048, 64


class ItemBatch:
    def __init__(self, sheets: list[WorkItem], transfers: Transfers) -> None:
        self.sheets, self.transfers = sheets, transfers
        self.tile: int | None = None  # set once memory has run out
        self._copies: list[Callable[[], Tensor]] = []

    def send(self) -> None:
        """Start the copy to the device."""
        if not self._copies:
            arrays = [_stack([sheet.page.pixels for sheet in self.sheets])]
            masks = [sheet.usable for sheet in self.sheets if sheet.usable is not None]
            if masks:
                arrays.append(_stack(masks)[..., None])
            self._copies = [self.transfers.send(array) for array in arrays]

    def receive(self) -> tuple[Tensor, Tensor | None]:
        self.send()
        copies, self._copies = self._copies, []
        images, *mask = (copy().permute(0, 3, 1, 2) for copy in copies)
        return images, mask[0] if mask else None


class Batcher:
    def __init__(self, task: Task, transfers: Transfers, memory: float, tile: int | None) -> None:
        self.task, self.transfers, self.tile = task, transfers, tile
        free = transfers.free_bytes()
        most, room = (_CPU_BATCH, memory) if free is None else (_GPU_BATCH, free)
        self.batch_samples = int(min(most, room / 2 / _WORK_BYTES))

    def solve(self, sheets: list[WorkItem]) -> Iterator[WorkItem]:
        """Yield each sheet once it has its result, or its document has an error."""
        kinds = defaultdict(list)
        for sheet in sheets:
            if sheet.usable is not None and not sheet.usable.any():
                yield sheet
            else:
                pixels = sheet.page.pixels
                kinds[pixels.shape, pixels.dtype, sheet.usable is None].append(sheet)
        batches = [batch for alike in kinds.values() for batch in self._split(alike)]
        for index, batch in enumerate(batches):
            self._attempt(batch, batches[index + 1 : index + 2])
            yield from batch.sheets

    def _split(self, sheets: list[WorkItem], most: int = 256) -> list[ItemBatch]:
        count = max(1, min(most, self.batch_samples // sheets[0].page.pixels.size))
        return [
            ItemBatch(sheets[at : at + count], self.transfers)
            for at in range(0, len(sheets), count)
        ]

    def _attempt(self, batch: ItemBatch, upcoming: list[ItemBatch]) -> None:
        sheets = batch.sheets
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
        if len(sheets) > 1:
            if isinstance(failure, MemoryError):
                samples = len(sheets) // 2 * sheets[0].page.pixels.size
                self.batch_samples = min(self.batch_samples, samples)
            for part in self._split(sheets, len(sheets) // 2):
                self._attempt(part, [])
        elif isinstance(failure, MemoryError) and self._make_room(batch):
            self._attempt(batch, [])
        else:
            sheets[0].document.error = failure

    def _make_room(self, batch: ItemBatch) -> bool:
        """Halve the tile for one page or, past the smallest, move it to the CPU."""
        (sheet,) = batch.sheets
        side = min(max(sheet.page.pixels.shape[:2]), batch.tile or self.tile or _FIRST_TILE) // 2
        if side >= _LEAST_TILE:
            batch.tile = side
            return True
        if batch.transfers.device.type == "cpu":
            return False
        sheet.document.decoded.note("it did not fit on the GPU, and was restored on the CPU")
        batch.transfers, batch.tile = Transfers(torch.device("cpu")), None
        return True

    def _run(self, batch: ItemBatch) -> None:
        start = time.perf_counter()
        keys = [sheet.key for sheet in batch.sheets]
        images, results = self.task(*batch.receive(), keys, batch.tile or self.tile)
        fetched = (batch.transfers if images.is_cuda else Transfers(images.device)).fetch(images)
        seconds = (time.perf_counter() - start) / len(keys)
        for index, sheet in enumerate(batch.sheets):
            sheet.changed, sheet.results = partial(_item, fetched, index), results[index]
            sheet.document.outcome.seconds += seconds


def _stack(arrays: list[np.ndarray]) -> np.ndarray:
    return arrays[0][None] if len(arrays) == 1 else np.stack(arrays)


def _item(fetched: Callable[[], np.ndarray], index: int) -> np.ndarray:
    return fetched()[index]
