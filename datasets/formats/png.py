"""PNG and APNG. libpng codes the pixels, at every depth; the other chunks are copied."""

import logging
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from typing import BinaryIO

import imagecodecs
import numpy as np

from ppd_torch.datasets._metadata import INCHES_PER_METRE, Metadata
from ppd_torch.datasets._pages import DecodedFile, Page, rescale
from ppd_torch.datasets.formats.registry import FORMATS, Limits, damaged

Chunk = tuple[bytes, bytes]

_SIGNATURE = FORMATS["png"].signatures[0]
_XMP = b"XML:com.adobe.xmp\0"
_RAW_EXIF = (b"Raw profile type exif\0", b"Raw profile type APP1\0")
# These stay true of changed pixels, though their names do not mark them as safe to copy.
_COLOUR_CHUNKS = (b"iCCP", b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI", b"sCAL")
_LONGEST_TEXT = 2**26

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
    frames = _frames(chunks) if b"acTL" in named else []
    limits.check([(height, width, 4)] * max(1, len(frames)))

    palette = np.frombuffer(named.get(b"PLTE", b""), np.uint8).reshape(-1, 3)
    gray = colour_type == 3 and b"iCCP" not in named and bool((palette == palette[:, :1]).all())

    def decode(size: bytes, data: list[bytes]) -> np.ndarray:
        parts = [(b"IHDR", size + header[24:29])]
        parts += [(name, named[name]) for name in (b"PLTE", b"tRNS") if name in named]
        parts += [(b"IDAT", part) for part in data] + [(b"IEND", b"")]
        try:
            samples = np.atleast_3d(imagecodecs.png_decode(b"".join(_join(parts))))
        except UnicodeDecodeError:  # What is left of libpng's message.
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
    for canvas, milliseconds in _play(patches, height, width):
        pages.append(Page.from_stored(canvas, metadata))
        pages[-1].milliseconds = milliseconds
    if frames and not (colour_type & 4 or b"tRNS" in named):
        _drop_opaque_alpha(pages)

    kept = [chunk for chunk in chunks if _stays_true(chunk[0])]
    background = None
    with suppress(KeyError, IndexError, ValueError):
        if colour_type == 3:
            background = palette[named[b"bKGD"][0]][2 * gray :] / 255
        else:
            background = np.frombuffer(named[b"bKGD"], ">u2") / (2**bits - 1)
    plays = int.from_bytes(named.get(b"acTL", b"")[4:], "big")
    return DecodedFile("png", pages, plays=plays, native=(kept, background, has_still))


def write(file: BinaryIO, picture: DecodedFile) -> None:
    first = picture.pages[0]
    kept, background, has_still = picture.native or (_metadata_chunks(first.metadata), None, False)
    if background is not None:
        kept = [*kept, (b"bKGD", rescale(background, first.pixels.dtype).astype(">u2").tobytes())]
    animated = len(picture.pages) > 1

    def chunks() -> Iterator[Chunk]:
        sequence = 0
        for index, page in enumerate(picture.pages):
            samples = page.stored()
            # Higher levels take several times as long for a few percent on photographs.
            header, *rest = _split(bytes(imagecodecs.png_encode(samples, level=3)))
            if index == 0:
                yield from (header, *kept)
                if animated:
                    count = len(picture.pages) - has_still
                    yield b"acTL", struct.pack(">II", count, picture.plays)
            if animated and (index or not has_still):
                delay = _delay(page.milliseconds)
                yield b"fcTL", struct.pack(">I8s8xHH2x", sequence, header[1][:8], *delay)
                sequence += 1
            for data in (body for name, body in rest if name == b"IDAT"):
                yield (b"fdAT", struct.pack(">I", sequence) + data) if index else (b"IDAT", data)
                sequence += index > 0
        yield b"IEND", b""

    file.writelines(_join(chunks()))


def _stays_true(name: bytes) -> bool:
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


def _frames(chunks: list[Chunk]) -> list[tuple[bytes, list[bytes]]]:
    """The control chunk and the compressed data of each frame of an animation."""
    frames: list[tuple[bytes, list[bytes]]] = []
    for name, body in chunks:
        if name == b"fcTL":
            frames.append((body, []))
        elif frames and name in (b"IDAT", b"fdAT"):
            frames[-1][1].append(body[4:] if name == b"fdAT" else body)
    if len(frames) < int.from_bytes(dict(chunks)[b"acTL"][:4], "big"):
        raise damaged("some frames are missing")
    width, height = struct.unpack(">II", chunks[0][1][:8])
    for control, _ in frames:
        across, down, left, top = struct.unpack(">4I", control[4:20])
        if left + across > width or top + down > height:
            raise damaged("a frame lies outside the picture")
    return frames


def _play(
    patches: Iterator[tuple[bytes, np.ndarray]], height: int, width: int
) -> Iterator[tuple[np.ndarray, float]]:
    """Compose whole frames with alpha. Pillow would do this in 8 bits only."""
    canvas = None
    for control, patch in patches:
        across, down, left, top, ticks, rate, dispose, blend = struct.unpack(">4x4I2H2B", control)
        if patch.shape[2] % 2:
            patch = np.insert(patch, patch.shape[2], np.iinfo(patch.dtype).max, axis=2)
        if canvas is None:
            canvas = np.zeros((height, width, patch.shape[2]), patch.dtype)
        region = canvas[top : top + down, left : left + across]
        before = region.copy()
        region[:] = _over(patch, before) if blend else patch
        yield canvas.copy(), 1000 * ticks / (rate or 100)
        if dispose:
            region[:] = before if dispose == 2 else 0


def _over(front: np.ndarray, back: np.ndarray) -> np.ndarray:
    above, below = rescale(front, np.float64), rescale(back, np.float64)
    through = below[..., -1:] * (1 - above[..., -1:])
    alpha = above[..., -1:] + through
    colour = (above[..., :-1] * above[..., -1:] + below[..., :-1] * through) / alpha.clip(1e-12)
    return rescale(np.dstack([colour, alpha]), front.dtype)


def _drop_opaque_alpha(pages: list[Page]) -> None:
    """Leave either all pages with alpha or, if none needs it, none."""
    top = np.iinfo(pages[0].pixels.dtype).max
    needed = any(page.alpha is not None and page.alpha.min() < top for page in pages)
    for page in pages:
        if not needed:
            page.alpha = None
        elif page.alpha is None:
            page.alpha = np.full_like(page.pixels[..., 0], top)


def _delay(milliseconds: float) -> tuple[int, int]:
    seconds = Fraction(milliseconds / 1000)
    seconds = seconds.limit_denominator(max(1, int(65535 / max(1.0, milliseconds / 1000))))
    return min(seconds.numerator, 65535), seconds.denominator


def _inflate(data: bytes) -> bytes:
    return zlib.decompressobj().decompress(data, _LONGEST_TEXT)


def _read_metadata(chunks: list[Chunk]) -> Metadata:
    icc = exif = xmp = dpi = None
    for name, body in chunks:
        rest = body.partition(b"\0")[2]
        with suppress(ValueError, IndexError, struct.error, zlib.error):
            if name == b"iCCP":
                icc = _inflate(rest[1:])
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
    return Metadata.found(icc, exif, xmp, dpi)


def _metadata_chunks(metadata: Metadata) -> list[Chunk]:
    chunks = []
    if metadata.icc:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.icc)))
    if metadata.exif:
        chunks.append((b"eXIf", metadata.exif))
    if metadata.xmp:
        chunks.append((b"iTXt", _XMP + bytes(4) + metadata.xmp))
    if metadata.dpi:
        density = (round(dots * INCHES_PER_METRE) for dots in metadata.dpi)
        chunks.append((b"pHYs", struct.pack(">IIB", *density, 1)))
    return chunks
