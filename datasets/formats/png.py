"""PNG and APNG. libpng codes the pixels, at every depth; the other chunks are copied."""

import logging
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, BinaryIO

import imagecodecs
import numpy as np

from ppd_torch.datasets._limits import Limits, damaged
from ppd_torch.datasets._metadata import INCHES_PER_METRE, SRGB_CICP, Metadata
from ppd_torch.datasets._pages import DecodedFile, Page
from ppd_torch.datasets._samples import rescale
from ppd_torch.datasets.formats._apng import Chunk, drop_opaque_alpha, frame_delay, frames_of, play

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_XMP = b"XML:com.adobe.xmp\0"
_RAW_IPTC = b"Raw profile type iptc\0"
_RAW_EXIF = (b"Raw profile type exif\0", b"Raw profile type APP1\0")
# These stay true of changed pixels, though their names do not mark them as safe to copy.
_COLOUR_CHUNKS = (b"iCCP", b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI", b"sCAL")
_LONGEST_TEXT = 2**26
# On photographs, searching for repeats takes most of the time and gains nothing over run lengths.
_CODING: dict[str, Any] = {
    "level": 1,
    "strategy": imagecodecs.PNG.STRATEGY.RLE,
    "filter": imagecodecs.PNG.FILTER.PAETH,
}

# libpng says this of every interlaced file, and then reads it correctly.
logging.getLogger("imagecodecs").addFilter(lambda record: "Interlace" not in record.getMessage())


def read(file: BinaryIO, limits: Limits) -> DecodedFile:
    header = file.read(33)
    if header[12:16] != b"IHDR" or zlib.crc32(header[12:29]) != int.from_bytes(header[29:], "big"):
        raise damaged("its header is missing or fails its checksum")
    width, height, bits, colour_type = struct.unpack(">IIBB", header[16:26])
    limits.check([(height, width, 4)])
    chunks = list(_split(header + file.read()))
    named = dict(chunks)
    frames = frames_of(chunks) if b"acTL" in named else []
    limits.check([(height, width, 4)] * max(1, len(frames)))

    palette = np.frombuffer(named.get(b"PLTE", b""), np.uint8).reshape(-1, 3)
    gray = colour_type == 3 and b"iCCP" not in named and bool((palette == palette[:, :1]).all())

    def decode(size: bytes, data: list[bytes]) -> np.ndarray:
        parts = [(b"IHDR", size + header[24:29])]
        parts += [(name, named[name]) for name in (b"PLTE", b"tRNS") if name in named]
        parts += [(b"IDAT", part) for part in data] + [(b"IEND", b"")]
        try:
            samples = np.atleast_3d(imagecodecs.png_decode(b"".join(_join(parts))))
        except UnicodeDecodeError:  # imagecodecs garbles libpng's message.
            raise damaged("its pixels cannot be decoded") from None
        return samples[..., 2:] if gray else samples

    # An APNG may open with a still for viewers that cannot animate, which is no frame of it.
    names = [name for name, _ in chunks]
    if b"IDAT" not in named:
        raise damaged("it holds no pixels")
    has_still = not frames or names.index(b"IDAT") < names.index(b"fcTL")
    metadata = _read_metadata(chunks)
    pages = []
    if has_still:
        data = [body for name, body in chunks if name == b"IDAT"]
        pages.append(Page.from_stored(decode(header[16:24], data), metadata))
    patches = ((control, decode(control[4:12], data)) for control, data in frames)
    for canvas, milliseconds in play(patches, height, width):
        pages.append(Page.from_stored(canvas, metadata))
        pages[-1].milliseconds = milliseconds
    if frames and not (colour_type & 4 or b"tRNS" in named):
        drop_opaque_alpha(pages)

    kept = [chunk for chunk in chunks if _stays_true(chunk[0])]
    background = None
    with suppress(KeyError, IndexError, ValueError):
        if colour_type == 3:
            background = palette[named[b"bKGD"][0]][2 * gray :] / 255
        else:
            background = np.frombuffer(named[b"bKGD"], ">u2") / (2**bits - 1)
    plays = int.from_bytes(named.get(b"acTL", b"")[4:], "big")
    native = kept, background, has_still
    return DecodedFile("png", pages, plays=plays, native=native, extras=_extras(chunks))


def write(file: BinaryIO, decoded: DecodedFile) -> None:
    first = decoded.pages[0]
    kept, background, has_still = decoded.native or (_metadata_chunks(first.metadata), None, False)
    if first.resizing:  # These chunks state the size and the resolution.
        fresh = {name: body for name, body in _metadata_chunks(first.metadata) if name == b"pHYs"}
        fresh |= {b"eXIf": first.metadata.exif} if first.metadata.exif else {}
        kept = [(name, fresh.get(name, body)) for name, body in kept]
    if background is not None:
        kept = [*kept, (b"bKGD", rescale(background, first.pixels.dtype).astype(">u2").tobytes())]
    animated = len(decoded.pages) > 1

    def chunks() -> Iterator[Chunk]:
        sequence = 0
        for index, page in enumerate(decoded.pages):
            samples = page.stored()
            header, *rest = _split(bytes(imagecodecs.png_encode(samples, **_CODING)))
            if index == 0:
                yield from (header, *kept)
                if animated:
                    count = len(decoded.pages) - has_still
                    yield b"acTL", struct.pack(">II", count, decoded.plays)
            if animated and (index or not has_still):
                delay = frame_delay(page.milliseconds)
                yield b"fcTL", struct.pack(">I8s8xHH2x", sequence, header[1][:8], *delay)
                sequence += 1
            for data in (body for name, body in rest if name == b"IDAT"):
                yield (b"fdAT", struct.pack(">I", sequence) + data) if index else (b"IDAT", data)
                sequence += index > 0
        yield b"IEND", b""

    file.writelines(_join(chunks()))


def _extras(chunks: list[Chunk]) -> list[str]:
    """Name the chunks whose meaning `Metadata` does not carry into another format."""
    names = {name for name, _ in chunks}
    texts = [body for name, body in chunks if name in (b"tEXt", b"zTXt", b"iTXt")]
    present = {
        # A profile or a named colour space overrides these two chunks.
        "gamma and chromaticities (colour chunks gAMA, cHRM)": names & {b"gAMA", b"cHRM"}
        and not names & {b"iCCP", b"sRGB", b"cICP"},
        "HDR light levels": names & {b"mDCV", b"cLLI"},
        "IPTC": any(body.startswith(_RAW_IPTC) for body in texts),
        "text chunks": any(not body.startswith((_XMP, _RAW_IPTC, *_RAW_EXIF)) for body in texts),
    }
    return [name for name, found in present.items() if found]


def _stays_true(name: bytes) -> bool:
    """Tell whether a chunk may be copied. Its first and last letters say so by their case."""
    return name in _COLOUR_CHUNKS or (name[:1].islower() and name[3:].islower())


def _split(data: bytes) -> Iterator[Chunk]:
    position = len(_SIGNATURE)
    while position < len(data):
        length = int.from_bytes(data[position : position + 4], "big")
        name, end = data[position + 4 : position + 8], position + 8 + length
        if name == b"IEND" or len(name) < 4:
            return
        if end + 4 > len(data):
            raise damaged("it ends within a chunk")
        body = data[position + 8 : end]
        if zlib.crc32(body, zlib.crc32(name)) == int.from_bytes(data[end : end + 4], "big"):
            yield name, body
        elif name[:1].isupper() or name in (b"acTL", b"fcTL", b"fdAT", b"tRNS"):
            raise damaged("its pixels fail their checksum")
        position = end + 4


def _join(chunks: Iterator[Chunk] | list[Chunk]) -> Iterator[bytes]:
    yield _SIGNATURE
    for name, body in chunks:
        checksum = zlib.crc32(body, zlib.crc32(name))
        yield from (struct.pack(">I4s", len(body), name), body, struct.pack(">I", checksum))


def _inflate(data: bytes) -> bytes:
    return zlib.decompressobj().decompress(data, _LONGEST_TEXT)


def _read_metadata(chunks: list[Chunk]) -> Metadata:
    icc = exif = xmp = dpi = cicp = gamma = None
    for name, body in chunks:
        rest = body.partition(b"\0")[2]
        with suppress(ValueError, IndexError, ZeroDivisionError, struct.error, zlib.error):
            if name == b"iCCP":
                icc = _inflate(rest[1:])
            elif name == b"cICP":
                cicp = body[0], body[1]
            elif name == b"sRGB":
                cicp = cicp or SRGB_CICP
            elif name == b"gAMA":
                gamma = 100_000 / int.from_bytes(body, "big")
            elif name == b"eXIf":
                exif = body
            elif name == b"pHYs" and body[8] == 1:
                across, down = struct.unpack(">II", body[:8])
                dpi = across / INCHES_PER_METRE, down / INCHES_PER_METRE
            elif name == b"iTXt" and body.startswith(_XMP):
                text = rest[2:].split(b"\0", 2)[2]
                xmp = _inflate(text) if rest[0] else text
            elif name in (b"tEXt", b"zTXt") and body.startswith(_RAW_EXIF):
                text = _inflate(rest[1:]) if name == b"zTXt" else rest
                exif = exif or bytes.fromhex(text.split(b"\n", 3)[3].decode())
    return Metadata.found(icc, exif, xmp, dpi, cicp=cicp, gamma=gamma)


def _metadata_chunks(metadata: Metadata) -> list[Chunk]:
    chunks = []
    if metadata.icc:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.icc)))
    elif metadata.cicp == SRGB_CICP:
        chunks.append((b"sRGB", b"\0"))
    if metadata.cicp and metadata.cicp != SRGB_CICP and 2 not in metadata.cicp:  # 2 is "unknown".
        chunks.append((b"cICP", bytes([*metadata.cicp, 0, 1])))  # RGB over the full range.
    if metadata.exif:
        chunks.append((b"eXIf", metadata.exif))
    if metadata.xmp:
        chunks.append((b"iTXt", _XMP + bytes(4) + metadata.xmp))
    if metadata.dpi:
        density = (round(dots * INCHES_PER_METRE) for dots in metadata.dpi)
        chunks.append((b"pHYs", struct.pack(">IIB", *density, 1)))
    return chunks
