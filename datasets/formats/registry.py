"""The table of file formats: how each is recognised, what it can hold, and what reads it.

A format is a module of this package with `read(file, limits)` and `write(file, decoded)`, plus a
row in `FORMATS`. That of a microscope has `open_series(path)` instead, which reads no pixels until
they are asked for. The command consults the table while it parses its arguments, so this module
imports neither NumPy nor any format.
"""

import os
import re
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path, PurePath
from types import ModuleType

DEPTHS = {"8": "uint8", "16": "uint16", "float": "float32"}
SIGNATURE_BYTES = 128


@dataclass(frozen=True)
class Format:
    """One file format. The fields from `depths` on say what can be written into it."""

    title: str
    suffixes: tuple[str, ...]
    signature: bytes  # A regular expression that matches the start of a file.
    depths: tuple[str, ...]
    metadata: tuple[str, ...] = ()  # Names of fields of `Metadata`.
    models: tuple[str, ...] = ("gray", "rgb")
    alpha: bool = True
    extra_channels: bool = False
    pages: bool = True
    mixed_pages: bool = False  # Whether pages may differ in size and depth.
    any_dtype: bool = False  # Whether it also holds signed and wider types than `depths`.
    most_bits: int = 16
    longest_side: int = 2**31 - 1
    longest_block: int = 2**31 - 1  # The most bytes of EXIF, XMP or IPTC.
    library: str | None = None  # An optional module, installed by the extra of the format's name.
    written_as: str | None = None  # The format of results, if this one cannot be written.
    has_series: bool = False  # Whether it is a microscope's.


_RAW_SUFFIXES = (
    *(".dng", ".3fr", ".arw", ".cr2", ".cr3", ".crw", ".dcr", ".erf", ".iiq", ".kdc", ".mef"),
    *(".mos", ".mrw", ".nef", ".nrw", ".orf", ".pef", ".raf", ".rw2", ".rwl", ".sr2", ".srf"),
    ".srw",
)
_FITS_SUFFIXES = (".fits", ".fit", ".fts")


def _instrument(title: str, suffixes: tuple[str, ...], signature: bytes, library: str) -> Format:
    return Format(
        title, suffixes, signature, (), library=library, written_as="tiff", has_series=True
    )


# The first signature that matches wins, so a special case stands before the general one.
FORMATS = {
    "png": Format(
        "PNG",
        (".png", ".apng"),
        rb"\x89PNG\r\n\x1a\n",
        ("8", "16"),
        ("icc", "cicp", "exif", "xmp", "dpi"),
    ),
    "jpeg": Format(
        "JPEG",
        (".jpg", ".jpeg", ".jpe", ".jfif", ".mpo"),
        rb"\xff\xd8\xff",
        ("8",),
        ("icc", "exif", "xmp", "iptc", "dpi"),
        models=("gray", "rgb", "cmyk"),
        alpha=False,
        pages=False,
        longest_side=65500,
        longest_block=65500,
    ),
    "raw": Format(
        "camera raw",
        _RAW_SUFFIXES,
        rb"II\*\0....CR|....ftypcrx |FUJIFILMCCD|IIR[OS]\x08\0|MMOR\0\0|IIU\0|\0MRM|II.{4}HEAPCCDR",
        (),
        library="rawpy",
        written_as="tiff",
    ),
    "tiff": Format(
        "TIFF",
        (".tif", ".tiff", ".btf", ".tf8"),
        rb"II[*+]\0|MM\0[*+]",
        ("8", "16", "float"),
        ("icc", "exif", "xmp", "iptc", "dpi"),
        models=("gray", "rgb", "cmyk", "lab"),
        extra_channels=True,
        mixed_pages=True,
        any_dtype=True,
    ),
    "webp": Format(
        "WebP",
        (".webp",),
        rb"RIFF",
        ("8",),
        ("icc", "exif", "xmp"),
        models=("rgb",),
        longest_side=16383,
    ),
    "bmp": Format("BMP", (".bmp", ".dib"), rb"BM", ("8",), ("icc", "dpi"), pages=False),
    "pnm": Format(
        "PNM",
        (".pnm", ".pbm", ".pgm", ".ppm", ".pam", ".pfm"),
        rb"P[1-7Ff]",
        ("8", "16", "float"),
        mixed_pages=True,
    ),
    "avif": Format(
        "AVIF",
        (".avif", ".avifs"),
        rb"....ftyp(....){0,10}avi[fs]",
        ("8", "16"),
        ("icc", "cicp", "exif", "xmp"),
        most_bits=12,
        longest_side=32768,
    ),
    "heic": Format(
        "HEIC",
        (".heic", ".heif", ".hif"),
        rb"....ftyp(....){0,10}(hei[cxms]|hev[cxms]|mif1|msf1)",
        ("8", "16"),
        ("icc", "cicp", "exif", "xmp"),
        mixed_pages=True,
        most_bits=12,
        library="pillow_heif",
    ),
    "jxl": Format(
        "JPEG XL",
        (".jxl",),
        rb"\xff\x0a|\0\0\0\x0cJXL ",
        ("8", "16", "float"),
        ("icc", "exif", "xmp"),
    ),
    "fits": Format(
        "FITS",
        (*_FITS_SUFFIXES, ".fz", *(a + b for a in _FITS_SUFFIXES for b in (".gz", ".fz"))),
        rb"SIMPLE  =",
        ("8", "16", "float"),
        alpha=False,
        extra_channels=True,
        mixed_pages=True,
        any_dtype=True,
        library="astropy",
    ),
    "nd2": _instrument("ND2", (".nd2",), rb"\xda\xce\xbe\x0a", "nd2"),
    "czi": _instrument("CZI", (".czi",), rb"ZISRAWFILE", "czifile"),
    "lif": _instrument("LIF", (".lif",), rb"p\0\0\0....\*", "liffile"),
    "dv": _instrument("DeltaVision", (".dv", ".r3d"), rb".{96}(\xa0\xc0|\xc0\xa0)", "mrc"),
    "zarr": Format(
        "OME-Zarr",
        (".ome.zarr", ".zarr"),
        rb"(?!)",  # It is a folder.
        ("8", "16", "float"),
        alpha=False,
        extra_channels=True,
        mixed_pages=True,
        any_dtype=True,
        library="zarr",
        has_series=True,
    ),
}
RESULT_FORMATS = tuple(name for name, kind in FORMATS.items() if kind.written_as is None)
WRITABLE = tuple(name for name in RESULT_FORMATS if name != "zarr")  # As single files.
TITLES = ", ".join(kind.title for kind in FORMATS.values())
_FORMAT_OF_SUFFIX = {suffix: name for name, kind in FORMATS.items() for suffix in kind.suffixes}


