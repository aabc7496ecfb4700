"""A run of merge: all the frames are read, and one file is written."""

import time
from argparse import Namespace
from collections import defaultdict
from contextlib import closing
from functools import partial

from ppd_torch.cli._console import Remarks, explain
from ppd_torch.cli._device import choose_device, is_out_of_memory
from ppd_torch.cli._progress import Display
from ppd_torch.cli._tasks import Restore
from ppd_torch.cli.kernels._files import KernelFile
from ppd_torch.cli.kernels._known import known_blur
from ppd_torch.cli.kernels._unknown import BlurSearch
from ppd_torch.cli.pipeline._items import WorkItem
from ppd_torch.cli.pipeline._jobs import JobList
from ppd_torch.cli.pipeline._open_files import FileOptions, OpenFile
from ppd_torch.cli.pipeline._records import claim
from ppd_torch.cli.pipeline._report import Outcome, write_report


def run(
    listed: JobList,
    kernel: KernelFile | None,
    options: Namespace,
    files: FileOptions,
    remarks: Remarks,
) -> int:
    """Merge the sources of the jobs into the target of the first, and return the exit status."""
    start, device = time.perf_counter(), choose_device(options.device)
    search = BlurSearch.of(options)
    task = Restore(known_blur(options, kernel, remarks) if kernel else lambda _: search, options)
    outcome, culprit = Outcome(listed.jobs[0]), listed.jobs[0]
    with closing(Display(1, True, remarks)) as display:
        try:
            claim(culprit.target, files.overwrite)
            opened: list[OpenFile] = []
            for culprit in listed.jobs:
                opened.append(OpenFile(Outcome(culprit) if opened else outcome, files))
            culprit, bursts = outcome.job, _bursts(opened)
            for number, burst in enumerate(bursts):
                step = partial(_show_progress, display, outcome, number, len(bursts))
                task.merge(burst, device, step)
            opened[0].keep_only([burst[0] for burst in bursts])
            opened[0].close()
        except (OSError, ValueError, MemoryError, RuntimeError) as error:
            cause = MemoryError() if is_out_of_memory(error) else error
            outcome = Outcome(culprit, "failed", error=explain(cause))
        display.on_end(outcome)
    seconds = time.perf_counter() - start
    if outcome.has_result:
        used, count = min(b[0].result.frames for b in bursts), len(bursts[0])
        print(f"{used} of {count} frames merged into {outcome.job.target} in {seconds:.1f} s")
    if options.report:
        write_report(options.report, [outcome], listed.ignored, files.settings, remarks, seconds)
    return 0 if outcome.has_result else 1


def _bursts(opened: list[OpenFile]) -> list[list[WorkItem]]:
    """The items that show the same: those at one place in each file, or one channel of a file."""
    first = opened[0]
    for other in opened:
        if len(other.items) != len(first.items):
            raise ValueError(
                f"it has {len(first.items)} pages or bands, but {other.outcome.job.name} has "
                f"{len(other.items)}; give frames of one kind"
            )
    if opened[1:]:
        return [[*burst] for burst in zip(*(own.items for own in opened), strict=True)]
    channels = defaultdict(list)
    for item in first.items:
        # The planes of a small FITS cube would otherwise pass for bands.
        channels[item.first_band if item.traits.holds_counts else item.traits.channels].append(item)
    return [*channels.values()]


def _show_progress(
    display: Display, outcome: Outcome, number: int, count: int, done: int, total: int
) -> None:
    display.on_step(outcome, (number + done / total) / count)
