"""JPEG. The application segments, and what phones append to the image, are copied.

The further views of a multi-picture file, such as the other half of a stereo pair, are pages.
"""

import io
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import BinaryIO, NamedTuple

import imagecodecs
import numpy as np
from PIL import Image
from PIL.JpegImagePlugin import JpegImageFile

from ppd_torch.datasets._exif import parse_exif
from ppd_torch.datasets._limits import Limits, damaged
from ppd_torch.datasets._metadata import EXIF_PREFIX, Metadata
from ppd_torch.datasets._pages import DecodedFile, Page
from ppd_torch.datasets._samples import narrow, widen

_QUALITY = 95
_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd8\xff]")
_FRAME_MARKERS = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_LOSSLESS_MARKERS = (0xC3, 0xCB)
_END, _JFIF, _SIGNED, _ADOBE, _COMMENT = 0xD9, 0xE0, 0xEB, 0xEE, 0xFE
# Comments and application segments are copied, except the two that describe the old pixels.
_COPIED_MARKERS = {_COMMENT, *range(0xE0, 0xF0)} - {_SIGNED, _ADOBE}
_XMP_PREFIX = b"http://ns.adobe.com/xap/1.0/\0"
_EXTENDED_XMP_PREFIX = b"http://ns.adobe.com/xmp/extension/\0"
_PHOTOSHOP_PREFIX = b"Photoshop 3.0\0"
_IPTC_RESOURCE = b"8BIM\x04\x04"
_GAIN_MAP = re.compile(rb"hdrgm|hdrgainmap|urn:iso:std:iso:ts:21496", re.I)
_PICTURE_TABLE = 0xB002  # The tag of the entries of a multi-picture index.
_UNDEFINED, _VIEW = 0, 2  # Classes of the pictures in a multi-picture index.
_Sizes = dict[int, tuple[int, int]]  # By a view's old offset, its old and its new size.


class _Entry(NamedTuple):
    """One picture in a multi-picture index. Its offset counts from the index's TIFF header."""

    attributes: int
    size: int
    offset: int


@dataclass(frozen=True)
class _Source:
    segments: list[bytes]
    trailer: bytes  # Previews, gain maps, depth maps, or the video of a motion photo.
    index_to_trailer: int  # The bytes from the multi-picture index, if any, to the trailer.
    quality: int
    views: tuple[tuple[slice, DecodedFile], ...] = ()  # Each with its place in the trailer.


def read(file: BinaryIO, limits: Limits) -> DecodedFile:
    data = file.read()
    limits.check([_shape(data)])
    decoded = _read_picture(data)
    source = decoded.native
    places = _view_places(source, _shape(data))
    limits.check([_shape(data), *(_shape(source.trailer[place]) for place in places)])
    if views := tuple((place, _read_picture(source.trailer[place])) for place in places):
        decoded.native, decoded.extras = replace(source, views=views), ["further views"]
        decoded.pages += [view.pages[0] for _, view in views]
    return decoded


def _frame(data: bytes) -> bytes:
    return next((body for marker, body, _ in _segments(data) if marker in _FRAME_MARKERS), b"")


def _shape(data: bytes) -> tuple[int, int, int]:
    if not (frame := _frame(data)):
        raise damaged("it holds no pixels")
    return struct.unpack(">HHB", frame[5:10])


def _view_places(source: _Source, shape: tuple[int, int, int]) -> list[slice]:
    """Where the trailer holds pictures that are equals of the first, and not its previews or maps.

    Editors often cut the trailer off and leave the index, so an entry may lead nowhere. Its size
    is not believed, since Pillow states a wrong one from the third picture on.
    """
    places = []
    for entry in _entries(next(filter(_is_index, source.segments), b""))[1:]:
        start = 8 + entry.offset - source.index_to_trailer
        rest, kind = source.trailer[start:], entry.attributes >> 16 & 255
        size = next((end for marker, _, end in _segments(rest) if marker == _END), 0)
        if start >= 0 and rest.startswith(b"\xff\xd8") and _frame(picture := rest[:size]):
            is_alike = _shape(picture) == shape and not _GAIN_MAP.search(picture[: 2**16])
            if kind == _VIEW or (kind == _UNDEFINED and is_alike):
                places.append(slice(start, start + size))
    return sorted(places, key=lambda place: place.start)


