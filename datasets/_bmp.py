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
    try:
        samples = _decode_with_pillow(data)
    except (OSError, SyntaxError, ValueError) as error:
        try:  # Unusual bit fields, and JPEG or PNG within BMP.
            samples = imagecodecs.bmp_decode(data)
        except Exception:
            raise error from None
    return Picture("bmp", [Page.from_stored(samples, Metadata.found(icc, dpi=dpi))])


def _decode_with_pillow(data: bytes) -> np.ndarray:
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
