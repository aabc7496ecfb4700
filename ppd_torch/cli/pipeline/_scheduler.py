"""Read, solve and write at the same time, within a memory budget.

Threads decode and encode. Everything else, the bookkeeping included, is the calling thread's.
"""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch

from ppd_torch.cli._console import explain
from ppd_torch.cli.pipeline._batches import Batcher
from ppd_torch.cli.pipeline._open_files import FileOptions, OpenFile
from ppd_torch.cli.pipeline._records import claim, finished
from ppd_torch.cli.pipeline._report import Outcome
from ppd_torch.datasets import count_samples

_BYTES_PER_SAMPLE = 4  # The input and the result, at 16 bits.
_GROUP_FILES = 32  # read before their pages are sorted into batches


@dataclass
class _FileInProgress:
    outcome: Outcome
    samples: int
    future: "Future[Any] | None" = None


class Scheduler:
    def __init__(
        self, batcher: Batcher, rules: FileOptions, memory: float, on_end: Callable[[Outcome], None]
    ) -> None:
        self._batcher, self._rules, self._on_end = batcher, rules, on_end
        self._room = memory / _BYTES_PER_SAMPLE
        self._reading: deque[_FileInProgress] = deque()
        self._writing: deque[_FileInProgress] = deque()
        # A GPU needs several codecs to keep it busy; on the CPU they would only take turns.
        cores = torch.get_num_threads()
        self._threads = max(1, cores // 4) if batcher.transfers.device.type == "cpu" else 4
        self._readers = ThreadPoolExecutor(self._threads, "read")
        self._writers = ThreadPoolExecutor(self._threads + 1, "write")

    def run(self, outcomes: Iterable[Outcome]) -> None:
        """Settle each outcome. If interrupted, still save the images that are solved."""
        waiting = self._unfinished(outcomes)
        try:
            upcoming = next(waiting, None)
            while upcoming or self._reading:
                group = self._next_group()
                while upcoming and self._has_room(upcoming, group):
                    upcoming.future = self._readers.submit(OpenFile, upcoming.outcome, self._rules)
                    self._reading.append(upcoming)
                    upcoming = next(waiting, None)
                self._solve(group)
                self._collect(at_least=0 if group or self._reading else 1)
        finally:
            self._readers.shutdown(wait=False, cancel_futures=True)
            self._collect(at_least=len(self._writing))
            self._writers.shutdown()

    def _unfinished(self, outcomes: Iterable[Outcome]) -> Iterator[_FileInProgress]:
        for outcome in outcomes:
            job, samples = outcome.job, 0
            with self._guard(outcome):
                if job.obstacle or (job.source.exists() and not job.source.is_file()):
                    raise ValueError(job.obstacle or "it is not a regular file; move it away")
                if record := finished(job.source, job.target, self._rules.settings):
                    outcome.status, outcome.results = "skipped", record.results
                    self._on_end(outcome)
                else:
                    claim(job.target, self._rules.overwrite)
                    samples = count_samples(job.source, self._rules.limits)
            if outcome.status == "pending":
                yield _FileInProgress(outcome, samples)

    def _has_room(self, flight: _FileInProgress, solving: list[_FileInProgress]) -> bool:
        held = [*self._reading, *solving, *self._writing]
        if not held:  # An image larger than the budget goes through alone.
            return True
        if (
            len(held) >= 4 * _GROUP_FILES
            or sum(f.samples for f in held) + flight.samples > self._room
        ):
            return False
        return len(self._reading) < self._threads or not self._is_full(self._reading)

    def _is_full(self, group: list[_FileInProgress] | deque[_FileInProgress]) -> bool:
        samples = sum(flight.samples for flight in group)
        return len(group) >= _GROUP_FILES or samples >= 2 * self._batcher.batch_samples

    def _next_group(self) -> list[_FileInProgress]:
        group: list[_FileInProgress] = []
        while self._reading and not (group and self._is_full(group)):
            group.append(self._reading.popleft())
        return group

    def _solve(self, group: list[_FileInProgress]) -> None:
        flights: dict[OpenFile, _FileInProgress] = {}
        for flight in group:
            with self._guard(flight.outcome):
                assert flight.future is not None
                flights[flight.future.result()] = flight
        sheets = [sheet for document in flights for sheet in document.sheets]
        unsolved = Counter(sheet.document for sheet in sheets)
        for sheet in self._batcher.solve(sheets):
            document = sheet.document
            unsolved[document] -= 1
            if not unsolved[document]:
                flights[document].future = self._writers.submit(document.close)
                self._writing.append(flights[document])

    def _collect(self, at_least: int) -> None:
        while self._writing and (future := self._writing[0].future):
            if at_least <= 0 and not future.done():
                return
            with self._guard(self._writing[0].outcome):
                future.result()
                self._on_end(self._writing[0].outcome)
            self._writing.popleft()
            at_least -= 1

    @contextmanager
    def _guard(self, outcome: Outcome) -> Iterator[None]:
        """Keep a failure to its file."""
        try:
            yield
        except Exception as error:
            outcome.status, outcome.error = "failed", explain(error)
            self._on_end(outcome)
