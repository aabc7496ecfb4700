"""JPEG. The application segments, and what phones append to the picture, are copied."""

import io
import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL import Image
from PIL.JpegImagePlugin import JpegImageFile

from ppd_torch.datasets._metadata import EXIF_PREFIX, Metadata
from ppd_torch.datasets._pages import DecodedFile, Page, rescale, widen
from ppd_torch.datasets.formats.registry import Limits, damaged

_QUALITY = 95
_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd8\xff]")
_FRAME_MARKERS = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_LOSSLESS_MARKERS = (0xC3, 0xCB)
_END, _JFIF, _ADOBE = 0xD9, 0xE0, 0xEE
# Comments and application segments, but for APP11 and APP14, which describe the old pixels.
_COPIED_MARKERS = {0xFE, *range(0xE0, 0xF0)} - {0xEB, _ADOBE}
_XMP_PREFIX = b"http://ns.adobe.com/xap/1.0/\0"
_LONGEST_SEGMENT = 65533


@dataclass(frozen=True)
class _Source:
    segments: list[bytes]
    trailer: bytes  # previews, gain maps, depth maps, the video of a motion photo
    index_to_trailer: int  # bytes from the multi-picture index, if any, to the trailer
    quality: int


def read(file: BinaryIO, limits: Limits) -> DecodedFile:
    data = file.read()
    segments = list(_segments(data))
    frame = next((body for marker, body, _ in segments if marker in _FRAME_MARKERS), None)
    if frame is None:
        raise damaged("it holds no pixels")
    bits, height, width, channels = struct.unpack(">BHHB", frame[4:10])
    limits.check([(height, width, channels)])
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
    return DecodedFile("jpeg", [page], lossy=not lossless, native=source)


def write(file: BinaryIO, picture: DecodedFile) -> None:
    (page,) = picture.pages
    samples, source = page.stored(), picture.native
    if source is None:
        file.write(_encode(samples, _QUALITY, **_pillow_options(picture)))
        return
    if not picture.lossy:
        bits = 8 * samples.itemsize
        data = imagecodecs.jpeg8_encode(samples, lossless=True, bitspersample=bits)
    elif samples.dtype == np.uint16:
        twelve_bits = rescale(samples, np.uint16, 65535 * 65535 / 4095)
        data = imagecodecs.jpeg8_encode(twelve_bits, 100, subsampling="444", bitspersample=12)
    else:
        data = _encode(samples, source.quality)
    # The source's JFIF segment holds the resolution, and replaces the encoder's.
    _, first, first_end = next(_segments(bytes(data[:1024])))
    has_jfif = first[1] == _JFIF
    segments = [s for s in source.segments if has_jfif or s[1] != _JFIF]
    body = memoryview(data)[first_end if has_jfif else 2 :]
    file.write(b"\xff\xd8")
    size = 2 + sum(map(len, segments)) + len(body)
    for segment in segments:
        shift = size - file.tell() - source.index_to_trailer
        file.write(_move_index(segment, size, shift) if _is_index(segment) else segment)
    file.write(body)
    file.write(source.trailer)


def _segments(data: bytes) -> Iterator[tuple[int, bytes, int]]:
    """The marker, the bytes and the end of each segment, up to the end of the main picture."""
    position = 2
    while match := _MARKER.search(data, position):
        start, marker = match.start(), data[match.start() + 1]
        length = 0 if marker == _END else int.from_bytes(data[start + 2 : start + 4], "big")
        position = start + 2 + length
        yield marker, data[start:position], position
        if marker == _END:
            return


def _quality(image: JpegImageFile) -> int:
    """High, and no lower than the source's. Quality q scales a mean step of 57.6 by 2 - q/50."""
    step = np.mean(next(iter(image.quantization.values()), 255))
    return max(_QUALITY, min(100, int(np.ceil(100 - 50 * step / 57.6 - 0.1))))


def _encode(samples: np.ndarray, quality: int, **options: object) -> bytes:
    height, width, channels = samples.shape
    mode = {1: "L", 3: "RGB", 4: "CMYK"}[channels]
    image = Image.frombuffer(mode, (width, height), samples, "raw", mode, 0, 1)
    buffer = io.BytesIO()
    image.save(buffer, "JPEG", quality=quality, subsampling="4:4:4", **options)
    return buffer.getvalue()


def _pillow_options(picture: DecodedFile) -> dict[str, object]:
    metadata = picture.pages[0].metadata
    options: dict[str, object] = {"icc_profile": metadata.icc}
    if metadata.dpi and max(metadata.dpi) < 2**16:
        options["dpi"] = metadata.dpi
    for name, prefix, value in (
        ("exif", EXIF_PREFIX, metadata.exif),
        ("xmp", _XMP_PREFIX, metadata.xmp),
    ):
        if value and len(prefix + value) > _LONGEST_SEGMENT:
            picture.note(f"its {name.upper()} is too long for JPEG and is left out")
        elif value:
            options[name] = prefix + value if name == "exif" else value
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
    return Metadata.found(icc, exif, xmp, dpi)


def _is_index(segment: bytes) -> bool:
    return segment.startswith(b"MPF\0", 4)


def _move_index(segment: bytes, main_size: int, shift: int) -> bytes:
    """Update a multi-picture index: the main picture has a new size, and the others have moved."""
    index = bytearray(segment[8:])
    order = "<" if index[:2] == b"II" else ">"
    with suppress(struct.error):
        (directory,) = struct.unpack_from(order + "I", index, 4)
        (count,) = struct.unpack_from(order + "H", index, directory)
        for entry in range(directory + 2, directory + 2 + 12 * count, 12):
            tag, _, length, table = struct.unpack_from(order + "HHII", index, entry)
            if tag != 0xB002:
                continue
            struct.pack_into(order + "I", index, table + 4, main_size)
            for place in range(table + 24, table + length, 16):
                (offset,) = struct.unpack_from(order + "I", index, place)
                struct.pack_into(order + "I", index, place, offset + shift)
    return segment[:8] + index
