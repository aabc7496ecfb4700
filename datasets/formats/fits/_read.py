"""Read the images of a FITS file as pages, and keep the bytes of its other units."""

import gzip
import io
import math
import re
from dataclasses import dataclass, field
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits

from ppd_torch.datasets._limits import ImageFileError, Limits, damaged
from ppd_torch.datasets._pages import DecodedFile, Page, Place

BLOCK = 2880
# Words by which observatories name extensions that describe an image rather than show the sky.
_COMPANION = re.compile(
    r"(?<![A-Z])(ERR(ORS?|S)?|UNCERT\w*|I?VAR(IANCE)?|INVVAR|SIGMA|STD(DEV)?|RMS|NOISE|COV\w*|STAT"
    r"|WHT|WGT|WT|WEIGHTS?(MAP)?|\w*MASKS?|MSK|DQ|\w*DQ|QUAL\w*|FLAGS?|BPM|BADPIX\w*|SEG(MAP)?"
    r"|CON|CTX|AREA|EXP(MAP|OSURE|TIME)?|SAMP|TIME|BKG|BACKGROUND|PSF|WCSDVARR|D2IMARR)(?![A-Z])"
)
_AXIS_MICROMETRES = {"nm": 1e-3, "um": 1.0, "mm": 1e3}


@dataclass
class Unit:
    """One header with its data. An image has `planes`, and any other unit has `stored` bytes."""

    header: fits.Header
    stored: bytes = b""
    planes: range = range(0)  # Indices of pages.
    shape: tuple[int, ...] = ()
    compression: dict[str, Any] = field(default_factory=dict)  # Arguments of CompImageHDU.


def read(file: BinaryIO, limits: Limits) -> DecodedFile:
    data = _uncompressed(file, limits)
    length = len(data)
    data += bytes(-length % BLOCK)  # Many writers leave out the final padding.
    decoded = DecodedFile("fits", [], native=[], extras=["FITS header"])
    with fits.open(io.BytesIO(data), do_not_scale_image_data=True) as hdus:
        images = [hdu for hdu in hdus if _is_image(hdu)]
        if not images:
            _check_complete(hdus, data, length)
            raise ImageFileError("it holds only tables or spectra, and no image; move it away")
        chosen = _science_images(images)
        limits.check_pages(sum(math.prod(hdu.shape[:-2]) for hdu in chosen))
        planes = (hdu.shape for hdu in chosen for _ in range(math.prod(hdu.shape[:-2])))
        limits.check([(shape[-2], shape[-1], 1) for shape in planes])
        _check_complete(hdus, data, length)
        for series, hdu in enumerate(hdus):
            unit = Unit(hdu.header.copy())
            if any(hdu is image for image in chosen):
                first = len(decoded.pages)
                decoded.pages += _pages(hdu, series)
                unit.planes, unit.shape = range(first, len(decoded.pages)), hdu.shape
                if isinstance(hdu, fits.CompImageHDU):
                    unit.compression = {
                        "compression_type": hdu.compression_type,
                        "tile_shape": tuple(map(int, hdu.tile_shape)),
                    }
            else:
                place = hdu.fileinfo()
                unit.stored = data[place["hdrLoc"] : place["datLoc"] + place["datSpan"]]
            decoded.native.append(unit)
        if names := [hdu.name or "unnamed" for hdu in images if all(hdu is not c for c in chosen)]:
            decoded.note(
                f"not restored, as they describe the image: {', '.join(dict.fromkeys(names))}"
            )
    if any(unit.stored for unit in decoded.native[1:]):
        decoded.extras.append("other extensions")
    return decoded


def _uncompressed(file: BinaryIO, limits: Limits) -> bytes:
    zipped = file.read(2) == b"\x1f\x8b"
    file.seek(0)
    if not zipped:
        return file.read()
    buffer = io.BytesIO()
    with gzip.GzipFile(fileobj=file, mode="rb") as stream:
        while chunk := stream.read(2**20):
            buffer.write(chunk)
            # The size is unknown until the end. Allow for doubles with four companion extensions.
            if buffer.tell() > 2**24 + 40e6 * limits.megapixels:
                raise ImageFileError(f"it unpacks to too much data; raise {limits.pixels_option}")
    return buffer.getvalue()


def _is_image(hdu: Any) -> bool:
    kinds = (fits.PrimaryHDU, fits.ImageHDU, fits.CompImageHDU)
    if not isinstance(hdu, kinds) or isinstance(hdu, fits.GroupsHDU):
        return False
    return len(hdu.shape) >= 2 and min(hdu.shape) > 0


