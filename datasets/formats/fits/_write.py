"""Write FITS. Restored images get their old headers back, and other units their old bytes."""

import gzip
import io
import textwrap
from collections.abc import Sequence
from itertools import groupby
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits

from ppd_torch import __version__
from ppd_torch.datasets._pages import DecodedFile, Page
from ppd_torch.datasets.formats.fits._headers import BLOCK
from ppd_torch.datasets.formats.fits._read import Unit, flip_sign, sign_offset
from ppd_torch.datasets.formats.fits._resizing import (
    is_per_pixel,
    outgrown_units,
    resize_coordinates,
)

_STORED_TYPES = {8: "u1", 16: "i2", 32: "i4", 64: "i8", -32: "f4", -64: "f8"}


def write(file: BinaryIO, decoded: DecodedFile) -> None:
    name = decoded.name.lower()
    units: list[Unit] = decoded.native or _new_units(decoded.pages)
    outgrown = outgrown_units(decoded)
    parts: list[bytes] = []
    for unit in units:
        if unit in outgrown:
            parts += (
                [] if parts else [_plain_bytes(fits.PrimaryHDU(None, unit.header).header, None)]
            )
            continue
        if not unit.planes:
            is_bare_primary = not parts and not unit.header["NAXIS"]
            parts.append(_plain_bytes(unit.header.copy(), None) if is_bare_primary else unit.stored)
            continue
        header, pages = unit.header.copy(), [decoded.pages[index] for index in unit.planes]
        data = _stored_data(header, unit, pages)
        if resizing := pages[0].resizing:
            resize_coordinates(header, resizing)
            if resizing.scale > 1 and is_per_pixel(header, units[0].header):
                data = _divided(data, header, resizing.scale**2)
        if (unit.compression or name.endswith(".fz")) and data.dtype != np.int64:
            parts += [] if parts else [_plain_bytes(fits.PrimaryHDU().header, None)]
            parts.append(_tiled_bytes(header, data, unit.compression, pages[0].history))
        else:
            parts.append(_plain_bytes(header, data, pages[0].history))
    padded = (part + bytes(-len(part) % BLOCK) for part in parts)
    if name.endswith(".gz"):
        with gzip.GzipFile("", "wb", 4, file, mtime=0) as stream:
            stream.writelines(padded)
    else:
        file.writelines(padded)


def _new_units(pages: list[Page]) -> list[Unit]:
    """Lay out pages of another format. A run of like grey pages becomes one cube."""
    units: list[Unit] = []
    start = 0
    for (shape, _), run in groupby(pages, lambda page: (page.pixels.shape, page.pixels.dtype)):
        count, (height, width, channels) = len(list(run)), shape
        header = (fits.ImageHDU() if units else fits.PrimaryHDU()).header
        if pages[start].model == "rgb" and channels == 3:
            header["CTYPE3"] = "RGB"
        axes = [length for length in (count, channels) if length > 1]
        units.append(Unit(header, planes=range(start, start + count), shape=(*axes, height, width)))
        start += count
    return units


def _stored_data(header: fits.Header, unit: Unit, pages: list[Page]) -> np.ndarray:
    """Return the array as FITS stores it, and make the header describe it."""
    first = pages[0]
    shape = (*unit.shape[:-2], *first.pixels.shape[:2])
    data = np.stack([np.moveaxis(_with_nan(page), 2, 0) for page in pages]).reshape(shape)
    for key, extreme in (("DATAMIN", np.min), ("DATAMAX", np.max)):
        if key in header and np.isfinite(data).any():
            header[key] = extreme(data[np.isfinite(data)]).item()
    if all(page.stored_range for page in pages):
        data = _quantised(data, header)
    else:
        zero = 0
        if data.dtype.kind == "f":
            data = data.astype(np.promote_types(data.dtype, np.float32), copy=False)
        elif data.dtype.str[1:] not in _STORED_TYPES.values():
            data, zero = flip_sign(data), sign_offset(data.dtype)
        for key, value in (("BSCALE", 1), ("BZERO", zero)):
            if zero or key in header:
                _set(header, key, value)
        if data.dtype.kind != "f" and first.no_data is not None and first.no_data % 1 == 0:
            _set(header, "BLANK", int(first.no_data) - zero)
        else:
            header.remove("BLANK", ignore_missing=True)
    _set(header, "BITPIX", next(b for b, t in _STORED_TYPES.items() if t == data.dtype.str[1:]))
    _set(header, "NAXIS", data.ndim)
    for axis, length in enumerate(reversed(data.shape), 1):
        header.set(f"NAXIS{axis}", length, after=f"NAXIS{axis - 1 or ''}")
    return data


