"""AVIF. libavif codes the pixels through imagecodecs, and Pillow times the frames."""

import io
import struct
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import Image, ImageSequence

from ppd_torch.datasets._limits import Limits, damaged
from ppd_torch.datasets._metadata import SRGB_CICP, Metadata
from ppd_torch.datasets._pages import DecodedFile, Page
from ppd_torch.datasets._samples import narrow, rescale, widen
from ppd_torch.datasets.formats._heif_boxes import Box, Container

_QUALITY, _LOSSLESS, _SPEED = 92, 100, 8
_LIGHT_LEVELS = (b"clli", b"mdcv", b"amve")


def read(file: BinaryIO, limits: Limits) -> DecodedFile:
    data = file.read()
    container = Container(data)
    properties = container.primary_properties()
    colours = {body[:4]: body[4:] for name, body in properties if name == b"colr"}
    primaries, transfer, matrix = struct.unpack(">3H", colours.get(b"nclx", b"\0\2" * 3)[:6])
    icc = colours.get(b"prof") or colours.get(b"rICC")
    found = Metadata.found(icc, container.exif(), container.xmp(), cicp=(primaries, transfer))
    metadata = found.upright()  # The properties turn the image, and EXIF only repeats them.
    bits = _bits(data)

    if b"avis" in data[8 : int.from_bytes(data[:4], "big")]:
        durations = _durations(data, limits)
    else:
        if b"ispe" not in dict(properties):
            raise damaged("its size is missing")
        width, height = struct.unpack(">4xII", dict(properties)[b"ispe"])
        limits.check([(height, width, 4)])
        durations = [100.0]
    frames = imagecodecs.avif_decode(data)
    pages = []
    for frame, milliseconds in zip(
        frames if len(durations) > 1 else [frames], durations, strict=True
    ):
        samples = widen(_transformed(frame, properties), 2**bits - 1)
        pages.append(Page.from_stored(samples, metadata))
        pages[-1].milliseconds = milliseconds
    kept = [box for box in properties if box[0] in _LIGHT_LEVELS]
    decoded = DecodedFile("avif", pages, lossy=matrix != 0, bits=bits, native=kept)
    decoded.extras = ["HDR light levels"] * bool(kept)
    if companions := container.companions():
        decoded.note(f"the result lacks its {', '.join(companions)}")
    return decoded


def _bits(data: bytes) -> int:
    """Read the depth from the first configuration of the codec, be it an item's or a track's."""
    flags = data[data.index(b"av1C") + 6]
    return (12 if flags & 0x20 else 10) if flags & 0x40 else 8


def _durations(data: bytes, limits: Limits) -> list[float]:
    with Image.open(io.BytesIO(data), formats=["AVIF"]) as image:
        limits.check_pages(count := getattr(image, "n_frames", 1))
        limits.check([(image.height, image.width, 4)] * count)
        durations = []
        for frame in ImageSequence.Iterator(image):
            frame.load()
            durations.append(frame.info["duration"])
    return durations


def _transformed(samples: np.ndarray, properties: list[Box]) -> np.ndarray:
    """Crop, rotate and mirror the decoded samples, which libavif leaves to its caller."""
    for name, body in properties:
        if name == b"clap":
            fractions = struct.unpack(">4IiIiI", body)
            width, height, across, down = np.divide(fractions[::2], fractions[1::2])
            # The window is placed by its centre, relative to the centre of the image.
            top = max(0, round((samples.shape[0] - height) / 2 + down))
            left = max(0, round((samples.shape[1] - width) / 2 + across))
            samples = samples[top : top + round(height), left : left + round(width)]
        elif name == b"irot":
            samples = np.rot90(samples, body[0] % 4)
        elif name == b"imir":
            samples = np.flip(samples, body[0] % 2)
    return samples


def write(file: BinaryIO, decoded: DecodedFile) -> None:
    if len(decoded.pages) > 1:
        _write_animation(file, decoded)
        return
    (page,) = decoded.pages
    samples, metadata, bits = page.stored(), page.metadata, 8
    if samples.dtype == np.uint16:
        bits = 10 if (decoded.bits or 16) <= 10 else 12
        samples = narrow(samples, bits)
    quality = _QUALITY if decoded.lossy else _LOSSLESS
    data = imagecodecs.avif_encode(samples, quality, speed=_SPEED, bitspersample=bits)
    container = Container(bytes(data))
    # The encoder's colour property is right about the matrix, but cannot know the colour space.
    codes = struct.pack(">2H", *metadata.cicp or ((2, 2) if metadata.icc else SRGB_CICP))
    container.properties = [
        (name, body[:4] + codes + body[8:] if name == b"colr" else body)
        for name, body in container.properties
    ]
    added = [(b"colr", b"prof" + metadata.icc)] if metadata.icc else []
    added += decoded.native or []
    file.write(container.with_metadata(added, metadata.exif, metadata.xmp))


def _write_animation(file: BinaryIO, decoded: DecodedFile) -> None:
    """Write through Pillow, which can time each frame but has 8 bits and no lossless colour."""
    frames = (rescale(page.stored(), np.uint8) for page in decoded.pages)
    first, *rest = (Image.fromarray(f[..., 0] if f.shape[2] == 1 else f) for f in frames)
    metadata = decoded.pages[0].metadata
    blocks = {"icc_profile": metadata.icc, "exif": metadata.exif, "xmp": metadata.xmp}
    options: dict[str, Any] = {name: block for name, block in blocks.items() if block}
    first.save(
        file,
        "AVIF",
        save_all=True,
        append_images=rest,
        duration=[max(1, round(page.milliseconds)) for page in decoded.pages],
        quality=_QUALITY if decoded.lossy else _LOSSLESS,
        speed=_SPEED,
        subsampling="4:4:4",
        **options,
    )
