"""Read, solve and write at the same time, within a memory budget.

Pools of threads decode and encode. The calling thread solves, and does all the bookkeeping, so
nothing here needs a lock.
"""

import os
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ppd_torch.cli._console import UsageError, explain
from ppd_torch.cli._progress import Display
from ppd_torch.cli.pipeline._batches import Batcher
from ppd_torch.cli.pipeline._items import WorkItem
from ppd_torch.cli.pipeline._open_files import FileOptions, OpenFile
from ppd_torch.cli.pipeline._records import claim, finished
from ppd_torch.cli.pipeline._report import Outcome
from ppd_torch.cli.pipeline._residuals import residual_path, save_residuals
from ppd_torch.datasets import count_samples, is_zarr

BYTES_PER_SAMPLE = 2  # The budget assumes 16 bits, since only the shape is known before decoding.
_GROUP_FILES = 32  # This many files are read before their items are sorted into batches.


def available_cores() -> int:
    """The cores that this process may use, less the share of the other ranks on its machine."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, (cores or 1) // int(os.environ.get("LOCAL_WORLD_SIZE", 1)))


def thread_counts(solves_on_cpu: bool) -> tuple[int, int]:
    """How many threads read and how many write. Encoding takes about twice as long as decoding."""
    cores = available_cores()
    if solves_on_cpu:  # More would only take turns with the solver.
        return max(1, cores // 4), max(1, cores // 4) + 1
    readers = max(2, cores // 3)
    return readers, max(2, cores - readers - 1)  # One core is left to drive the GPU.


@dataclass(eq=False)
class _FileInProgress:
    outcome: Outcome
    samples: int
    future: "Future[Any] | None" = None  # First for its reading, and then for its writing.
    items: int = 0
    unsolved: int = 0


class Scheduler:
    """Takes files through reading, solving and writing, and tells the display of each step.

    `stream` is offered each file first, and says whether it has done that one chunk by chunk.
    """

    def __init__(
        self,
        batcher: Batcher,
        options: FileOptions,
        memory: float,
        display: Display,
        residuals: Path | None = None,
        stream: Callable[..., bool] | None = None,
    ) -> None:
        self._batcher, self._options, self._display = batcher, options, display
        self._residuals, self._stream = residuals, stream
        # A file in the pipeline holds its input and its result.
        self._most_samples = memory / (BYTES_PER_SAMPLE * (1 + options.scale**2))
        self._reading: deque[_FileInProgress] = deque()
        self._writing: deque[_FileInProgress] = deque()
        self._solves_on_cpu = batcher.transfers.device.type == "cpu"
        self._reader_count, writer_count = thread_counts(self._solves_on_cpu)
        self._most_files = max(4 * _GROUP_FILES, 2 * (self._reader_count + writer_count))
        self._readers = ThreadPoolExecutor(self._reader_count, "read")
        self._writers = ThreadPoolExecutor(writer_count, "write")

    def run(self, outcomes: Iterable[Outcome]) -> None:
        """Settle each outcome. If interrupted, still write the files that are solved."""
        waiting = self._unfinished(outcomes)
        try:
            upcoming = next(waiting, None)
            while upcoming or self._reading:
                group = self._next_group()
                while upcoming and self._has_room(upcoming, group):
                    upcoming.future = self._readers.submit(self._read, upcoming.outcome)
                    self._reading.append(upcoming)
                    upcoming = next(waiting, None)
                self._solve(group)
                self._collect(at_least=0 if group or self._reading else 1)
        finally:
            self._readers.shutdown(wait=False, cancel_futures=True)
            self._collect(at_least=len(self._writing))
            self._writers.shutdown()

    def _unfinished(self, outcomes: Iterable[Outcome]) -> Iterator[_FileInProgress]:
        """The files that need work. Those that are finished or cannot be done end here."""
        for outcome in outcomes:
            job, samples = outcome.job, 0
            with self._failing_only(outcome):
                is_image = job.source.is_file() or is_zarr(job.source)
                if job.obstacle or (job.source.exists() and not is_image):
                    raise ValueError(job.obstacle or "it is not a regular file; move it away")
                origin = finished(job.source, job.target, self._options.settings)
                if origin and (not self._residuals or residual_path(self._residuals, job).exists()):
                    outcome.status, outcome.results = "skipped", origin.results
                    self._display.on_end(outcome)
                else:
                    claim(job.target, self._options.overwrite)
                    if self._stream and self._stream(outcome, self._display.on_step):
                        self._display.on_end(outcome)
                    else:
                        samples = count_samples(job.source, self._options.limits)
            if outcome.status == "pending":
                yield _FileInProgress(outcome, samples)

    def _read(self, outcome: Outcome) -> OpenFile:
        opened = OpenFile(outcome, self._options)
        for item in [] if self._solves_on_cpu else opened.items:
            self._batcher.task.prepare(item)
        return opened

    def _has_room(self, file: _FileInProgress, solving: list[_FileInProgress]) -> bool:
        held = [*self._reading, *solving, *self._writing]
        if not held:  # A file that is larger than the budget goes through alone.
            return True
        samples = sum(other.samples for other in held) + file.samples
        if len(held) >= self._most_files or samples > self._most_samples:
            return False
        return len(self._reading) < self._reader_count or not self._is_full(self._reading)

    def _is_full(self, group: Collection[_FileInProgress]) -> bool:
        samples = sum(file.samples for file in group)
        return len(group) >= _GROUP_FILES or samples >= 2 * self._batcher.batch_samples

    def _next_group(self) -> list[_FileInProgress]:
        group: list[_FileInProgress] = []
        while self._reading and not (group and self._is_full(group)):
            group.append(self._reading.popleft())
        return group

    def _solve(self, group: list[_FileInProgress]) -> None:
        """Solve the items of these files, and hand each file to a writer once it is complete."""
        owners: dict[WorkItem, tuple[_FileInProgress, OpenFile]] = {}
        for file in group:
            with self._failing_only(file.outcome):
                assert file.future is not None
                opened = file.future.result()
                file.items = file.unsolved = len(opened.items)
                owners.update(dict.fromkeys(opened.items, (file, opened)))

        def on_step(items: list[WorkItem], share: float) -> None:
            for file, count in Counter(owners[item][0] for item in items).items():
                solved = file.items - file.unsolved + share * count
                self._display.on_step(file.outcome, solved / file.items)

        for item in self._batcher.solve(list(owners), on_step):
            file, opened = owners.pop(item)
            file.unsolved -= 1
            if not file.unsolved:
                file.future = self._writers.submit(self._write, opened)
                self._writing.append(file)

    def _write(self, opened: OpenFile) -> None:
        # The result comes last, because its record marks the file as finished.
        if self._residuals and not any(item.error for item in opened.items):
            path = residual_path(self._residuals, opened.outcome.job)
            save_residuals(path, opened.items, self._options.overwrite)
        opened.close()

    def _collect(self, at_least: int) -> None:
        """End the files that are written, waiting for the first `at_least` of them."""
        while self._writing and (future := self._writing[0].future):
            if at_least <= 0 and not future.done():
                return
            with self._failing_only(self._writing[0].outcome):
                future.result()
                self._display.on_end(self._writing[0].outcome)
            self._writing.popleft()
            at_least -= 1

    @contextmanager
    def _failing_only(self, outcome: Outcome) -> Iterator[None]:
        """Let an exception fail this one file, and not the run."""
        try:
            yield
        except UsageError:
            raise
        except Exception as error:
            outcome.status, outcome.error = "failed", explain(error)
            self._display.on_end(outcome)
