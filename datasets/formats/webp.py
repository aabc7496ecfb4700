"""WebP: lossy or lossless, still or animated."""

import io
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
from PIL import Image
from PIL.WebPImagePlugin import WebPImageFile

from ppd_torch.datasets._limits import ImageFileError, Limits, damaged
from ppd_torch.datasets._metadata import Metadata
from ppd_torch.datasets._pages import DecodedFile, Page


def read(file: BinaryIO, limits: Limits) -> DecodedFile:
    data = file.read()
    if not b"WEBP".startswith(data[8:12]):
        raise ImageFileError("it is a sound or a video, not an image; move it away")
    if len(data) < max(20, 8 + int.from_bytes(data[4:8], "little")):
        raise damaged("its end is missing")
    names = list(_chunk_names(memoryview(data)[12:]))
    # Opening the file allocates its canvas, so the size is read here first.
    width, height = _size(data)
    limits.check([(height, width, 4)] * max(1, names.count(b"ANMF")))
    pages = []
    with WebPImageFile(io.BytesIO(data)) as image:
        info = image.info
        metadata = Metadata.found(info.get("icc_profile"), info.get("exif"), info.get("xmp"))
        for index in range(image.n_frames):
            image.seek(index)
            pages.append(Page.from_stored(np.asarray(image), metadata))
            pages[-1].milliseconds = info.get("duration", 100)
    # An animation that mixes the two codings is written without loss.
    lossy = b"VP8L" not in names
    return DecodedFile("webp", pages, lossy, info.get("loop", 0), native=info.get("background"))


def write(file: BinaryIO, decoded: DecodedFile) -> None:
    first, *rest = (Image.fromarray(page.stored()) for page in decoded.pages)
    metadata = decoded.pages[0].metadata
    options: dict[str, Any] = {"quality": 98} if decoded.lossy else {"lossless": True}
    blocks = {"icc_profile": metadata.icc, "exif": metadata.exif, "xmp": metadata.xmp}
    options |= {name: block for name, block in blocks.items() if block}
    if rest:
        options |= {
            "save_all": True,
            "append_images": rest,
            "duration": [round(page.milliseconds) for page in decoded.pages],
            "loop": decoded.plays,
            "background": decoded.native or (0, 0, 0, 0),
        }
    first.save(file, "WEBP", exact=True, **options)


def _chunk_names(data: memoryview) -> Iterator[bytes]:
    while len(data) >= 8:
        name, length = bytes(data[:4]), int.from_bytes(data[4:8], "little")
        yield name
        # A frame holds chunks of its own after 16 bytes, so step into it.
        data = data[24:] if name == b"ANMF" else data[8 + length + length % 2 :]


def _size(data: bytes) -> tuple[int, int]:
    def bits(byte: int, first: int, count: int) -> int:
        return int.from_bytes(data[byte : byte + 6], "little") >> first & (2**count - 1)

    if data[12:16] == b"VP8X":
        return bits(24, 0, 24) + 1, bits(24, 24, 24) + 1
    if data[12:16] == b"VP8L":
        return bits(21, 0, 14) + 1, bits(21, 14, 14) + 1
    return bits(26, 0, 14), bits(26, 16, 14)
