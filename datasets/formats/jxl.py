"""JPEG XL, through the libjxl that imagecodecs ships."""

from typing import BinaryIO

import imagecodecs

from ppd_torch.datasets._limits import ImageFileError, Limits
from ppd_torch.datasets._metadata import Metadata
from ppd_torch.datasets._pages import DecodedFile, Page
from ppd_torch.datasets._samples import times_alpha
from ppd_torch.datasets.formats import _libjxl
from ppd_torch.datasets.formats._heif_boxes import split_boxes

_BARE_SIGNATURE = b"\xff\x0a"


def read(file: BinaryIO, limits: Limits) -> DecodedFile:
    data = file.read()
    if _libjxl.library() is None:
        return _read_pixels_only(data, limits)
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
    if info.alpha_premultiplied and info.exponent_bits_per_sample:
        # In a rendering, light may shine where alpha is nearly zero. Division would ruin it.
        decoded.extras.append("mark that alpha is premultiplied")
    elif info.alpha_premultiplied:
        info.alpha_premultiplied = False
        for page in pages:
            assert page.alpha is not None
            page.pixels = times_alpha(page.pixels, page.alpha, power=-1)
    if b"jhgm" in boxes:
        decoded.note("the result lacks its HDR gain map")
    if info.num_extra_channels > bool(info.alpha_bits):
        decoded.note("the result lacks its extra channels, such as depth or spot colours")
    return decoded


def _read_pixels_only(data: bytes, limits: Limits) -> DecodedFile:
    samples = imagecodecs.jpegxl_decode(data)
    is_still = samples.ndim == 2 or (samples.ndim == 3 and samples.shape[2] <= 4)
    pages = [Page.from_stored(frame) for frame in ([samples] if is_still else samples)]
    limits.check([page.pixels.shape for page in pages])
    note = (
        "this platform reads only the pixels of JPEG XL: metadata is lost, and colours may be off"
    )
    return DecodedFile("jxl", pages, notes=[note])


def _read_boxes(data: bytes) -> dict[bytes, bytes]:
    boxes: dict[bytes, bytes] = {}
    for name, body in () if data.startswith(_BARE_SIGNATURE) else split_boxes(data):
        if name == b"brob":  # This wraps another box in Brotli compression.
            name, body = body[:4], body[4:]
            body = bytes(imagecodecs.brotli_decode(body)) if name in (b"Exif", b"xml ") else b""
        boxes.setdefault(name, body)
    return boxes


def write(file: BinaryIO, decoded: DecodedFile) -> None:
    source, metadata = decoded.native or _libjxl.Codestream(), decoded.pages[0].metadata
    source.info.num_loops = decoded.plays
    frames = [page.stored() for page in decoded.pages]
    if _libjxl.library() is None:
        if len(frames) > 1 or metadata.icc or metadata.exif or metadata.xmp:
            raise ImageFileError(
                "this platform writes no metadata or frames in JPEG XL; choose PNG"
            )
        file.write(imagecodecs.jpegxl_encode(frames[0], lossless=True))
        return
    durations = [page.milliseconds for page in decoded.pages]
    stream = _libjxl.Codestream(source.info, frames, durations, source.encoding, metadata.icc)
    bits = 8 * frames[0].itemsize
    if bits == 16 and 8 < (decoded.bits or 16) < 16:
        bits = decoded.bits or bits
    # Many programs show a lossy file with a profile too dark, and floats may be measurements.
    # Such files are written without loss.
    lossy = decoded.lossy and bits <= 16 and (source.encoding is not None or metadata.icc is None)
    boxes = {b"Exif": metadata.exif and bytes(4) + metadata.exif, b"xml ": metadata.xmp}
    file.write(_libjxl.encode(stream, bits, lossy, {k: v for k, v in boxes.items() if v}))