def _science_images(images: list[Any]) -> list[Any]:
    """Leave out masks, uncertainties and the like, unless the file holds nothing else."""
    if any(hdu.name == "SCI" for hdu in images):
        return [hdu for hdu in images if hdu.name in ("SCI", "PRIMARY")]

    def is_companion(hdu: Any) -> bool:
        labels = (hdu.header.get(key, "") for key in ("EXTNAME", "EXTTYPE", "HDUCLAS2"))
        return any(_COMPANION.search(str(label).upper()) for label in labels)

    return [hdu for hdu in images if not is_companion(hdu)] or images[:1]


def _check_complete(hdus: fits.HDUList, data: bytes, length: int) -> None:
    """Refuse a file whose `length` ends within the last unit's data, or within a further header."""
    last = hdus[-1].fileinfo()
    size = fits.Header.fromstring(data[last["hdrLoc"] : last["datLoc"]]).data_size
    next_unit = last["datLoc"] + last["datSpan"]
    if length < last["datLoc"] + size or data.startswith(b"XTENSION", next_unit):
        raise damaged("its end is missing")


def _pages(hdu: Any, series: int) -> list[Page]:
    header = hdu.header.copy()
    stored = np.asarray(hdu.data)
    stored = stored.astype(stored.dtype.newbyteorder("="))
    scale, zero = header.get("BSCALE", 1), header.get("BZERO", 0)
    blank = header.get("BLANK") if stored.dtype.kind != "f" else None
    missing = stored == blank if isinstance(blank, int) else None
    no_data = stored_range = None
    if stored.dtype.kind != "f" and scale == 1 and zero in (0, sign_offset(stored.dtype)):
        samples = flip_sign(stored) if zero else stored
        no_data = blank + int(zero) if isinstance(blank, int) else None
    else:
        samples = stored
        if (scale, zero) != (1, 0):
            samples = (stored.astype(np.float64) * scale + zero).astype(_exact_type(stored, header))
        if stored.dtype.kind != "f":
            whole = np.iinfo(stored.dtype.name)
            low, high = sorted(zero + scale * end for end in (whole.min - 0.49, whole.max + 0.49))
            stored_range = low, high
        if missing is not None:
            samples[missing], missing = np.nan, None

    if is_colour(header, samples.shape):
        pages = [Page.from_stored(np.moveaxis(samples, 0, 2), model="rgb")]
        masks = None if missing is None else np.moveaxis(missing, 0, 2)[None]
    else:
        planes = samples.reshape(-1, *samples.shape[-2:])
        pages = [Page.from_stored(plane, model="gray") for plane in planes]
        masks = None if missing is None else missing.reshape(*planes.shape, 1)
    # The first axis beyond the plane that has any length counts as Z.
    depth = next((length for length in samples.shape[-3::-1] if length > 1), 1)
    voxel_size = _step(header, 3), _step(header, 2), _step(header, 1)
    for index, page in enumerate(pages):
        page.linear = page.keeps_counts = True
        page.no_data, page.stored_range = no_data, stored_range
        page.missing = None if masks is None else masks[index]
        page.place = Place(series, index // depth, z=index % depth, voxel_size=voxel_size)
    return pages


def _exact_type(stored: np.ndarray, header: fits.Header) -> type:
    """Return the smaller float type if it tells all the scaled integers apart."""
    if stored.dtype.kind == "f":
        return stored.dtype.type
    small_offset = abs(header.get("BZERO", 0)) < 2**20 * abs(header.get("BSCALE", 1))
    return np.float32 if stored.itemsize <= 2 and small_offset else np.float64


def is_colour(header: fits.Header, shape: tuple[int, ...]) -> bool:
    labels = (str(header.get(key, "")).strip().upper() for key in ("CTYPE3", "COLORSPC", "CSPACE"))
    return len(shape) == 3 and shape[0] == 3 and "RGB" in labels


def sign_offset(stored: np.dtype) -> int:
    """Return the BZERO by which FITS expresses unsigned integers, or signed bytes."""
    return -128 if stored.itemsize == 1 else 2 ** (8 * stored.itemsize - 1)


def flip_sign(samples: np.ndarray) -> np.ndarray:
    """Add or subtract `sign_offset`, which turns signed integers into unsigned ones or back."""
    size = samples.itemsize
    flipped = samples.view(f"u{size}") ^ np.array(2 ** (8 * size - 1), f"u{size}")
    return flipped.view(f"{'u' if samples.dtype.kind == 'i' else 'i'}{size}")


def _step(header: fits.Header, axis: int) -> float | None:
    """Return the step along an axis in micrometres, if it is a length in space."""
    unit = _AXIS_MICROMETRES.get(str(header.get(f"CUNIT{axis}", "")).strip())
    step = header.get(f"CDELT{axis}")
    spectral = "WAV" in str(header.get(f"CTYPE{axis}", "")).upper()
    return (
        abs(step) * unit
        if unit and isinstance(step, int | float) and step and not spectral
        else None
    )