def _read_picture(data: bytes) -> DecodedFile:
    segments, frame = list(_segments(data)), _frame(data)
    bits, channels = frame[4], frame[9]
    lossless = frame[1] in _LOSSLESS_MARKERS
    complete = segments[-1][0] == _END
    copied = [body for marker, body, _ in segments if marker in _COPIED_MARKERS]

    if bits == 8 and not lossless:
        with JpegImageFile(io.BytesIO(data)) as image:
            samples, quality = np.asarray(image), _quality(image)
    elif complete:
        samples, quality = widen(imagecodecs.jpeg8_decode(data), 2**bits - 1), 100
    else:
        raise damaged("its end is missing")
    model = {1: "gray", 3: "rgb", 4: "cmyk"}[channels]
    page = Page.from_stored(samples, _read_metadata(copied), model)
    end = segments[-1][2] if complete else len(data)
    index = next((after - len(body) for _, body, after in segments if _is_index(body)), 0)
    source = _Source(copied, data[end:], end - index, quality)
    extras = _extras(copied, source.trailer)
    decoded = DecodedFile("jpeg", [page], not lossless, bits=bits, native=source, extras=extras)
    if any(marker == _SIGNED and b"c2pa" in body for marker, body, _ in segments):
        decoded.note("its Content Credentials vouch for the old pixels, and are left out")
    return decoded


def write(file: BinaryIO, decoded: DecodedFile) -> None:
    page = decoded.pages[0]
    samples, source = page.stored(), decoded.native
    if source is None:
        file.write(_encode(samples, _QUALITY, **_pillow_options(page.metadata)))
        return
    if not decoded.lossy:
        bits = 8 * samples.itemsize
        data = imagecodecs.jpeg8_encode(samples, lossless=True, bitspersample=bits)
    elif samples.dtype == np.uint16:
        twelve_bits = narrow(samples, 12)
        data = imagecodecs.jpeg8_encode(twelve_bits, 100, subsampling="444", bitspersample=12)
    elif samples.shape[2] == 3:  # Pillow would first copy the image, at four bytes a pixel.
        data = imagecodecs.jpeg8_encode(samples, source.quality, subsampling="444")
    else:
        data = _encode(samples, source.quality)
    # The source's JFIF segment holds the resolution, and replaces the encoder's.
    _, first, first_end = next(_segments(bytes(data[:1024])))
    has_jfif = first[1] == _JFIF
    segments = [s for s in source.segments if has_jfif or s[1] != _JFIF]
    if page.resizing:
        segments = [_with_finer_grid(s, page.resizing.scale) for s in segments]
    if page.resizing and (exif := page.metadata.exif):  # The block states a new size.
        start = 4 + len(EXIF_PREFIX)
        segments = [
            s[:start] + exif if s.startswith(EXIF_PREFIX, 4) and len(s) == start + len(exif) else s
            for s in segments
        ]
    body = memoryview(data)[first_end if has_jfif else 2 :]
    file.write(b"\xff\xd8")
    size = 2 + sum(map(len, segments)) + len(body)
    trailer, views = _new_trailer(source, decoded.pages[1:])
    for segment in segments:
        shift = size - file.tell() - source.index_to_trailer
        file.write(_move_index(segment, size, shift, views) if _is_index(segment) else segment)
    file.write(body)
    file.write(trailer)


def _new_trailer(source: _Source, pages: list[Page]) -> tuple[bytes, _Sizes]:
    """Return the trailer with these views in it, and how their sizes have changed."""
    parts, sizes, end = [], {}, 0
    for (place, view), page in zip(source.views, pages, strict=True):
        write(picture := io.BytesIO(), replace(view, pages=[page]))
        parts += [source.trailer[end : place.start], picture.getvalue()]
        end = place.stop
        sizes[place.start + source.index_to_trailer - 8] = end - place.start, picture.tell()
    return b"".join([*parts, source.trailer[end:]]), sizes


def _with_finer_grid(segment: bytes, scale: int) -> bytes:
    """Multiply the resolution in a JFIF segment. Unit 0 marks a mere ratio of the two axes."""
    if not segment.startswith(b"JFIF\0", 4) or len(segment) < 16 or segment[11] == 0:
        return segment
    density = (min(scale * dots, 2**16 - 1) for dots in struct.unpack_from(">HH", segment, 12))
    return segment[:12] + struct.pack(">HH", *density) + segment[16:]


def _segments(data: bytes) -> Iterator[tuple[int, bytes, int]]:
    """Yield the marker, the bytes and the end of each segment, up to the end of the main image."""
    position = 2
    while match := _MARKER.search(data, position):
        start, marker = match.start(), data[match.start() + 1]
        length = 0 if marker == _END else int.from_bytes(data[start + 2 : start + 4], "big")
        position = start + 2 + length
        yield marker, data[start:position], position
        if marker == _END:
            return


def _quality(image: JpegImageFile) -> int:
    """Return a quality that is high, and no lower than that of the source.

    The standard table has a mean step of 57.6, which quality q scales by 2 - q / 50.
    """
    step = np.mean(next(iter(image.quantization.values()), 255))
    return max(_QUALITY, min(100, int(np.ceil(100 - 50 * step / 57.6 - 0.1))))


