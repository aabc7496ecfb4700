"""Restore a microscope's file into an OME-Zarr chunk by chunk, here or on a Dask cluster."""

import json
import math
import re
import secrets
import shutil
import time
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cached_property
from itertools import islice, product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ppd_torch.cli._console import Remarks, UsageError
from ppd_torch.cli.pipeline._chunk_tasks import (
    FiniteSamples,
    StoredImage,
    Work,
    read_receipt,
    restore_chunk,
)
from ppd_torch.cli.pipeline._items import ItemResult, Traits
from ppd_torch.cli.pipeline._jobs import FileJob
from ppd_torch.cli.pipeline._open_files import FileOptions
from ppd_torch.cli.pipeline._optics import Treatment
from ppd_torch.cli.pipeline._records import Fingerprint, Origin, draft_of, new_draft, publish_folder
from ppd_torch.cli.pipeline._report import Outcome, combined_facts, summarise_items
from ppd_torch.core.notes import Note
from ppd_torch.datasets import (
    DEPTHS,
    Region,
    Series,
    format_module,
    format_of_name,
    missing_library,
    open_series,
    series_format,
    white,
)

_HEADER = {"format": "ppd-torch draft", "version": 1}
# These flags need all the pixels at once.
_IN_MEMORY = ("mask", "scale", "blur", "max_blur", "same_blur", "save_psf", "save_residual")
_TASKS_AT_ONCE = 1024  # On a cluster. Its scheduler would slow down under millions.
_LARGEST_STORED = 64, 1024, 1024
_PATIENCE = 30  # seconds, for the scheduler to answer


class _Chunk(NamedTuple):
    node: Any  # The work as one node of Dask's graph, so that it is not sent with every chunk.
    kept: Region
    receipt: Path
    progress: float  # The share of its series that is done once this chunk is.


class _Part(NamedTuple):
    """The chunks of one channel, as the report lists them."""

    label: str
    result: ItemResult


