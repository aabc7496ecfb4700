"""The tags of a TIFF page that describe the picture rather than how it is stored."""

import re
import struct
from contextlib import suppress
from typing import Any, BinaryIO

import numpy as np
import tifffile
from PIL import Image
from PIL.TiffImagePlugin import ImageFileDirectory_v2

from ppd_torch.datasets._metadata import ORIENTATION, Metadata, parse_exif, serialise_exif

Tag = tuple[Any, ...]  # code, type, count, value and True, as tifffile takes them

DESCRIPTION, COLOUR_MAP, LAYERS, NO_DATA = 270, 320, 37724, 42113
_XMP, _ICC, _EXIF, _GPS, _INTEROPERABILITY = 700, 34675, 34665, 34853, 40965
# Document, description, make, model, software, date, artist, computer, copyright.
_EXIF_TEXT = (269, DESCRIPTION, 271, 272, 305, 306, 315, 316, 33432)
_NOT_COPIED = {
    *range(254, 267),  # size, depth and coding
    *(273, 277, 278, 279, 284, 288, 289, 292, 293, 317, 330, 338, 339, 347, 32997, 32998),
    *range(322, 329),  # tiles and fax
    *range(512, 533),  # JPEG and YCbCr
    *(280, 281, 290, 291, 301, 336, 340, 341, 342),  # tied to the old samples
    *(400, 33560, 33628, 33629, 33630, 33631, 34412, _INTEROPERABILITY),  # file offsets
    *(282, 283, 296, DESCRIPTION, COLOUR_MAP, LAYERS, _XMP, _ICC, _EXIF, _GPS),  # handled apart
}
_OFFSET_TYPES = (tifffile.DATATYPE.IFD, tifffile.DATATYPE.IFD8)
_OME_TYPES = {"float32": "float", "float64": "double"}


def raw_value(page: tifffile.TiffPage, code: int) -> bytes | None:
    tag = page.tags.get(code)
    return None if tag is None else bytes(tag.astuple()[3])  # type: ignore[arg-type]


def copied_tags(page: tifffile.TiffPage) -> list[Tag]:
    tags: dict[int, Tag] = {}
    for tag in page.tags:
        if tag.code not in _NOT_COPIED and tag.dtype not in _OFFSET_TYPES and tag.count:
            with suppress(Exception):  # One unreadable tag should not cost the picture.
                tags.setdefault(tag.code, (*tag.astuple()[:4], True))
    return list(tags.values())


def read_metadata(page: tifffile.TiffPage, file: BinaryIO) -> Metadata:
    exif = Image.Exif()
    for code in (*_EXIF_TEXT, ORIENTATION):
        value = page.tags.valueof(code)
        if isinstance(value, int if code == ORIENTATION else str):
            exif[code] = int(value) if code == ORIENTATION else value
    if page.is_shaped or page.is_imagej or page.is_ome:
        exif.pop(DESCRIPTION, None)
    if _EXIF in page.tags or _GPS in page.tags:
        with suppress(Exception):
            source = Image.Exif()
            file.seek(0)
            source.bigtiff, source.endian = page.parent.is_bigtiff, page.parent.byteorder
            source.load_from_fp(file, page.offset)
            exif.update(_directories(source))
    per_inch = {2: 1, 3: 2.54}.get(page.resolutionunit) if 282 in page.tags else None
    dpi = (page.resolution[0] * per_inch, page.resolution[1] * per_inch) if per_inch else None
    blob = serialise_exif(exif) if len(exif) else None
    return Metadata.found(raw_value(page, _ICC), blob, raw_value(page, _XMP), dpi)


def metadata_tags(metadata: Metadata, with_text: bool) -> list[Tag]:
    """Tags for the metadata, with stand-ins for the directories that `append_exif` adds."""
    tags: list[Tag] = []
    for code, kind, value in ((_ICC, 7, metadata.icc), (_XMP, 1, metadata.xmp)):
        if value:
            tags.append((code, kind, len(value), value, True))
    exif = parse_exif(metadata.exif)
    for code in _EXIF_TEXT if with_text else ():
        if isinstance(text := exif.get(code), str):
            tags.append((code, 2, 0, text.encode("latin-1", "replace"), True))
    return tags + [(code - 1, 4, 1, 0, True) for code in _directories(exif)]


def append_exif(file: BinaryIO, page: tifffile.TiffPage, metadata: Metadata) -> None:
    """Append the EXIF and GPS directories, which tifffile cannot write, and point to them."""
    order = page.parent.byteorder
    file.seek(0)
    header = file.read(page.parent.tiff.offsetsize * 2)
    for code, values in _directories(parse_exif(metadata.exif)).items():
        directory = ImageFileDirectory_v2(header, group=code)
        for key, value in values.items():
            directory[key] = value
        file.write(bytes(file.seek(0, 2) % 2))
        position = file.tell()
        file.write(directory.tobytes(position))
        file.seek(page.tags[code - 1].offset)
        layout = "HHQQ" if page.parent.is_bigtiff else "HHII"
        file.write(struct.pack(order + layout, code, 16 if "Q" in layout else 4, 1, position))


def _directories(exif: Image.Exif) -> dict[int, dict]:
    found = {}
    for code in (_EXIF, _GPS):
        values = {}
        with suppress(Exception):
            for key, value in exif.get_ifd(code).items():
                with suppress(Exception):  # Keep each tag that can be written again.
                    trial = ImageFileDirectory_v2(group=code)
                    trial[key] = value
                    trial.tobytes()
                    values[key] = value
        values.pop(_INTEROPERABILITY, None)
        if values:
            found[code] = values
    return found


def retyped_description(description: bytes, dtype: np.dtype) -> bytes:
    """Bring an ImageJ or OME description into line with another depth."""
    if description.startswith(b"ImageJ="):
        return re.sub(rb"(?m)^(min|max|cf|c\d)=.*\n", b"", description)
    name = _OME_TYPES.get(dtype.name, dtype.name).encode()
    description = re.sub(rb'\sSignificantBits="\d+"', b"", description)
    return re.sub(rb'(<(?:\w+:)?Pixels\b[^>]*\sType=")\w+', rb"\g<1>" + name, description)
