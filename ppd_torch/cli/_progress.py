"""What the terminal shows while files are done: a progress bar, and what the user should act on."""

import sys
from collections import defaultdict
from pathlib import Path

from ppd_torch.cli._console import Remarks, say
from ppd_torch.cli.pipeline._report import Outcome, in_plain_words

_BAR = "{percentage:3.0f}%|{bar}| {n:.1f}/{total} files [{elapsed}<{remaining}]"
# Notes on these tell of a surprise, or of what to try. The others are about the method.
_WORTH_SAYING = ("file", "meant", "unclear", "advice")


class Display:
    """Follows the files of a run. Closing it takes the bar away, and prints the notes."""

    def __init__(self, total: int, with_bar: bool, remarks: Remarks) -> None:
        self._bar = None
        if with_bar and sys.stderr.isatty():
            from tqdm import tqdm

            self._bar = tqdm(total=total, bar_format=_BAR, leave=False, smoothing=0.05, miniters=0)
        self._remarks, self._ended = remarks, 0
        self._under_way: dict[Path, float] = {}
        self._noted: dict[str, list[Path]] = defaultdict(list)

    def on_step(self, outcome: Outcome, share: float) -> None:
        """This share of a file is solved."""
        self._under_way[outcome.job.target] = share
        self._move()

    def on_end(self, outcome: Outcome) -> None:
        if outcome.error:
            say(f"{outcome.job.source}: {outcome.error}")
        elif outcome.status == "done":
            self._tell(outcome)
        self._under_way.pop(outcome.job.target, None)
        self._ended += 1
        self._move()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        # A folder from one camera or microscope would otherwise repeat its notes for each file.
        for note, (first, *others) in self._noted.items():
            say(f"note: {first}{f' and {len(others)} more' if others else ''}: {note}")

    def _tell(self, outcome: Outcome) -> None:
        source, lines = outcome.job.source, []
        for note in outcome.results["notes"]:
            if note.topic == "kernel":  # It would be the same for every file.
                self._remarks.note(note, note.is_warning)
            elif self._remarks.is_verbose:
                lines.append(f"{'warning' if note.is_warning else 'note'}: {source}: {note}")
            elif note.is_warning:
                lines.append(f"warning: {source}: {in_plain_words(note, outcome.results)}")
            elif note.topic in _WORTH_SAYING:
                self._noted[note].append(source)
        for line in dict.fromkeys(lines):
            say(line)

    def _move(self) -> None:
        if self._bar is not None:
            self._bar.update(self._ended + sum(self._under_way.values()) - self._bar.n)
