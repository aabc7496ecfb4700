"""One file between being read and being written."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ppd_torch.cli.pipeline._items import WorkItem, new_pixels, work_items
from ppd_torch.cli.pipeline._records import Fingerprint, Origin, publish
from ppd_torch.cli.pipeline._report import Outcome, summarise_items
from ppd_torch.datasets import (
    DecodedFile,
    Limits,
    decode,
    encode,
    interpret,
    note_resizing,
    prepare_result,
    store_result,
)


@dataclass(frozen=True)
class FileOptions:
    """How the files of a run are read and written."""

    settings: dict[str, Any]  # Everything that decides a result, as its record stores it.
    limits: Limits
    depth: str | None = None
    mask: np.ndarray | None = None
    overwrite: bool = False
    as_volumes: bool = False
    scale: int = 1


def _decoded(file: BinaryIO, options: FileOptions) -> DecodedFile:
    return interpret(decode(file, options.limits), options.settings.get("command") != "degrade")


def read_items(path: Path, options: FileOptions) -> list[WorkItem]:
    """The items of a file that is only to be looked at, at its own depth."""
    with path.open("rb") as file:
        return work_items(_decoded(file, options), path.name, options.as_volumes, options.mask)


class OpenFile:
    """A file in memory. A reading thread makes it, and a writing thread closes it."""

    def __init__(self, outcome: Outcome, options: FileOptions) -> None:
        self.outcome, self._options = outcome, options
        job = outcome.job
        with self._timed(), job.source.open("rb") as file:
            self._source = Fingerprint.of(file)
            decoded = _decoded(file, options)
            self._decoded = prepare_result(decoded, job.target, job.format, options.depth)
            self.items = work_items(self._decoded, job.name, options.as_volumes, options.mask)

    def close(self) -> None:
        """Write the result, or raise what went wrong with one of the items."""
        items, self.items = self.items, []
        self.outcome.seconds += sum(item.seconds for item in items)
        for item in items:
            if item.error:
                raise item.error
        with self._timed():
            for page, pixels in new_pixels(items):
                store_result(page, pixels, self._options.scale)
            note_resizing(self._decoded)
            results = summarise_items(items, self._decoded.notes)
            estimates = {item.label: item.result.estimate for item in items if item.result.estimate}
            del items  # Their inputs need not stay in memory while the result is encoded.
            origin = Origin(self._source, self._options.settings, results, estimates)
            target, overwrite = self.outcome.job.target, self._options.overwrite
            publish(target, lambda file: encode(file, self._decoded), overwrite, origin)
        self.outcome.results, self.outcome.status = results, "done"

    @contextmanager
    def _timed(self) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.outcome.seconds += time.perf_counter() - start
