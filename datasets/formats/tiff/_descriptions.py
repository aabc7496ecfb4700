"""Keep what ImageJ, OME, tifffile and GeoTIFF say about the pixels true of a result."""

import re
from collections.abc import Callable
from itertools import count

import numpy as np
import tifffile

from ppd_torch.datasets._ome import PIXEL_TYPES, with_history
from ppd_torch.datasets._pages import DecodedFile, Page, Resizing
from ppd_torch.datasets.formats.tiff._tags import IMAGEJ_COUNTS, IMAGEJ_METADATA, Tag

_OUTLINES = {"ROI", "Overlays"}
_PIXEL_SCALE, _TIE_POINTS, _TRANSFORMATION, _GEO_KEYS = 33550, 33922, 34264, 34735
_RASTER_TYPE, _PIXEL_IS_POINT, _POLYNOMIALS = 1025, 2, 50844


def states_shape(description: bytes | None) -> bool:
    """Tell whether this is the description in which tifffile records the shape of an array."""
    return bool(re.match(rb'\{.*"shape":|shape=', description or b""))


def updated_description(page: Page, decoded: DecodedFile) -> bytes:
    """Return the description of a page, edited only where the result differs from the source."""
    text = page.native.description.rstrip(b"\0")
    if text.startswith(b"ImageJ="):
        if page.pixels.dtype != page.native.dtype:  # The display range and the calibration.
            return re.sub(rb"(?m)^(min|max|cf|c\d)=.*\n?", b"", text)
    elif states_shape(text):
        if page.resizing:
            old, new = rb"(?s)(.*)\b%d, ?%d\b" % page.native.size, page.stored().shape[:2]
            return re.sub(old, rb"\g<1>%d, %d" % new, text, count=1)
    elif text.rstrip().endswith(b"OME>"):
        return _updated_ome(text, page, decoded)
    return text


def _updated_ome(text: bytes, page: Page, decoded: DecodedFile) -> bytes:
    own: dict[int, list[Page]] = {}
    for each in decoded.main_pages:
        own.setdefault(each.place.series if each.place else -1, []).append(each)
    series = count()

    def updated(match: re.Match[bytes]) -> bytes:
        # A series that lies in other files of a set is taken to change as this file's first does.
        return _updated_pixels(match[0], own.get(next(series), decoded.main_pages))

    text = re.sub(rb"<(?:\w+:)?Pixels\b[^>]*>", updated, text)
    text = with_history(text, decoded.history) if decoded.history else text
    # Readers look for the planes in the file that is named here, which must not be the source.
    source, name = decoded.native.name, decoded.name.replace("&", "&amp;") or decoded.native.name
    return _edit(text, "UUID", "FileName", lambda old: name if old == source else old)


def _updated_pixels(text: bytes, pages: list[Page]) -> bytes:
    """Edit the tag that opens the element Pixels of the series with these pages."""
    page, dtype = pages[0], pages[0].pixels.dtype
    text = _edit(text, "Pixels", "Type", lambda old: "uint8" if old == "bit" else old)
    if dtype != page.native.dtype:
        text = _edit(text, "Pixels", "Type", lambda _: PIXEL_TYPES.get(dtype.name, dtype.name))
        text = re.sub(rb"""\sSignificantBits=["']\d+["']""", b"", text)
    elif dtype.kind == "u" and b"SignificantBits" in text:
        # A restored peak can pass the range of a 12-bit camera.
        needed = max(int(other.pixels.max()) for other in pages).bit_length()
        text = _edit(text, "Pixels", "SignificantBits", lambda old: max(int(old), needed))
    if page.resizing:
        scale = page.resizing.scale
        for axis, old_size, size in zip("YX", page.native.size, page.pixels.shape, strict=False):
            growth = size - old_size * scale  # This is negative if a margin was cut off.
            text = _edit(text, "Pixels", f"Size{axis}", lambda old, g=growth: int(old) * scale + g)
            text = _edit(text, "Pixels", f"PhysicalSize{axis}", lambda old: float(old) / scale)
    return text


def note_resizing(decoded: DecodedFile) -> None:
    if any(p.resizing and p.native and _OUTLINES & p.native.imagej.keys() for p in decoded.pages):
        decoded.note("its ImageJ selection and overlays would not fit the result, and are dropped")


def updated_imagej_tags(tags: list[Tag], page: Page, decoded: DecodedFile) -> list[Tag]:
    """Return the tags without those of ImageJ's display ranges and outlines that no longer fit."""
    stated = page.native.imagej
    stale = {"Ranges"} if page.pixels.dtype != page.native.dtype else set()
    stale |= _OUTLINES if page.resizing else set()
    if not stale & stated.keys():
        return tags
    kept = {name: value for name, value in stated.items() if name not in stale}
    others = [tag for tag in tags if tag[0] not in (IMAGEJ_COUNTS, IMAGEJ_METADATA)]
    return [*others, *tifffile.imagej_metadata_tag(kept, decoded.native.byteorder)]


def _edit(xml: bytes, element: str, attribute: str, change: Callable[..., object]) -> bytes:
    """Change one attribute wherever it stands, and leave all other bytes as they are."""
    pattern = rf"""(<(?:\w+:)?{element}\b[^>]*?\s{attribute}=(["']))(.*?)(?=\2)""".encode()

    def substitute(match: re.Match[bytes]) -> bytes:
        value = change(match[3].decode(errors="surrogateescape"))
        return match[1] + str(value).encode(errors="surrogateescape")

    return re.sub(pattern, substitute, xml)


def resized_geo_tags(tags: list[Tag], resizing: Resizing, order: str) -> list[Tag]:
    """Return the tags with a GeoTIFF's position on the Earth moved to the grid of the result."""
    values = {tag[0]: tag[3] for tag in tags}
    keys = np.frombuffer(values.get(_GEO_KEYS, b""), order + "u2").tolist()
    raster_types = [keys[i + 3] for i in range(4, len(keys) - 3, 4) if keys[i] == _RASTER_TYPE]
    # Raster coordinates start at the corner of the first pixel, or else at its centre.
    shift = 0.5 * (_PIXEL_IS_POINT in raster_types)
    scale = resizing.scale
    origin = np.array([resizing.left, resizing.top]) + shift / scale - shift  # old = new / s + this
    result = []
    for code, kind, size, data, once in tags:
        if code in (_PIXEL_SCALE, _TIE_POINTS, _TRANSFORMATION, _POLYNOMIALS) and kind == 12:
            numbers = np.frombuffer(data, order + "f8").copy()
            if code == _PIXEL_SCALE:
                numbers[:2] /= scale
            elif code == _TIE_POINTS:
                raster = numbers.reshape(-1, 6)[:, :2]
                raster[:] = (raster - origin) * scale
            elif code == _TRANSFORMATION:
                matrix = numbers.reshape(4, 4)
                matrix[:, 3] += matrix[:, :2] @ origin
                matrix[:, :2] /= scale
            else:  # The offsets of row and column count from pixel centres. Their scales follow.
                numbers[2:4] = (numbers[2:4] + 0.5 - (resizing.top, resizing.left)) * scale - 0.5
                numbers[7:9] *= scale
            data = numbers.tobytes()
        result.append((code, kind, size, data, once))
    return result
