"""A run of deblur, denoise or degrade, from the list of jobs to the report."""

import time
from argparse import Namespace
from contextlib import closing, suppress

from ppd_torch.cli import _device
from ppd_torch.cli._combinations import estimates_blur
from ppd_torch.cli._console import Remarks, Stopped
from ppd_torch.cli._progress import Display
from ppd_torch.cli._tasks import Degrade, Restore
from ppd_torch.cli.kernels._files import KernelFile
from ppd_torch.cli.kernels._known import PsfSource, known_blur, with_stated_optics
from ppd_torch.cli.kernels._saved import save_kernels
from ppd_torch.cli.kernels._shared import SharedBlur
from ppd_torch.cli.kernels._unknown import BlurSearch, as_record, common_blur, from_record
from ppd_torch.cli.pipeline._batches import Batcher
from ppd_torch.cli.pipeline._jobs import JobList
from ppd_torch.cli.pipeline._open_files import FileOptions
from ppd_torch.cli.pipeline._ranks import Ranks, join_ranks
from ppd_torch.cli.pipeline._records import finished, sweep
from ppd_torch.cli.pipeline._report import Outcome, summary_line, write_report
from ppd_torch.cli.pipeline._scheduler import Scheduler
from ppd_torch.cli.pipeline._stream import Stream
from ppd_torch.cli.views._gallery import Gallery
from ppd_torch.cli.views._preview import write_preview


class Run:
    """Under torchrun each rank has one. Rank 0 also does whatever concerns the run as a whole."""

    def __init__(self, options: Namespace, files: FileOptions, remarks: Remarks) -> None:
        self.options, self.files, self.remarks = options, files, remarks
        self.device = _device.choose_device(options.device)
        self.memory = options.memory * 1e9

    def start(self, listed: JobList, kernel: KernelFile | None) -> int:
        """Do the jobs, and return the exit status."""
        options = self.options
        with join_ranks() as ranks:
            listed = ranks.from_first(listed)
            if estimates_blur(options):
                psf_for = with_stated_optics(options, self._unknown_blur(listed, ranks))
            else:
                psf_for = known_blur(options, kernel, self.remarks)
            if options.preview and ranks.rank == 0 and listed.jobs:
                write_preview(listed.jobs[0], options, psf_for, self.files, self.device)
            return 0 if options.output is None else self._process(listed, psf_for, ranks)

    def _unknown_blur(self, listed: JobList, ranks: Ranks) -> PsfSource:
        search, record = BlurSearch.of(self.options), None
        if self.options.same_blur and ranks.rank == 0:
            estimate = common_blur(search, listed.jobs, self.files, self.device)
            record = estimate and as_record(estimate)
        record = ranks.from_first(record)
        psf = SharedBlur(**vars(search), estimate=from_record(record)) if record else search
        return lambda traits: psf

    def _process(self, listed: JobList, psf_for: PsfSource, ranks: Ranks) -> int:
        start, options = time.perf_counter(), self.options
        outcomes = [Outcome(job) for job in listed.jobs]
        stop = None
        try:
            self._do_share(outcomes, psf_for, ranks)
        except Stopped as signal:
            stop = signal
        # torchrun ends all ranks when one fails, so the others leave the verdict to rank 0.
        is_complete = True
        if ranks.rank == 0:
            if ranks.count > 1:
                self._recover(outcomes)
            seconds = time.perf_counter() - start
            summary = summary_line(outcomes, len(listed.ignored), seconds, options.command)
            print(summary, flush=True)
            if options.report:
                settings = self.files.settings
                write_report(
                    options.report, outcomes, listed.ignored, settings, self.remarks, seconds
                )
            is_complete = all(outcome.has_result for outcome in outcomes)
            if options.save_psf and not stop:
                is_complete &= save_kernels(options.save_psf, outcomes, psf_for, self.files)
            if options.gallery and not stop:
                gallery = Gallery(options.gallery, outcomes, psf_for, self.files, options)
                gallery.write(summary, self.remarks, self.memory)
        if stop:
            raise stop
        return 0 if is_complete else 1

    def _do_share(self, outcomes: list[Outcome], psf_for: PsfSource, ranks: Ranks) -> None:
        """Settle this rank's outcomes. Rank 0 then takes in those of the others."""
        task = (Degrade if self.options.command == "degrade" else Restore)(psf_for, self.options)
        batcher = Batcher(task, _device.transfers_for(self.device), self.memory, self.options.tile)
        share = outcomes[ranks.rank :: ranks.count]
        sweep(outcome.job.target for outcome in share)
        display = Display(len(share), ranks.rank == 0, self.remarks)
        stream, residuals = (
            Stream(task, self.options, self.files, self.remarks),
            self.options.save_residual,
        )
        with closing(display), closing(stream):
            Scheduler(batcher, self.files, self.memory, display, residuals, stream).run(share)
        for rank, theirs in ranks.to_first(share).items():
            outcomes[rank :: ranks.count] = theirs

    def _recover(self, outcomes: list[Outcome]) -> None:
        """Learn from the records what the ranks that did not answer have finished."""
        for outcome in outcomes:
            job = outcome.job
            with suppress(OSError):
                if outcome.status == "pending" and (
                    origin := finished(job.source, job.target, self.files.settings)
                ):
                    outcome.status, outcome.results = "done", origin.results