def _encode(samples: np.ndarray, quality: int, **options: object) -> bytes:
    height, width, channels = samples.shape
    mode = {1: "L", 3: "RGB", 4: "CMYK"}[channels]
    image = Image.frombuffer(mode, (width, height), samples, "raw", mode, 0, 1)
    buffer = io.BytesIO()
    image.save(buffer, "JPEG", quality=quality, subsampling="4:4:4", **options)
    return buffer.getvalue()


def _pillow_options(metadata: Metadata) -> dict[str, object]:
    options: dict[str, object] = {"icc_profile": metadata.icc, "xmp": metadata.xmp}
    if metadata.dpi and max(metadata.dpi) < 2**16:
        options["dpi"] = metadata.dpi
    if metadata.exif:
        options["exif"] = EXIF_PREFIX + metadata.exif
    if iptc := metadata.iptc:
        resource = _IPTC_RESOURCE + struct.pack(">2xI", len(iptc)) + iptc + bytes(len(iptc) % 2)
        body = _PHOTOSHOP_PREFIX + resource
        options["extra"] = b"\xff\xed" + struct.pack(">H", 2 + len(body)) + body
    return options


def _read_metadata(segments: list[bytes]) -> Metadata:
    def bodies(prefix: bytes) -> list[bytes]:
        return [s[4 + len(prefix) :] for s in segments if s.startswith(prefix, 4)]

    icc = b"".join(part[2:] for part in sorted(bodies(b"ICC_PROFILE\0")))
    exif, xmp, jfif = (next(iter(bodies(p)), b"") for p in (EXIF_PREFIX, _XMP_PREFIX, b"JFIF\0"))
    dpi = None
    if len(jfif) >= 7 and jfif[2] in (1, 2):
        across, down = struct.unpack(">HH", jfif[3:7])
        per_inch = 2.54 if jfif[2] == 2 else 1
        dpi = across * per_inch, down * per_inch
    return Metadata.found(icc, exif, xmp, dpi, iptc=_iptc(b"".join(bodies(_PHOTOSHOP_PREFIX))))


def _iptc(resources: bytes) -> bytes:
    """Find IPTC among Photoshop's resources, each of which is a code, a name and sized data."""
    position = 0
    while resources.startswith(b"8BIM", position) and position + 12 <= len(resources):
        start = position + 12 + resources[position + 6] // 2 * 2
        size = int.from_bytes(resources[start - 4 : start], "big")
        if resources.startswith(_IPTC_RESOURCE, position):
            return resources[start : start + size]
        position = start + size + size % 2
    return b""


def _extras(segments: list[bytes], trailer: bytes) -> list[str]:
    """Name the contents that only a JPEG result keeps."""
    appended = bool(trailer.strip(b"\0\xff\r\n"))
    has_gain_map = appended and any(map(_GAIN_MAP.search, [*segments, trailer[: 2**20]]))
    present = {
        "HDR gain map": has_gain_map,
        "appended data (a gain map, depth map, preview or video)": appended and not has_gain_map,
        "extended XMP": any(s.startswith(_EXTENDED_XMP_PREFIX, 4) for s in segments),
        "comment": any(s[1] == _COMMENT for s in segments),
    }
    return [name for name, found in present.items() if found]


def _is_index(segment: bytes) -> bool:
    return segment.startswith(b"MPF\0", 4)


def _table(segment: bytes) -> tuple[str, range]:
    """Return the layout of the entries of a multi-picture index, and where each one starts."""
    directory = parse_exif(segment[8:])  # The index is laid out as EXIF is.
    table = directory.entries.get(_PICTURE_TABLE)
    start, size = (8 + table.position, len(table.data)) if table else (0, 0)
    return directory.order + "3I", range(start, start + size - 15, 16)


def _entries(segment: bytes) -> list[_Entry]:
    layout, starts = _table(segment)
    return [_Entry(*struct.unpack_from(layout, segment, start)) for start in starts]


def _move_index(segment: bytes, main_size: int, shift: int, views: _Sizes) -> bytes:
    """Update a multi-picture index: some pictures have a new size, and later ones have moved."""
    index, (layout, starts) = bytearray(segment), _table(segment)
    for start, (attributes, size, offset) in zip(starts, _entries(segment), strict=True):
        moved = offset + shift + sum(new - old for at, (old, new) in views.items() if at < offset)
        place = (main_size, 0) if start == starts[0] else (views.get(offset, (0, size))[1], moved)
        struct.pack_into(layout, index, start, attributes, *(max(0, number) for number in place))
    return bytes(index)
