"""What the command tells the terminal, and how it is stopped."""

import errno
import io
import logging
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_REMEDIES = {
    errno.ENOSPC: "free some space and run the command again",
    errno.EROFS: "choose another OUT",
    errno.EACCES: "check the permissions",
    errno.ENOENT: "it was moved, or is a broken link",
    errno.EEXIST: "a file stands where a folder is needed; move it",
    errno.ENOTDIR: "a file stands where a folder is needed; move it",
}


class UsageError(Exception):
    """The command line is wrong, whatever the images hold."""


class Stopped(KeyboardInterrupt):
    """The signal with this number has asked the command to stop."""

    def __init__(self, number: int) -> None:
        self.number = number


def say(message: str) -> None:
    """Write one line to stderr."""
    line = f"ppd-torch: {message}\n"
    if sys.stderr.isatty() and "tqdm" in sys.modules:  # Keep clear of the progress bar.
        sys.modules["tqdm"].tqdm.write(line, sys.stderr, end="")
    else:
        sys.stderr.write(line)


class Remarks:
    """Notes and warnings about a whole run. Each is printed once, and kept for the report."""

    def __init__(self, is_verbose: bool = False) -> None:
        self.is_verbose = is_verbose  # Whether all the notes on each file are wanted too.
        self.notes: list[str] = []
        self.warnings: list[str] = []  # Those of the notes that cast doubt on the results.

    def note(self, text: str, is_warning: bool = False) -> None:
        if text not in self.notes:
            self.notes.append(text)
            self.warnings += [text] if is_warning else []
            say(f"{'warning' if is_warning else 'note'}: {text}")

    def warn(self, text: str) -> None:
        self.note(text, is_warning=True)


def explain(error: BaseException) -> str:
    """The cause and the remedy, without the name of the file."""
    if isinstance(error, OSError) and error.strerror:
        remedy = _REMEDIES.get(error.errno or 0, "mend that and run the command again")
        return f"{error.strerror[0].lower()}{error.strerror[1:]}; {remedy}"
    if isinstance(error, MemoryError):
        return "there is not enough memory for it; free some, or lower --memory or --tile"
    if isinstance(error, ValueError | OSError):
        return str(error)
    return f"unexpected {type(error).__name__} ({error}); please report this"


@contextmanager
def blaming(flag: str, path: Path) -> Iterator[None]:
    """Turn trouble with the file that a flag names into a usage error."""
    try:
        if not path.exists():
            raise ValueError("there is no such file")
        yield
    except (OSError, ValueError) as error:
        raise UsageError(f"{flag} {path}: {explain(error)}") from None


def _set_errors(stream: io.TextIOWrapper, errors: str | None) -> None:
    with suppress(OSError):  # It flushes, and the reader of a pipe may have gone.
        stream.reconfigure(errors=errors)


@contextmanager
def session() -> Iterator[None]:
    """Show each warning once on one line, and turn a signal to stop into `Stopped`."""

    def stop(number: int, frame: object) -> None:
        for each in _STOP_SIGNALS:  # A second signal need not wait: writes are atomic.
            signal.signal(each, signal.SIG_DFL)
        raise Stopped(number)

    with warnings.catch_warnings(), ExitStack() as undo:
        warn_once = cache(lambda text: say(f"warning: {text}"))
        warnings.showwarning = lambda message, *_, **__: warn_once(str(message))
        # Decoders remark on oddities without naming the file. What matters is raised.
        warnings.filterwarnings("ignore", module="PIL|tifffile")
        for logger in map(logging.getLogger, ("PIL", "tifffile", "imagecodecs")):
            undo.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        for stream in (sys.stdout, sys.stderr):  # A file's name may not fit their encoding.
            if isinstance(stream, io.TextIOWrapper):
                undo.callback(_set_errors, stream, stream.errors)
                _set_errors(stream, "backslashreplace")
        if threading.current_thread() is threading.main_thread():
            for number in _STOP_SIGNALS:
                undo.callback(signal.signal, number, signal.signal(number, stop))
        yield
