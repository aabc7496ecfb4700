"""One file between being read and being written."""

import shutil
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ppd_torch import __version__
from ppd_torch.cli._combinations import spelled
from ppd_torch.cli.pipeline._history import record_history
from ppd_torch.cli.pipeline._items import WorkItem, new_pixels, treated, work_items
from ppd_torch.cli.pipeline._jobs import FileJob
from ppd_torch.cli.pipeline._optics import OpticsFlags
from ppd_torch.cli.pipeline._records import Fingerprint, Origin, new_draft, publish, publish_folder
from ppd_torch.cli.pipeline._report import Outcome, summarise_items
from ppd_torch.datasets import (
    DEPTHS,
    FORMATS,
    DecodedFile,
    Limits,
    Page,
    back_to_counts,
    decode,
    encode,
    format_module,
    full_suffix,
    interpret,
    keep_pages,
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
    optics: OpticsFlags | None = None

    def decoded(self, path: Path) -> DecodedFile:
        restoring = self.settings.get("command") != "degrade"
        return interpret(decode(path, self.limits), restoring)

    def items(self, decoded: DecodedFile, name: str) -> list[WorkItem]:
        return work_items(decoded, name, self.as_volumes, self.mask, self.optics)

    def history(self, notes: Iterable[str]) -> str:
        """What was done, for a result to carry."""
        words = [f"ppd-torch {__version__} {self.settings.get('command')}"]
        for name, value in self.settings.items():
            words += [] if name == "command" else spelled(name, value)
        return "\n".join([f"{' '.join(words)} (record format 1)", *notes])


def read_items(path: Path, options: FileOptions) -> list[WorkItem]:
    """The items of a file that is only to be looked at, at its own depth."""
    return options.items(options.decoded(path), path.name)


def _type_of_counts(decoded: DecodedFile, format: str | None, options: FileOptions) -> str | None:
    """The integer type of an instrument's file, if its result may become floats where it must.

    Undoing haze makes a spot many times brighter, and such a result has no layout to keep.
    """
    is_free = FORMATS[decoded.format].written_as == (format or "tiff") and not options.depth
    if not (is_free and any(each.optics for _, each in treated(decoded, options.optics))):
        return None
    (dtype, *others) = {page.pixels.dtype.name for page in decoded.pages}
    return dtype if dtype in ("uint8", "uint16", "int16") and not others else None


def _may_be_copied(decoded: DecodedFile, job: FileJob, depth: str | None) -> bool:
    """Whether the source is of the kind that its result is to be."""
    kind = FORMATS[decoded.format]
    if kind.written_as or kind.has_series or job.format not in (None, decoded.format):
        return False
    # In these formats, the suffix says what a file holds or how it is packed.
    if decoded.format in ("pnm", "fits") and full_suffix(job.source) != full_suffix(job.target):
        return False
    wanted = np.dtype(DEPTHS[depth]) if depth else None
    return wanted is None or (
        decoded.bits in (None, 8 * wanted.itemsize)
        and all(page.pixels.dtype == wanted for page in decoded.main_pages)
    )


def _is_changed(page: Page, pixels: np.ndarray) -> bool:
    if pixels.shape != page.pixels.shape:
        return True
    differs, void = pixels != page.pixels, page.void()
    return bool(differs.any() if void is None else differs.any(where=~void))


class OpenFile:
    """A file in memory. A reading thread makes it, and a writing thread closes it."""

    def __init__(self, outcome: Outcome, options: FileOptions) -> None:
        self.outcome, self._options = outcome, options
        job = outcome.job
        with self._timed():
            self._source = Fingerprint.at(job.source)
            decoded = options.decoded(job.source)
            self._counted_in = _type_of_counts(decoded, job.format, options)
            depth = "float" if self._counted_in else options.depth
            self._may_be_copied = _may_be_copied(decoded, job, options.depth)
            self._decoded = prepare_result(decoded, job.target, job.format, depth, options.scale)
            self._losses = len(self._decoded.notes)  # The notes so far do not hold for a copy.
            self.items = options.items(self._decoded, job.name)

    def keep_only(self, items: list[WorkItem]) -> None:
        """Leave the pages of all other items out of the result."""
        if len(items) < len(self.items):
            keep_pages(self._decoded, [*dict.fromkeys(item.pages[0] for item in items)])
            self.items, self._may_be_copied = items, False

    def close(self) -> None:
        """Write the result, or raise what went wrong with one of the items."""
        items, self.items = self.items, []
        self.outcome.seconds += sum(item.seconds for item in items)
        for item in items:
            if item.error:
                raise item.error
        with self._timed():
            is_changed = False
            for page, pixels in new_pixels(items):
                is_changed = is_changed or _is_changed(page, pixels)
                store_result(page, pixels, self._options.scale)
            if self._counted_in:
                back_to_counts(self._decoded, self._counted_in)
            note_resizing(self._decoded)
            record_history(items, self._options.history([]))
            is_copy = self._may_be_copied and not is_changed
            notes = self._decoded.notes[self._losses if is_copy else 0 :]
            results = summarise_items(items, notes, is_changed)
            estimates = {item.label: item.result.estimate for item in items if item.result.estimate}
            is_described = self._decoded.is_ome or self._decoded.format == "zarr"
            if is_described or any(item.traits.optics for item in items):
                self._decoded.history = self._options.history(results["notes"])
            del items  # Their inputs need not stay in memory while the result is encoded.
            origin = Origin(self._source, self._options.settings, results, estimates)
            target, overwrite = self.outcome.job.target, self._options.overwrite
            if self._decoded.format == "zarr":
                format_module("zarr").write(draft := new_draft(target), self._decoded)
                publish_folder(target, draft, overwrite, origin)
            elif is_copy:
                publish(target, self._copy_source, overwrite, origin)
            else:
                publish(target, lambda file: encode(file, self._decoded), overwrite, origin)
        self.outcome.results, self.outcome.status = results, "done"

    def _copy_source(self, file: BinaryIO) -> None:
        with self.outcome.job.source.open("rb") as source:
            shutil.copyfileobj(source, file)
        if Fingerprint.of(file).sha256 != self._source.sha256:
            raise ValueError("it was changed while it was in work; run the command again")

    @contextmanager
    def _timed(self) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.outcome.seconds += time.perf_counter() - start
