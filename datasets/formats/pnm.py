"""The Netpbm family: PBM, PGM, PPM, PAM and PFM. Pillow lacks PAM and deep colour."""

import math
import re
from pathlib import PurePath
from typing import BinaryIO, NamedTuple

import numpy as np

from ppd_torch.datasets._limits import ImageFileError, Limits, damaged
from ppd_torch.datasets._pages import DecodedFile, Page
from ppd_torch.datasets._samples import white, widen
from ppd_torch.datasets.formats.registry import FORMATS, full_suffix

_SIGNATURE = re.compile(FORMATS["pnm"].signature)
_COMMENT = re.compile(rb"#[^\r\n]*")
_FIELD = re.compile(rb"(?:\s|#[^\r\n]*[\r\n])*([^\s#]+)(?:#[^\r\n]*)?\s")
_SPACE = re.compile(rb"\s*")
_TUPLE_TYPES = {1: "GRAYSCALE", 2: "GRAYSCALE_ALPHA", 3: "RGB", 4: "RGB_ALPHA"}


class _Header(NamedTuple):
    kind: str
    shape: tuple[int, int, int]
    maximum: float  # In PFM, a negative one means little-endian.
    end: int
    tuple_type: str = ""


def read(file: BinaryIO, limits: Limits) -> DecodedFile:
    data, position = file.read(), 0
    pages: list[Page] = []
    shapes = []
    # A file may hold several images, one after another.
    while _SIGNATURE.match(data, position):
        header = _read_header(data, position)
        shapes.append(header.shape)
        limits.check(shapes)
        samples, position = _read_samples(data, header)
        if header.tuple_type.startswith("CMYK"):
            alpha_index = 4 if header.shape[2] == 5 else None
            pages.append(Page.from_stored(samples, model="cmyk", alpha_index=alpha_index))
        else:
            pages.append(Page.from_stored(samples))
        pages[-1].native, pages[-1].linear = header, header.kind in "Ff"
        position = _SPACE.match(data, position).end()  # type: ignore[union-attr]
    scaled = any(page.linear and _scale(page) != 1 for page in pages)
    return DecodedFile("pnm", pages, extras=["scale factor"] * scaled)


def write(file: BinaryIO, decoded: DecodedFile) -> None:
    for page in decoded.pages:
        samples = page.stored()
        height, width, channels = samples.shape
        maximum = white(samples.dtype)
        if samples.dtype.kind == "f":
            if channels not in (1, 3):
                raise ImageFileError("floating-point PNM holds only grey or RGB; choose TIFF")
            header = f"P{'f' if channels == 1 else 'F'}\n{width} {height}\n{-_scale(page)}\n"
            samples = samples[::-1].astype("<f4")
        elif channels in (1, 3) and not _is_pam(page, decoded.name):
            header = f"P{5 if channels == 1 else 6}\n{width} {height}\n{maximum}\n"
        else:
            meaning = _TUPLE_TYPES.get(channels, "BANDS")
            if page.model == "cmyk":
                meaning = "CMYK" if page.alpha is None else "CMYK_ALPHA"
            header = (
                f"P7\nWIDTH {width}\nHEIGHT {height}\nDEPTH {channels}\nMAXVAL {maximum}\n"
                f"TUPLTYPE {meaning}\nENDHDR\n"
            )
        file.write(header.encode())
        file.write((samples.astype(">u2") if samples.dtype == np.uint16 else samples).tobytes())


def _scale(page: Page) -> float:
    """Return the physical unit of a PFM's samples, which its header gives as a magnitude."""
    return abs(page.native.maximum) if page.native and page.native.kind in "Ff" else 1.0


def _is_pam(page: Page, name: str) -> bool:
    suffix = full_suffix(PurePath(name))
    was_pam = page.native is not None and page.native.kind == "7"
    return suffix == ".pam" or (was_pam and suffix not in (".pbm", ".pgm", ".ppm"))


def _read_header(data: bytes, start: int) -> _Header:
    kind, position = chr(data[start + 1]), start + 2
    if kind == "7":
        end = data.index(b"\n", data.index(b"ENDHDR", position)) + 1
        text = _COMMENT.sub(b"", data[position:end]).decode("latin-1")
        named = dict(re.findall(r"(\w+)[ \t]+(\S+)", text))
        height, width, depth = (int(named[name]) for name in ("HEIGHT", "WIDTH", "DEPTH"))
        maximum = int(named["MAXVAL"])
        return _Header(kind, (height, width, depth), maximum, end, named.get("TUPLTYPE", ""))
    fields = []
    for _ in range(2 if kind in "14" else 3):
        if not (match := _FIELD.match(data, position)):
            raise damaged("its header is incomplete")
        fields.append(match[1])
        position = match.end()
    shape = int(fields[1]), int(fields[0]), 3 if kind in "36F" else 1
    return _Header(kind, shape, 1 if kind in "14" else float(fields[2]), position)


def _read_samples(data: bytes, header: _Header) -> tuple[np.ndarray, int]:
    """Return the samples of one image, and the position after them."""
    kind, shape, maximum, start, _ = header
    count = math.prod(shape)
    if kind not in "Ff" and not 1 <= maximum <= 65535:
        raise damaged(f"its white level is {maximum:g}")
    if kind in "123":
        text = _COMMENT.sub(lambda comment: b" " * len(comment[0]), data[start:]).split(b"P")[0]
        end = start + len(text)
        if kind == "1":  # Bits need no space between them.
            samples = np.frombuffer(b"".join(text.split()), np.uint8) - np.uint8(ord("0"))
        else:
            samples = np.array(text.split(maxsplit=count)[:count]).astype(np.uint32)
        if len(samples) < count:
            raise damaged("some pixels are missing")
        samples = samples[:count]
    else:
        dtype: np.dtype = np.dtype(">u2" if maximum > 255 else "u1")
        if kind in "Ff":
            dtype = np.dtype("<f4" if maximum < 0 else ">f4")
        elif kind == "4":
            count = shape[0] * math.ceil(shape[1] / 8)
        end = start + count * dtype.itemsize
        if end > len(data):
            raise damaged("some pixels are missing")
        # A header saved on Windows ends in two characters.
        if data[start - 1 : start + 1] == b"\r\n" and end < len(data):
            start, end = start + 1, end + 1
        samples = np.frombuffer(data, dtype, count, start).astype(dtype.newbyteorder("="))
    if kind in "Ff":
        return samples.reshape(shape)[::-1], end
    if kind == "4":
        samples = np.unpackbits(samples.reshape(shape[0], -1), axis=1, count=shape[1])
    if kind in "14":
        samples = 1 - samples
    return widen(samples.reshape(shape), int(maximum)), end