class Stream:
    """Takes those files of a run that need not be held in memory. Close it when the run ends."""

    def __init__(self, task: Any, options: Namespace, files: FileOptions, remarks: Remarks) -> None:
        self._task, self._options, self._files, self._remarks = task, options, files, remarks
        self._opened = ExitStack()

    def close(self) -> None:
        self._opened.close()

    def __call__(self, outcome: Outcome, on_step: Callable[[Outcome, float], None]) -> bool:
        """Do a job, or return False if it is one for the pipeline of whole files."""
        job, start = outcome.job, time.perf_counter()
        if format_of_name(job.target) != "zarr" or self._options.command == "degrade":
            return False
        if message := missing_library("zarr"):
            raise ValueError(message)
        name = series_format(job.source)
        with ExitStack() as opened:
            found = opened.enter_context(open_series(job.source, name)) if name else []
            if name and self._can_stream(found):
                outcome.results = self._stream(job, name, found, lambda x: on_step(outcome, x))
                outcome.status, outcome.seconds = "done", time.perf_counter() - start
                return True
        if self._options.scheduler:
            self._remarks.warn(f"{job.source} must be restored in one piece, so not on the cluster")
        return False

    def _can_stream(self, found: list[Series]) -> bool:
        # Whether other numbers fit an unsigned type is known only when all have been seen.
        fits = self._files.depth in (None, "float") or all(s.dtype.kind == "u" for s in found)
        is_free = not any(getattr(self._options, flag) for flag in _IN_MEMORY)
        return bool(found) and fits and is_free

    def _stream(
        self, job: FileJob, name: str, found: list[Series], report: Callable[[float], None]
    ) -> dict[str, Any]:
        files, source = self._files, Fingerprint.at(job.source)
        draft, notes = self._draft(job.target, source), []
        results = [
            replace(s, dtype=np.dtype(DEPTHS.get(files.depth or "", s.dtype))) for s in found
        ]
        if lost := dict.fromkeys(extra for series in found for extra in series.extras):
            notes.append(f"the OME-Zarr result lacks its {', '.join(lost)}")
        for index, series in enumerate(found):
            treatment = self._treatment(series)
            notes += [note for note in treatment.notes if note not in notes]
            works = self._works(job.source.absolute(), name, index, series, treatment)
            for share in self._run(self._unfinished(works, draft, results, index)):
                report((index + share) / len(found))

        parts, levels = _collected(draft / "receipts", found)
        summary = summarise_items(parts, notes)
        format_module("zarr").describe(
            draft / "result", results, files.history(summary["notes"]), levels
        )
        for leftover in (draft / "result").rglob("*.partial"):  # From a worker that was killed.
            leftover.unlink()
        origin = Origin(source, files.settings, summary)
        publish_folder(job.target, draft / "result", files.overwrite, origin)
        shutil.rmtree(draft)
        return summary

    def _draft(self, target: Path, source: Fingerprint) -> Path:
        """The draft that the same input and flags have begun, or else a new one."""
        draft = draft_of(target).absolute()
        state = json.dumps(_HEADER | {"input": source.sha256, "settings": self._files.settings})
        with suppress(OSError):
            if (draft / "state.json").read_text() == state and (draft / "result").is_dir():
                self._remarks.note(f"{target} is continued where an earlier run stopped")
                return draft
        new_draft(target)
        (draft / "state.json").write_text(state)
        return draft

    def _treatment(self, series: Series) -> Treatment:
        planes = series.shape[2]
        if optics := self._files.optics:
            return optics.treatment(dict(enumerate(series.channels)), series.voxel_size, planes)
        return Treatment(
            volumes={*range(series.shape[1] * (self._files.as_volumes and planes > 1))}
        )

    def _works(
        self, path: Path, name: str, index: int, series: Series, treatment: Treatment
    ) -> Iterator[tuple[StoredImage, Any]]:
        """Each volume or plane of a series, with the `Chunking` that is measured from it."""
        times, channels, planes = series.shape[:3]
        wanted = np.dtype(DEPTHS.get(self._files.depth or "", series.dtype))
        # The depth grows before the pixels are restored, and shrinks afterwards.
        is_deeper = wanted.itemsize > series.dtype.itemsize or wanted.kind != series.dtype.kind
        dtype = wanted if is_deeper else series.dtype
        # The first sets the size of the stored chunks, which must be flat if any is a plane.
        order = sorted(
            range(channels), key=lambda n: (n in treatment.copied, n in treatment.volumes)
        )
        is_deep = bool(treatment.volumes)
        for time_point, channel in product(range(times), order):
            is_copied, optics = channel in treatment.copied, treatment.optics.get(channel)
            ndim = 3 if channel in treatment.volumes or (is_copied and is_deep) else 2
            shape, chunksize = series.shape[-ndim:], (series.chunk or series.shape)[-ndim:]
            traits = Traits(
                *(shape, (channel,), channels, series.voxel_size),
                file_units=white(series.dtype) / white(dtype),
                may_be_srgb=False,
                holds_counts=bool(optics),
                optics=optics,
            )
            plan, units = (None, 1) if is_copied else self._task.for_chunks(traits, dtype)
            for z in [None] if ndim == 3 else range(planes):
                place = index, time_point, channel
                image = StoredImage(path, name, place, z, shape, chunksize, dtype, units, series)
                mask = FiniteSamples(image) if series.dtype.kind == "f" else None
                yield image, plan and plan(image, mask)

    def _unfinished(
        self,
        works: Iterator[tuple[StoredImage, Any]],
        draft: Path,
        results: list[Series],
        index: int,
    ) -> Iterator[_Chunk]:
        """The chunks of one series that have no receipt."""
        import dask

        stored, done, total = None, 0, math.prod(results[index].shape)
        for image, chunking in works:
            wanted, ndim = chunking.sides if chunking else _LARGEST_STORED, len(image.shape)
            if stored is None:
                chunk = [*map(min, (1, *wanted[-ndim:])[-3:], _LARGEST_STORED)]
                stored = format_module("zarr").create(draft / "result", results, index, chunk)
            # No two tasks may write into one stored chunk.
            steps = stored.array.chunks[-ndim:]
            sides = [
                length if side >= length else step * max(round(side / step), 1)
                for length, side, step in zip(image.shape, wanted[-ndim:], steps, strict=True)
            ]
            is_sent = self._client is not None and image.format != "zarr"  # An open file cannot be.
            source = replace(image, series=None) if is_sent else image
            work = Work(source, chunking, stored, self._options.device)
            node = dask.delayed(work, name=f"work-{secrets.token_hex(8)}", traverse=False)
            folder = draft / "receipts" / str(index) / str(image.place[2]) / str(image.place[1])
            folder.mkdir(parents=True, exist_ok=True)
            along = (
                [slice(start, min(start + side, length)) for start in range(0, length, side)]
                for length, side in zip(image.shape, sides, strict=True)
            )
            for kept in product(*along):
                done += math.prod(part.stop - part.start for part in kept)
                receipt = folder / ("-".join(str(p.start) for p in image.in_volume(kept)) + ".json")
                if not receipt.exists():
                    yield _Chunk(node, kept, receipt, done / total)

    def _run(self, chunks: Iterator[_Chunk]) -> Iterator[float]:
        """Restore the chunks, and yield the share of their series that is done."""
        import dask

        while batch := list(islice(chunks, _TASKS_AT_ONCE if self._client else 1)):
            restore = dask.delayed(restore_chunk, pure=False)
            tasks = [restore(own.node, own.kept, own.receipt) for own in batch]
            if self._client is None:  # One chunk at a time, since torch uses all the cores.
                dask.compute(*tasks, scheduler="synchronous")
                yield batch[0].progress
                continue
            from distributed import as_completed

            ended = as_completed(self._client.compute(tasks), loop=self._client.loop)
            for future, chunk in zip(ended, batch, strict=True):
                future.result()
                yield chunk.progress

    @cached_property
    def _client(self) -> Any:
        if not (address := self._options.scheduler):
            return None
        try:
            from distributed import Client

            client = Client(address, timeout=_PATIENCE, set_as_default=False)
        except (ImportError, OSError, ValueError) as error:
            raise UsageError(f"--scheduler {address} cannot be used: {error}") from None
        self._opened.callback(client.close)
        if not client.nthreads():
            self._remarks.note(f"the cluster at {address} has no worker yet; waiting for one")
        return client


