"""The commands deblur, denoise and degrade, from the plan to the report."""

import gc
import hashlib
import sys
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from ppd_torch.cli._console import Stopped, UsageError, say
from ppd_torch.cli.kernels._files import read_kernel, read_mask
from ppd_torch.cli.pipeline._jobs import JobList, list_jobs
from ppd_torch.cli.pipeline._open_files import FileOptions
from ppd_torch.cli.pipeline._records import claim, finished, sweep
from ppd_torch.cli.pipeline._report import Outcome, check_report_path, summary_line, write_report
from ppd_torch.datasets import Limits, format_of_name

if TYPE_CHECKING:
    from ppd_torch.cli.pipeline._batches import Batcher
    from ppd_torch.cli.pipeline._ranks import Ranks

# Every other option decides what a result looks like, so that a change redoes it.
_INCIDENTAL = {
    *("input", "output", "overwrite", "report", "preview"),
    *("device", "memory", "max_megapixels", "max_pages"),
}


def run(options: Namespace) -> int:
    plan = list_jobs(options)
    _check_extra_outputs(options)
    limits = Limits(
        options.max_megapixels, options.max_pages, None, "--max-megapixels", "--max-pages"
    )
    measured = read_kernel(options.psf) if options.psf else None
    mask = read_mask(options.mask, limits) if options.mask else None
    settings = _settings(vars(options) | {"psf": measured, "mask": mask})
    rules = FileOptions(settings, limits, options.depth, mask, options.overwrite)

    # The usage is sound as far as can be told without torch, which takes seconds to import.
    _import_torch()
    from ppd_torch.cli._device import choose_device, transfers_for
    from ppd_torch.cli._tasks import Degrade, Restore, make_kernel
    from ppd_torch.cli.pipeline._batches import Batcher
    from ppd_torch.cli.pipeline._ranks import join_ranks

    device = choose_device(options.device)
    kind = Degrade if options.command == "degrade" else Restore
    task = kind(make_kernel(options, measured), options)
    with join_ranks() as ranks:
        plan = ranks.from_first(plan)
        if options.preview and ranks.rank == 0:
            from ppd_torch.cli.views._preview import write_preview

            write_preview(plan.jobs[0], options, measured, rules, device)
        if options.output is None:
            return 0
        batcher = Batcher(task, transfers_for(device), options.memory * 1e9, options.tile)
        return _process(plan, batcher, rules, ranks, options)


def _import_torch() -> None:
    """Its many objects live for good, so spare the garbage collector its passes over them."""
    if "torch" in sys.modules or not gc.isenabled():
        return
    gc.disable()
    try:
        import_module("torch")
        gc.freeze()
    finally:
        gc.enable()


def _check_extra_outputs(options: Namespace) -> None:
    if options.report:
        check_report_path(options.report, options.overwrite)
    if options.preview:
        if format_of_name(options.preview) is None:
            raise UsageError(f"--preview {options.preview}: name an image, such as sheet.png")
        try:
            claim(options.preview, options.overwrite)
        except ValueError as error:
            raise UsageError(f"--preview: {error}") from None


def _settings(options: dict[str, Any]) -> dict[str, Any]:
    """Only what was given, so that a flag of a later release does not undo old records."""
    settings = {}
    for name, value in options.items():
        if isinstance(value, np.ndarray):
            value = hashlib.sha256(str(value.shape).encode() + value.tobytes()).hexdigest()
        if name not in _INCIDENTAL and value is not None and value is not False:
            settings[name] = value
    return settings


def _process(
    plan: JobList, batcher: "Batcher", rules: FileOptions, ranks: "Ranks", options: Namespace
) -> int:
    from ppd_torch.cli.pipeline._scheduler import Scheduler

    start = time.perf_counter()
    outcomes = [Outcome(job) for job in plan.jobs]
    share = outcomes[ranks.rank :: ranks.count]
    sweep(outcome.job.target for outcome in share)
    stop = None
    try:
        with _progress(len(share), shown=ranks.rank == 0) as on_end:
            Scheduler(batcher, rules, options.memory * 1e9, on_end).run(share)
        for rank, theirs in ranks.to_first(share).items():
            outcomes[rank :: ranks.count] = theirs
    except Stopped as signal:
        stop = signal
    if ranks.rank == 0:
        if ranks.count > 1:
            _recover(outcomes, rules)
        seconds = time.perf_counter() - start
        print(summary_line(outcomes, len(plan.ignored), seconds), flush=True)
        if options.report:
            write_report(options.report, outcomes, plan.ignored, rules.settings, seconds)
    if stop:
        raise stop
    # torchrun ends all ranks when one fails, so the others leave the verdict to rank 0.
    return int(ranks.rank == 0 and any(o.status in ("failed", "pending") for o in outcomes))


def _recover(outcomes: list[Outcome], rules: FileOptions) -> None:
    """Learn from the records what the ranks that did not answer have finished."""
    for outcome in outcomes:
        job = outcome.job
        with suppress(OSError):
            if outcome.status == "pending" and (
                record := finished(job.source, job.target, rules.settings)
            ):
                outcome.status, outcome.results = "done", record.results


@contextmanager
def _progress(total: int, shown: bool) -> Iterator[Callable[[Outcome], None]]:
    bar = None
    if shown and sys.stderr.isatty():
        from tqdm import tqdm

        bar = tqdm(total=total, unit="file", leave=False, smoothing=0.05)

    def on_end(outcome: Outcome) -> None:
        if outcome.error:
            say(f"{outcome.job.source}: {outcome.error}")
        elif outcome.status == "done":
            for note in outcome.results["notes"]:
                say(f"note: {outcome.job.source}: {note}")
        if bar is not None:
            bar.update()

    try:
        yield on_end
    finally:
        if bar is not None:
            bar.close()
