"""Load and save pictures in any format, and never leave half a file."""

import io
import math
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import BinaryIO

from ppd_torch.datasets._pages import DecodedFile
from ppd_torch.datasets.formats.registry import ImageFileError, Limits, damaged, format_of_content

_HEADER_BYTES = 2**18  # Nearly always enough, and saves reading a large file twice.


def decode(file: BinaryIO, limits: Limits) -> DecodedFile:
    """Decode a file by its content, whatever its name says."""
    start = file.read(8)
    name = format_of_content(start)
    if not start:
        raise damaged("it is empty")
    if name is None:
        raise ImageFileError(
            "it is damaged, or not PNG, JPEG, TIFF, WebP, BMP or PNM; "
            "replace it by a good copy in one of these formats"
        )
    file.seek(0)
    module = import_module(f"ppd_torch.datasets.formats.{name}")
    try:
        return module.read(file, limits)
    except (ImageFileError, MemoryError):
        raise
    except Exception as error:  # Decoders answer bad bytes with errors of every kind.
        raise damaged(str(error) or type(error).__name__) from error


class _MeasuredError(ImageFileError):
    pass


class _Probe(Limits):
    """Stops a reader at the point where it has read the header."""

    def check(self, shapes: list[tuple[int, int, int]]) -> None:
        raise _MeasuredError(sum(map(math.prod, shapes)))


def count_samples(path: Path, limits: Limits) -> int:
    """About how many samples a file holds, without decoding it; 0 if it is damaged."""
    with path.open("rb") as file:
        for part in (io.BytesIO(file.read(_HEADER_BYTES)), file):
            part.seek(0)
            try:
                decode(part, _Probe(pages=limits.pages))
            except _MeasuredError as measured:
                return max(0, measured.args[0])
            except ImageFileError:
                continue
    return 0


def encode(file: BinaryIO, picture: DecodedFile) -> None:
    """Write a picture that fits its format into an empty file, open for reading too."""
    import_module(f"ppd_torch.datasets.formats.{picture.format}").write(file, picture)


@contextmanager
def durable_file(path: Path) -> Iterator[BinaryIO]:
    """A new file that is on the disk when the block ends, or gone if the block fails."""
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
    """A file that takes the place of `path` only once it is complete."""
    partial = path.with_name(f".{path.name[:40]}.{secrets.token_hex(4)}.partial")
    with durable_file(partial) as file:
        yield file
    try:
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
