"""What every restoration does around its work."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import torch

from ppd_torch.core.allocation import keep_freed_memory
from ppd_torch.core.notes import Note, RestorationWarning
from ppd_torch.core.openmp import stop_spinning_if_busy


@contextmanager
def plain_torch(device: torch.device) -> Iterator[None]:
    """Suspend the caller's autograd, autocast and default device. Estimates are made on the CPU."""
    keep_freed_memory()
    stop_spinning_if_busy()
    with ExitStack() as stack:
        stack.enter_context(torch.no_grad())
        for kind in {"cpu", device.type}:
            stack.enter_context(torch.autocast(kind, enabled=False))
        if torch.get_default_device().type != "cpu":  # This context slows every call of torch.
            stack.enter_context(torch.device("cpu"))
        yield


def warn_of(notes: Sequence[Sequence[Note]]) -> None:
    """Raise each warning once, and say which images of a batch it is about."""
    concerned: dict[str, list[str]] = {}
    for item, own in enumerate(notes):
        for note in own:
            if note.is_warning:
                concerned.setdefault(note, []).append(str(item))
    for text, items in concerned.items():
        which = "" if len(items) == len(notes) else f" (In the batch: {', '.join(items)}.)"
        warnings.warn(text + which, RestorationWarning, stacklevel=4)