def _set(header: fits.Header, key: str, value: float) -> None:
    """Set a card, but leave its text alone if it has that value already."""
    if header.get(key) != value:
        header[key] = value


def _with_nan(page: Page) -> np.ndarray:
    """Return the pixels, with NaN for unmeasured floats. Only integers can have a BLANK."""
    if page.missing is None or page.pixels.dtype.kind != "f":
        return page.pixels
    return np.where(page.missing, np.nan, page.pixels)


def _quantised(values: np.ndarray, header: fits.Header) -> np.ndarray:
    """Turn physical values back into the scaled integers that the header describes."""
    dtype = np.dtype(_STORED_TYPES[header["BITPIX"]])
    levels = np.rint((values.astype(np.float64) - header.get("BZERO", 0)) / header.get("BSCALE", 1))
    if isinstance(blank := header.get("BLANK"), int):
        levels[levels == blank] += 1 if blank < np.iinfo(dtype.name).max else -1
        levels[np.isnan(levels)] = blank
    return levels.astype(dtype)


def _divided(data: np.ndarray, header: fits.Header, divisor: int) -> np.ndarray:
    """Divide the physical values. Integers would lose their last bits, so their step shrinks."""
    is_float = data.dtype.kind == "f"
    if not is_float:
        header.setdefault("BSCALE", 1)
    for key in ("DATAMIN", "DATAMAX") if is_float else ("DATAMIN", "DATAMAX", "BSCALE", "BZERO"):
        if key in header:
            header[key] /= divisor
    return data / divisor if is_float else data


def _add_history(header: fits.Header, lines: Sequence[str]) -> None:
    for line in lines or [f"Processed by ppd-torch {__version__}"]:
        for part in textwrap.wrap(line.encode("ascii", "replace").decode(), 72):
            header.add_history(part)


def _plain_bytes(
    header: fits.Header, data: np.ndarray | None, history: Sequence[str] = ()
) -> bytes:
    """Return an uncompressed unit.

    astropy would rearrange the cards of a unit that is made from an array, so the unit is made
    from its final bytes, only to have its checksums computed.
    """
    _add_history(header, history)
    body = b"" if data is None else data.astype(data.dtype.newbyteorder(">")).tobytes()
    body += bytes(-len(body) % BLOCK)
    kind = fits.PrimaryHDU if "SIMPLE" in header else fits.ImageHDU
    hdu = kind.fromstring(header.tostring().encode() + body, do_not_scale_image_data=True)
    hdu.add_checksum(when="")  # A time in the comment would make equal results differ.
    return hdu.header.tostring().encode() + body


def _tiled_bytes(
    header: fits.Header, data: np.ndarray, source: dict[str, Any], history: Sequence[str]
) -> bytes:
    """Return a tile-compressed extension. No setting that loses anything is kept."""
    _add_history(header, history)
    for key in ("CHECKSUM", "DATASUM"):
        header.remove(key, ignore_missing=True)
    coding = source.get("compression_type")
    if data.dtype.kind == "f":
        coding = "GZIP_2"
    elif coding not in ("GZIP_1", "GZIP_2"):
        coding = "RICE_1"
    hdu = fits.CompImageHDU(
        data,
        header,
        compression_type=coding,
        tile_shape=source.get("tile_shape"),
        quantize_level=0,
        do_not_scale_image_data=True,
    )
    for key in ("BSCALE", "BZERO"):  # astropy drops these from the header that it is given.
        if key in header:
            hdu.header[key] = header[key]
    buffer = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(buffer, output_verify="ignore", checksum=True)
    return buffer.getvalue()[BLOCK:]
