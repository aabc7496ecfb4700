"""The tags of a TIFF page that describe the image rather than how it is stored."""

from contextlib import suppress
from typing import Any, BinaryIO

import tifffile

from ppd_torch.datasets import _exif
from ppd_torch.datasets._metadata import Metadata, exif_resolution

Tag = tuple[Any, ...]  # Code, type, count, value and True, as tifffile takes them.

DESCRIPTION, COLOUR_MAP, LAYERS, NO_DATA = 270, 320, 37724, 42113
IMAGEJ_COUNTS, IMAGEJ_METADATA = 50838, 50839
_XMP, _IPTC, _ICC, _PHOTOSHOP = 700, 33723, 34675, 34377
_RESOLUTION = (_exif.X_RESOLUTION, _exif.Y_RESOLUTION, _exif.RESOLUTION_UNIT)
# The tags that a TIFF page has in common with the first directory of an EXIF block.
SHARED_WITH_EXIF = frozenset(
    {
        *(269, DESCRIPTION, 271, 272, _exif.ORIENTATION, 285),  # Titles, camera and orientation.
        *(305, 306, 315, 316, 318, 319, 33432),  # Software, date, author, colours and copyright.
        *(18246, 18249, *range(40091, 40096), 50341),  # Windows' ratings and texts, and PrintIM.
    }
)
_NOT_COPIED = {
    *range(254, 267),  # Size, depth and coding.
    *(273, 277, 278, 279, 284, 288, 289, 292, 293, 317, 330, 338, 339, 347, 32997, 32998),
    *range(322, 329),  # Tiles and fax.
    *range(512, 533),  # JPEG and YCbCr.
    *(280, 281, 290, 291, 301, 336, 340, 341, 342),  # These are tied to the old samples.
    *(400, 33560, 33628, 33629, 33630, 33631, 34412),  # These hold positions in the old file.
    # The rest are written from the page's metadata and layout.
    *(_exif.EXIF, _exif.GPS, _exif.INTEROPERABILITY, *SHARED_WITH_EXIF, *_RESOLUTION),
    *(COLOUR_MAP, LAYERS, _XMP, _ICC),
}
_OFFSET_TYPES = (tifffile.DATATYPE.IFD, tifffile.DATATYPE.IFD8)


def raw_value(page: tifffile.TiffPage, code: int) -> bytes | None:
    tag = page.tags.get(code)
    return None if tag is None else bytes(tag.astuple()[3])  # type: ignore[arg-type]


def copied_tags(page: tifffile.TiffPage) -> list[Tag]:
    tags: dict[int, Tag] = {}
    for tag in page.tags:
        if tag.code not in _NOT_COPIED and tag.dtype not in _OFFSET_TYPES and tag.count:
            with suppress(Exception):  # One unreadable tag should not cost the image.
                tags.setdefault(tag.code, (*tag.astuple()[:4], True))
    return list(tags.values())


def no_data_value(page: tifffile.TiffPage) -> float | None:
    with suppress(ValueError):
        # GDAL once wrote this text with the decimal mark of the user's locale.
        return float(str(page.tags.valueof(NO_DATA)).replace(",", "."))
    return None


def extras(page: tifffile.TiffPage) -> list[str]:
    """Name what the page holds that no other format has a place for."""
    present = {
        "georeferencing": page.is_geotiff or 33922 in page.tags or 34264 in page.tags,
        "microscopy metadata": page.is_imagej or page.is_ome,
        "Photoshop resources": _PHOTOSHOP in page.tags,
    }
    return [name for name, found in present.items() if found]


def read_metadata(page: tifffile.TiffPage, file: BinaryIO) -> Metadata:
    tiff, wanted = page.parent, SHARED_WITH_EXIF.union(_RESOLUTION)
    directory = _exif.read_directory(file, page.offset, tiff.byteorder, tiff.is_bigtiff, wanted)
    dpi = exif_resolution(directory)
    if page.is_shaped or page.is_imagej or page.is_ome:
        directory.entries.pop(DESCRIPTION, None)
    has_exif = directory.children or directory.entries.keys() - set(_RESOLUTION)
    exif = _exif.serialise_exif(directory) if has_exif else None
    icc, xmp, iptc = (raw_value(page, code) for code in (_ICC, _XMP, _IPTC))
    return Metadata.found(icc, exif, xmp, dpi, iptc=iptc)


def metadata_tags(metadata: Metadata, with_iptc: bool) -> list[Tag]:
    blocks = [(_ICC, 7, metadata.icc), (_XMP, 1, metadata.xmp)]
    blocks += [(_IPTC, 7, metadata.iptc)] * with_iptc
    return [(code, kind, len(value), value, True) for code, kind, value in blocks if value]


def stand_ins(exif: _exif.Directory) -> list[Tag]:
    """Return tags that reserve a record for each entry that `insert_exif` will write."""
    return [(_stand_in(code), 2, 0, "?", True) for code in (*exif.entries, *exif.children)]


def insert_exif(
    writer: _exif.DirectoryWriter, page: tifffile.TiffPage, exif: _exif.Directory
) -> None:
    """Overwrite the stand-ins of a written page with the exact entries and directories."""
    for code, record in writer.records(exif).items():
        writer.file.seek(page.tags[_stand_in(code)].offset)
        writer.file.write(record)


def _stand_in(code: int) -> int:
    """tifffile refuses to write pointers. The code just below one keeps the records sorted."""
    return code - 1 if code in (_exif.EXIF, _exif.GPS) else code
