"""JPEG XL, through the libjxl that imagecodecs ships."""

from typing import BinaryIO

import imagecodecs

from ppd_torch.datasets._limits import ImageFileError, Limits
from ppd_torch.datasets._metadata import Metadata
from ppd_torch.datasets._pages import DecodedFile, Page
from ppd_torch.datasets.formats import _libjxl
from ppd_torch.datasets.formats._heif_boxes import split_boxes

_BARE_SIGNATURE = b"\xff\x0a"
_UNAVAILABLE = (
    "JPEG XL needs libjxl 0.9 or later as a shared library, which this build of imagecodecs "
    "lacks; install imagecodecs from conda-forge"
)


def read(file: BinaryIO, limits: Limits) -> DecodedFile:
    if _libjxl.library() is None:
        raise ImageFileError(_UNAVAILABLE)
    data = file.read()
    stream = _libjxl.decode(data, limits)
    info, boxes = stream.info, _read_boxes(data)
    if stream.icc and stream.icc[16:20] == b"CMYK":
        raise ImageFileError("CMYK in JPEG XL cannot be read; save it as TIFF")
    exif = boxes.get(b"Exif")
    exif = exif and exif[4 + int.from_bytes(exif[:4], "big") :]
    # libjxl has applied the orientation in the header, which EXIF only repeats.
    metadata = Metadata.found(stream.icc, exif, boxes.get(b"xml ")).upright()
    pages = [Page.from_stored(frame, metadata) for frame in stream.frames]
    for page, milliseconds in zip(pages, stream.milliseconds, strict=True):
        page.milliseconds = milliseconds
    lossy = not info.uses_original_profile or b"jbrd" in boxes  # That box marks a packed JPEG.
    bits = None if info.exponent_bits_per_sample else info.bits_per_sample
    native = _libjxl.Codestream(info, encoding=stream.encoding)
    decoded = DecodedFile("jxl", pages, lossy, info.num_loops, bits, native=native)
    if b"jhgm" in boxes:
        decoded.note("the result lacks its HDR gain map")
    if info.num_extra_channels > bool(info.alpha_bits):
        decoded.note("the result lacks its extra channels, such as depth or spot colours")
    return decoded


def _read_boxes(data: bytes) -> dict[bytes, bytes]:
    boxes: dict[bytes, bytes] = {}
    for name, body in () if data.startswith(_BARE_SIGNATURE) else split_boxes(data):
        if name == b"brob":  # This wraps another box in Brotli compression.
            name, body = body[:4], body[4:]
            body = bytes(imagecodecs.brotli_decode(body)) if name in (b"Exif", b"xml ") else b""
        boxes.setdefault(name, body)
    return boxes


def write(file: BinaryIO, decoded: DecodedFile) -> None:
    if _libjxl.library() is None:
        raise ImageFileError(_UNAVAILABLE)
    source, metadata = decoded.native or _libjxl.Codestream(), decoded.pages[0].metadata
    source.info.num_loops = decoded.plays
    frames = [page.stored() for page in decoded.pages]
    durations = [page.milliseconds for page in decoded.pages]
    stream = _libjxl.Codestream(source.info, frames, durations, source.encoding, metadata.icc)
    bits = 8 * frames[0].itemsize
    if bits == 16 and 8 < (decoded.bits or 16) < 16:
        bits = decoded.bits or bits
    # Many programs show a lossy file that has a profile too dark, so such a file is lossless.
    lossy = decoded.lossy and (source.encoding is not None or metadata.icc is None)
    boxes = {b"Exif": metadata.exif and bytes(4) + metadata.exif, b"xml ": metadata.xmp}
    file.write(_libjxl.encode(stream, bits, lossy, {k: v for k, v in boxes.items() if v}))
