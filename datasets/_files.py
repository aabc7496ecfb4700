"""Decode and encode files in any format, and never leave half a file."""

import io
import math
import os
import secrets
import textwrap
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path, PurePath
from types import ModuleType
from typing import BinaryIO

from ppd_torch.datasets._limits import ImageFileError, Limits, damaged
from ppd_torch.datasets._pages import DecodedFile
from ppd_torch.datasets._series import Series, as_pages
from ppd_torch.datasets.formats import registry

_HEADER_BYTES = 2**18  # This is nearly always enough, and saves reading a large file twice.


def decode(file: BinaryIO | Path, limits: Limits, path: PurePath | None = None) -> DecodedFile:
    """Decode a file in the format that its content shows, or the folder of an OME-Zarr.

    Raw files and gzipped FITS are recognised by their names too. Give `path` if the file was not
    opened by name.
    """
    if isinstance(file, Path):
        if registry.is_zarr(file):
            return _decode_series(file, "zarr", limits)
        with file.open("rb") as opened:
            return decode(opened, limits)
    start = file.read(registry.SIGNATURE_BYTES)
    if not start:
        raise damaged("it is empty")
    path = path or PurePath(str(getattr(file, "name", "")))
    name = registry.format_of_content(start, path)
    if name is None:
        raise ImageFileError(
            f"it is damaged, or in none of the formats {registry.TITLES}; "
            "replace it by a good copy in one of them"
        )
    if registry.FORMATS[name].has_series:
        return _decode_series(Path(path), name, limits)
    file.seek(0)
    module = _module(name)
    with decoding():
        return module.read(file, limits)


def _decode_series(path: Path, name: str, limits: Limits) -> DecodedFile:
    with open_series(path, name) as found, decoding():
        return as_pages(name, found, limits)


def series_format(path: Path) -> str | None:
    """Return the format of a file if `open_series` takes it. A TIFF may still hold no series."""
    if registry.is_zarr(path):
        return "zarr"
    with path.open("rb") as file:
        name = registry.format_of_content(file.read(registry.SIGNATURE_BYTES), path)
    return name if name and (name == "tiff" or registry.FORMATS[name].has_series) else None


@contextmanager
def open_series(path: Path, name: str) -> Iterator[list[Series]]:
    """Open a microscope's file in the format `name`. Read its pixels within `decoding`."""
    module = _module(name)
    with ExitStack() as opened:
        with decoding():
            found = opened.enter_context(module.open_series(path))
        yield found


def _module(name: str) -> ModuleType:
    if message := registry.missing_library(name):
        raise ImageFileError(message)
    return registry.format_module(name)


@contextmanager
def decoding() -> Iterator[None]:
    """Report whatever a decoder raises as damage to its file."""
    try:
        yield
    except (ImageFileError, MemoryError, PermissionError):
        raise
    except Exception as error:  # Decoders answer bad bytes with errors of every kind.
        # Some quote the bytes that they could not read.
        raise damaged(textwrap.shorten(str(error), 100) or type(error).__name__) from error


def interpret(decoded: DecodedFile, restoring: bool) -> DecodedFile:
    """Apply what a file says about how it is to be processed, as a FITS file does of its bands."""
    if decoded.format == "fits":
        registry.format_module("fits").interpret(decoded, restoring)
    return decoded


def note_resizing(decoded: DecodedFile) -> None:
    """Note what `encode` will change or drop, now that the results have been stored."""
    if decoded.format in ("fits", "tiff"):
        registry.format_module(decoded.format).note_resizing(decoded)


class _MeasuredError(ImageFileError):
    pass


class _Probe(Limits):
    """Stops a reader at the point where it has read the header."""

    def check(self, shapes: list[tuple[int, int, int]]) -> None:
        raise _MeasuredError(sum(map(math.prod, shapes)))


def count_samples(path: Path, limits: Limits) -> int:
    """Estimate from its header how many samples a file holds. Return 0 if it is damaged."""
    if registry.is_zarr(path):
        return _probed(partial(decode, path), limits) or 0
    with path.open("rb") as file:
        start = file.read(_HEADER_BYTES)
        # FITS has headers all through the file, and astropy warns when it is shown only the start.
        is_fits = registry.format_of_content(start, path) == "fits"
        for part in (file,) if is_fits else (io.BytesIO(start), file):
            part.seek(0)
            if (count := _probed(partial(decode, part, path=path), limits)) is not None:
                return count
    return 0


def _probed(read: Callable[[Limits], object], limits: Limits) -> int | None:
    with suppress(ImageFileError):
        try:
            read(_Probe(pages=limits.pages))
        except _MeasuredError as measured:
            return max(0, measured.args[0])
    return None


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
    draft = path.with_name(f".{path.name[:40]}.{secrets.token_hex(4)}.partial")
    with durable_file(draft) as file:
        yield file
    try:
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
