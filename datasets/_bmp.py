"""BMP. Pillow reads most kinds; it writes neither alpha nor a profile, so that is done here."""

import io
import struct
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL.BmpImagePlugin import BmpImageFile

from ppd_torch.datasets._formats import Limits
from ppd_torch.datasets._metadata import Metadata
from ppd_torch.datasets._picture import Page, Picture

_INCHES_PER_METRE = 1 / 0.0254
_FILE_HEADER, _CORE_HEADER, _PLAIN_HEADER, _FULL_HEADER = 14, 12, 40, 124
_ALPHA_FIELDS = 6
_EMBEDDED_PROFILE, _SRGB = b"DEBM", b"BGRs"


def read(file: BinaryIO, limits: Limits) -> Picture:
    header = file.read(_FILE_HEADER + _FULL_HEADER)
    (header_size,) = struct.unpack_from("<I", header, _FILE_HEADER)
    width, height = struct.unpack_from("<HH" if header_size == _CORE_HEADER else "<ii", header, 18)
    limits.check([(abs(height), width, 4)])
    data = header + file.read()
    icc = dpi = None
    if header_size >= _PLAIN_HEADER:
        across, down = struct.unpack_from("<ii", header, 38)
        dpi = across / _INCHES_PER_METRE, down / _INCHES_PER_METRE
    if header_size >= _FULL_HEADER and header[70:74] == _EMBEDDED_PROFILE:
        start, length = struct.unpack_from("<II", header, 126)
        icc = data[_FILE_HEADER + start :][:length]
    if header[14:18] + header[30:34] == struct.pack("<II", _PLAIN_HEADER, _ALPHA_FIELDS):
        # The same bytes under the header that Pillow knows for four bit fields.
        data = data[:14] + struct.pack("<I12sI", 56, data[18:30], 3) + data[34:]
    try:
        samples = _decode(data, header_size, height, width)
    except (OSError, SyntaxError, ValueError) as error:
        try:  # Unusual bit fields, and JPEG or PNG within BMP.
            samples = imagecodecs.bmp_decode(data)
        except Exception:
            raise error from None
    return Picture("bmp", [Page.from_stored(samples, Metadata.found(icc, dpi=dpi))])


def _decode(data: bytes, header_size: int, height: int, width: int) -> np.ndarray:
    bits, compression = struct.unpack_from("<HI", data.ljust(34, b"\0"), 28)
    if header_size >= _PLAIN_HEADER and bits in (1, 2, 4, 8) and not compression:
        # Pillow lacks two bits, and refuses a palette that is too long.
        (start,) = struct.unpack_from("<I", data, 10)
        entries = data[_FILE_HEADER + header_size :][:1024].ljust(1024, b"\0")
        palette = np.frombuffer(entries, np.uint8).reshape(256, 4)[:, 2::-1]
        stride = (width * bits + 31) // 32 * 4
        rows = np.frombuffer(data, np.uint8, abs(height) * stride, start).reshape(-1, stride, 1)
        indices = rows >> np.arange(8 - bits, -1, -bits, np.int16) & (2**bits - 1)
        colours = palette[indices.reshape(len(rows), -1)[:: -1 if height > 0 else 1, :width]]
    else:
        with BmpImageFile(io.BytesIO(data)) as image:
            if image.mode in ("RGB", "RGBA"):
                return np.asarray(image)
            colours = np.asarray(image.convert("RGB"))
    return colours[..., 0] if (colours == colours[..., :1]).all() else colours


def write(file: BinaryIO, picture: Picture) -> None:
    (page,) = picture.pages
    samples, icc = page.stored(), page.metadata.icc or b""
    height, width, channels = samples.shape
    order = {1: [0], 2: [0, 0, 0, 1], 3: [2, 1, 0], 4: [2, 1, 0, 3]}[channels]
    rows = samples[::-1, :, order].reshape(height, -1)
    rows = np.pad(rows, [(0, 0), (0, -rows.shape[1] % 4)])
    palette = b"".join(bytes([v, v, v, 0]) for v in range(256)) if channels == 1 else b""
    has_alpha = page.alpha is not None
    header_size = _FULL_HEADER if has_alpha or icc else _PLAIN_HEADER
    start = _FILE_HEADER + header_size + len(palette)
    density = [round(dots * _INCHES_PER_METRE) for dots in page.metadata.dpi or (0, 0)]

    file.write(struct.pack("<2sI4xI", b"BM", start + rows.size + len(icc), start))
    file.write(struct.pack("<IiiHH", header_size, width, height, 1, 8 * len(order)))
    file.write(struct.pack("<5I4x", 3 * has_alpha, rows.size, *density, len(palette) // 4))
    if header_size == _FULL_HEADER:
        file.write(struct.pack("<4I", 0xFF0000, 0xFF00, 0xFF, 0xFF000000 * has_alpha))
        profile = (start - _FILE_HEADER + rows.size, len(icc)) if icc else (0, 0)
        file.write(struct.pack("<4s48x3I4x", _EMBEDDED_PROFILE if icc else _SRGB, 4, *profile))
    file.writelines([palette, rows.tobytes(), icc])