def full_suffix(path: PurePath) -> str:
    """Return the suffix in lower case, counting a double one such as .fits.gz as one."""
    double = "".join(path.suffixes[-2:]).lower()
    return double if double in _FORMAT_OF_SUFFIX else path.suffix.lower()


def with_format_suffix(path: Path, name: str) -> Path:
    """Replace the suffix of `path` by the usual one of the format `name`."""
    stem = path.name[: len(path.name) - len(full_suffix(path))]
    own, suffix = format_of_name(path), FORMATS[name].suffixes[0]
    if name == "tiff" and own and FORMATS[own].has_series:
        suffix = ".ome.tif"
    return path.with_name((stem.removesuffix(".ome") if ".ome" in suffix else stem) + suffix)


def is_zarr(path: Path) -> bool:
    """Tell whether this folder is one image, and not a folder of them."""
    marks = ("zarr.json", ".zgroup", ".zarray")
    return any(os.path.isfile(path / mark) for mark in marks)  # noqa: PTH113 - It never raises.


def format_of_name(path: PurePath) -> str | None:
    return _FORMAT_OF_SUFFIX.get(full_suffix(path))


def format_of_content(start: bytes, path: PurePath | None = None) -> str | None:
    """Recognise a format from the first bytes of a file.

    The name decides only what those bytes leave open: most raw files begin like a TIFF, a gzip
    stream may hold anything, an old ND2 begins like JPEG 2000, and DeltaVision with any bytes.
    """
    matching = (name for name, kind in FORMATS.items() if re.match(kind.signature, start, re.S))
    found, named = next(matching, None), path and format_of_name(path)
    if named == "raw" and found in (None, "tiff"):
        return "raw"
    if named == "nd2" and found is None:
        return "nd2"
    if named == "dv" and re.match(FORMATS["dv"].signature, start, re.S):
        return "dv"
    if named == "fits" and start.startswith(b"\x1f\x8b"):
        return "fits"
    return found


def result_format(name: str) -> str:
    """Return the format in which the result of such a file is written, unless one is chosen."""
    return FORMATS[name].written_as or name


def missing_library(name: str) -> str | None:
    """Return a sentence that names the extra to install, or None if the format is ready for use."""
    kind = FORMATS[name]
    if kind.library is None or find_spec(kind.library):
        return None
    package = kind.library.replace("_", "-")
    return f"{kind.title} needs {package}; install it with: pip install 'ppd-torch[{name}]'"


def format_module(name: str) -> ModuleType:
    return import_module(f"{__package__}.{name}")