def _collected(
    folder: Path, found: list[Series]
) -> tuple[list[Any], dict[tuple[int, int], tuple[float, float]]]:
    """The outcome of each channel of each series, and the range of its values."""
    parts, levels = [], {}
    for index, series in enumerate(found):
        for channel in range(series.shape[1]):
            facts, low, high = [], math.inf, -math.inf
            notes: dict[str, Note] = {}
            counts: Counter[str] = Counter()
            for receipt in sorted((folder / str(index) / str(channel)).glob("*/*.json")):
                result, (least, most) = read_receipt(receipt)
                facts.append(result.facts)
                low, high = min(low, least), max(high, most)
                for note in result.notes:  # Those that differ only in their numbers count as one.
                    notes.setdefault(kind := re.sub(r"[\d.,]+", "", note), note)
                    counts[kind] += 1
            for kind, note in notes.items():
                if counts[kind] != len(facts) or note.topic in ("faults", "cut"):
                    text = f"{note} (as in {counts[kind]} of {len(facts)} chunks)"
                    notes[kind] = Note(text, note.is_warning, note.topic)
            label = f"series {index + 1} " * (len(found) > 1) + f"channel {channel + 1}"
            parts.append(_Part(label, ItemResult(combined_facts(facts), [*notes.values()])))
            levels[index, channel] = low, high
    return parts, levels
