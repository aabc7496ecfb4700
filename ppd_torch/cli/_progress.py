"""What the terminal shows while files are done: errors, notes and a progress bar."""

import sys
from pathlib import Path

from ppd_torch.cli._console import Remarks, say
from ppd_torch.cli.pipeline._report import Outcome

_BAR = "{percentage:3.0f}%|{bar}| {n:.1f}/{total} files [{elapsed}<{remaining}]"


class Display:
    """Follows the files of a run. Close it to take the bar away."""

    def __init__(self, total: int, with_bar: bool, remarks: Remarks) -> None:
        self._bar = None
        if with_bar and sys.stderr.isatty():
            from tqdm import tqdm

            self._bar = tqdm(total=total, bar_format=_BAR, leave=False, smoothing=0.05, miniters=0)
        self._remarks, self._ended = remarks, 0
        self._under_way: dict[Path, float] = {}

    def on_step(self, outcome: Outcome, share: float) -> None:
        """This share of a file is solved."""
        self._under_way[outcome.job.target] = share
        self._move()

    def on_end(self, outcome: Outcome) -> None:
        if outcome.error:
            say(f"{outcome.job.source}: {outcome.error}")
        for note in outcome.results["notes"] if outcome.status == "done" else ():
            if note.topic == "kernel":  # It would be the same for every file.
                self._remarks.note(note, note.is_warning)
            else:
                say(f"{'warning' if note.is_warning else 'note'}: {outcome.job.source}: {note}")
        self._under_way.pop(outcome.job.target, None)
        self._ended += 1
        self._move()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _move(self) -> None:
        if self._bar is not None:
            self._bar.update(self._ended + sum(self._under_way.values()) - self._bar.n)
