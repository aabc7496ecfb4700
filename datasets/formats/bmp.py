"""BMP. Pillow reads most kinds; it writes neither alpha nor a profile, so that is done here."""

import io
import struct
from typing import BinaryIO

import numpy as np
from PIL import Image
from PIL.BmpImagePlugin import BmpImageFile

from ppd_torch.datasets._limits import Limits, damaged
from ppd_torch.datasets._metadata import INCHES_PER_METRE, Metadata
from ppd_torch.datasets._pages import DecodedFile, Page
from ppd_torch.datasets._samples import rescale

_FILE_HEADER, _CORE_HEADER, _SHORT_HEADER, _PLAIN_HEADER, _FULL_HEADER = 14, 12, 16, 40, 124
_FIELDS, _JPEG, _PNG, _ALPHA_FIELDS = 3, 4, 5, 6
_EMBEDDED_PROFILE, _SRGB = b"DEBM", b"BGRs"


def read(file: BinaryIO, limits: Limits) -> DecodedFile:
    header = file.read(_FILE_HEADER + _FULL_HEADER)
    (header_size,) = struct.unpack_from("<I", header, _FILE_HEADER)
    width, height = struct.unpack_from("<HH" if header_size == _CORE_HEADER else "<ii", header, 18)
    limits.check([(abs(height), width, 4)])
    data = header + file.read()
    icc = dpi = None
    if header_size >= _PLAIN_HEADER:
        across, down = struct.unpack_from("<ii", header, 38)
        dpi = across / INCHES_PER_METRE, down / INCHES_PER_METRE
    if header_size >= _FULL_HEADER and header[70:74] == _EMBEDDED_PROFILE:
        start, length = struct.unpack_from("<II", header, 126)
        icc = data[_FILE_HEADER + start :][:length]
    if header_size == _SHORT_HEADER:  # OS/2 may leave out the fields that are zero.
        start = int.from_bytes(data[10:14], "little") + _PLAIN_HEADER - _SHORT_HEADER
        header_size = _PLAIN_HEADER
        data = struct.pack("<10sII12s24x", data[:10], start, header_size, data[18:30]) + data[30:]
    samples = _decode(data, header_size, height, width)
    return DecodedFile("bmp", [Page.from_stored(samples, Metadata.found(icc, dpi=dpi))])


def _decode(data: bytes, header_size: int, height: int, width: int) -> np.ndarray:
    bits, coding = struct.unpack_from("<HI", data, 28) if header_size >= _PLAIN_HEADER else (0, 0)
    if bits in (16, 32) and coding in (_FIELDS, _ALPHA_FIELDS):
        return _from_fields(data, header_size, height, width)
    if coding in (_JPEG, _PNG):
        with Image.open(io.BytesIO(data[int.from_bytes(data[10:14], "little") :])) as image:
            if image.size != (width, abs(height)):
                raise damaged("its two headers disagree")
            return np.asarray(image.convert("RGBA" if image.has_transparency_data else "RGB"))
    if bits in (1, 2, 4, 8) and not coding:
        colours = _from_palette(data, header_size, height, width)
    else:
        with BmpImageFile(io.BytesIO(data)) as image:
            if image.mode in ("RGB", "RGBA"):
                return np.asarray(image)
            colours = np.asarray(image.convert("RGB"))
    return colours[..., 0] if (colours == colours[..., :1]).all() else colours


def _rows(data: bytes, start: int, height: int, row_bits: int) -> np.ndarray:
    """Return the bytes of each row, from the top."""
    stride = (row_bits + 31) // 32 * 4
    if start + abs(height) * stride > len(data):
        raise damaged("some pixels are missing")
    rows = np.frombuffer(data, np.uint8, abs(height) * stride, start).reshape(-1, stride)
    return rows[::-1] if height > 0 else rows


def _from_palette(data: bytes, header_size: int, height: int, width: int) -> np.ndarray:
    """Decode indices. Neither Pillow nor imagecodecs reads two bits for each pixel."""
    start, bits, count = struct.unpack_from("<I14xH16xI", data, 10)
    table = _FILE_HEADER + header_size
    if start == table:  # Some writers forget the palette in the offset of the pixels.
        start += 4 * (count or 2**bits)
    entries = np.frombuffer(data[table : table + 1024].ljust(1024, b"\0"), np.uint8)
    shifts = np.arange(8 - bits, -1, -bits).astype(np.uint8)
    indices = _rows(data, start, height, width * bits)[..., None] >> shifts & (2**bits - 1)
    return entries.reshape(256, 4)[:, 2::-1][indices.reshape(abs(height), -1)[:, :width]]


def _from_fields(data: bytes, header_size: int, height: int, width: int) -> np.ndarray:
    """Decode bit fields with any masks. Pillow knows only the common ones."""
    start, bits, coding = struct.unpack_from("<I14xHI", data, 10)
    *masks, alpha = struct.unpack_from("<4I", data.ljust(70, b"\0"), 54)
    words = _rows(data, start, height, width * bits).view(f"<u{bits // 8}")[:, :width]
    # Programs that know nothing of alpha leave it at zero.
    if (header_size >= 56 or coding == _ALPHA_FIELDS) and (words & np.uint32(alpha)).any():
        masks.append(alpha)
    return np.dstack([rescale(words & np.uint32(mask), np.uint8, mask or 1) for mask in masks])


def write(file: BinaryIO, decoded: DecodedFile) -> None:
    (page,) = decoded.pages
    samples, icc = page.stored(), page.metadata.icc or b""
    height, width, channels = samples.shape
    order = {1: [0], 2: [0, 0, 0, 1], 3: [2, 1, 0], 4: [2, 1, 0, 3]}[channels]
    rows = samples[::-1, :, order].reshape(height, -1)
    rows = np.pad(rows, [(0, 0), (0, -rows.shape[1] % 4)])
    palette = b"".join(bytes([v, v, v, 0]) for v in range(256)) if channels == 1 else b""
    has_alpha = page.alpha is not None
    header_size = _FULL_HEADER if has_alpha or icc else _PLAIN_HEADER
    start = _FILE_HEADER + header_size + len(palette)
    density = [round(dots * INCHES_PER_METRE) for dots in page.metadata.dpi or (0, 0)]

    file.write(struct.pack("<2sI4xI", b"BM", start + rows.size + len(icc), start))
    file.write(struct.pack("<IiiHH", header_size, width, height, 1, 8 * len(order)))
    file.write(struct.pack("<5I4x", _FIELDS * has_alpha, rows.size, *density, len(palette) // 4))
    if header_size == _FULL_HEADER:
        file.write(struct.pack("<4I", 0xFF0000, 0xFF00, 0xFF, 0xFF000000 * has_alpha))
        profile = (start - _FILE_HEADER + rows.size, len(icc)) if icc else (0, 0)
        file.write(struct.pack("<4s48x3I4x", _EMBEDDED_PROFILE if icc else _SRGB, 4, *profile))
    file.writelines([palette, rows.tobytes(), icc])
