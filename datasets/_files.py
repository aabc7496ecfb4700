"""Decode and encode files in any format, and never leave half a file."""

import io
import math
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import BinaryIO

from ppd_torch.datasets._limits import ImageFileError, Limits, damaged
from ppd_torch.datasets._pages import DecodedFile
from ppd_torch.datasets.formats import registry

_HEADER_BYTES = 2**18  # This is nearly always enough, and saves reading a large file twice.


def decode(file: BinaryIO, limits: Limits, path: PurePath | None = None) -> DecodedFile:
    """Decode a file in the format that its content shows.

    Raw files and gzipped FITS are recognised by their names too. Give `path` if the file was not
    opened by name.
    """
    start = file.read(registry.SIGNATURE_BYTES)
    if not start:
        raise damaged("it is empty")
    name = registry.format_of_content(start, path or PurePath(str(getattr(file, "name", ""))))
    if name is None:
        raise ImageFileError(
            f"it is damaged, or in none of the formats {registry.TITLES}; "
            "replace it by a good copy in one of them"
        )
    if message := registry.missing_library(name):
        raise ImageFileError(message)
    file.seek(0)
    module = registry.format_module(name)
    try:
        return module.read(file, limits)
    except (ImageFileError, MemoryError):
        raise
    except Exception as error:  # Decoders answer bad bytes with errors of every kind.
        raise damaged(str(error).strip() or type(error).__name__) from error


def interpret(decoded: DecodedFile, restoring: bool) -> DecodedFile:
    """Apply what a file says about how it is to be processed, as a FITS file does of its bands."""
    if decoded.format == "fits":
        registry.format_module("fits").interpret(decoded, restoring)
    return decoded


def note_resizing(decoded: DecodedFile) -> None:
    """Note what `encode` will change or drop, now that the results have been stored."""
    if decoded.format == "fits":
        registry.format_module("fits").note_resizing(decoded)


class _MeasuredError(ImageFileError):
    pass


class _Probe(Limits):
    """Stops a reader at the point where it has read the header."""

    def check(self, shapes: list[tuple[int, int, int]]) -> None:
        raise _MeasuredError(sum(map(math.prod, shapes)))


def count_samples(path: Path, limits: Limits) -> int:
    """Estimate from its header how many samples a file holds. Return 0 if it is damaged."""
    with path.open("rb") as file:
        start = file.read(_HEADER_BYTES)
        # FITS has headers all through the file, and astropy warns when it is shown only the start.
        is_fits = registry.format_of_content(start, path) == "fits"
        for part in (file,) if is_fits else (io.BytesIO(start), file):
            part.seek(0)
            try:
                decode(part, _Probe(pages=limits.pages), path)
            except _MeasuredError as measured:
                return max(0, measured.args[0])
            except ImageFileError:
                continue
    return 0


def encode(file: BinaryIO, decoded: DecodedFile) -> None:
    """Write contents that fit their format into an empty file, which is open for reading too."""
    registry.format_module(decoded.format).write(file, decoded)


@contextmanager
def durable_file(path: Path) -> Iterator[BinaryIO]:
    """Open a new file that is on the disk when the block ends, or gone if the block fails."""
    try:
        with path.open("x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
    except BaseException:
        path.unlink(missing_ok=True)
        raise


@contextmanager
def atomic_file(path: Path) -> Iterator[BinaryIO]:
    """Open a file that takes the place of `path` only once it is complete."""
    partial = path.with_name(f".{path.name[:40]}.{secrets.token_hex(4)}.partial")
    with durable_file(partial) as file:
        yield file
    try:
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
