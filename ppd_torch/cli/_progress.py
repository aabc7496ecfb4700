"""What the terminal shows while files are done: errors, notes and a progress bar."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ppd_torch.cli._console import Remarks, say
from ppd_torch.cli.pipeline._report import Outcome


@contextmanager
def progress(total: int, with_bar: bool, remarks: Remarks) -> Iterator[Callable[[Outcome], None]]:
    """Give the function to call when a file ends."""
    bar = None
    if with_bar and sys.stderr.isatty():
        from tqdm import tqdm

        bar = tqdm(total=total, unit="file", leave=False, smoothing=0.05)

    def on_end(outcome: Outcome) -> None:
        if outcome.error:
            say(f"{outcome.job.source}: {outcome.error}")
        for note in outcome.results["notes"] if outcome.status == "done" else ():
            if note.topic == "kernel":  # It would be the same for every file.
                remarks.note(note, note.is_warning)
            else:
                say(f"{'warning' if note.is_warning else 'note'}: {outcome.job.source}: {note}")
        if bar is not None:
            bar.update()

    try:
        yield on_end
    finally:
        if bar is not None:
            bar.close()
