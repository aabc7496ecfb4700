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
from ppd_torch.datasets.formats.fits._headers import BLOCK, StoredHeader, headers

# Words by which observatories name extensions that describe an image rather than show the sky.
_COMPANION = re.compile(
    r"(?<![A-Z])(ERR(ORS?|S)?|UNC(ERT\w*)?|I?VAR(IANCE)?|INVVAR|SIG(MA)?|STD(DEV)?|RMS|NOISE|COV\w*"
    r"|STAT|WHT|WGT|WT|WEIGHTS?|\w*MASKS?|MSK|\w*DQ|QUAL\w*|FLAGS?|BPM|BADPIX\w*|SEG|CON|CTX|AREA"
    r"|EXP(OSURE|TIME)?|SAMP|TIME|BKG|BACKGROUND|E?PSF|PRF|KERNEL|WCSDVARR|D2IMARR)"
    r"(MAP|IMA?GE?|IM|MODEL|ARR(AY)?)?(?![A-Z])"
)
AXIS_MICROMETRES = {"nm": 1e-3, "um": 1.0, "mm": 1e3}


@dataclass(eq=False)
class Unit:
    """One header with its data. A restored image has `planes`, and any other `stored` bytes."""

    header: fits.Header
    stored: bytes = b""
    planes: range = range(0)  # Indices of pages.
    shape: tuple[int, ...] = ()  # Of any image, restored or not.
    compression: dict[str, Any] = field(default_factory=dict)  # Arguments of CompImageHDU.
    name: str = ""

    def values(self) -> np.ndarray:
        """The physical values of an image that is kept as `stored` bytes."""
        is_primary = self.stored.startswith(b"SIMPLE")
        before = b"" if is_primary else fits.PrimaryHDU().header.tostring().encode()
        data = before + self.stored + bytes(-len(self.stored) % BLOCK)
        with fits.open(io.BytesIO(data)) as hdus:
            return np.asarray(hdus[-1].data)


def read(file: BinaryIO, limits: Limits) -> DecodedFile:
    is_zipped = file.read(2) == b"\x1f\x8b"
    file.seek(0)
    stream: Any = gzip.GzipFile(fileobj=file, mode="rb") if is_zipped else file
    found = []
    for header in headers(stream):
        found.append(header)
        # A few bytes can unpack to any size. Allow for doubles with four companion extensions.
        if (
            is_zipped
            and header.data_start + header.cards.data_size > 2**24 + 40e6 * limits.megapixels
        ):
            raise ImageFileError(f"it unpacks to too much data; raise {limits.pixels_option}")
    images = [header for header in found if header.shape]
    chosen = _science_images(images)
    limits.check_pages(sum(math.prod(header.shape[:-2]) for header in chosen))
    if shapes := [(*h.shape[-2:], 1) for h in chosen for _ in range(math.prod(h.shape[:-2]))]:
        limits.check(shapes)  # type: ignore[arg-type]
    data = _mended_bytes(stream, found)
    if not images:
        raise ImageFileError("it holds only tables or spectra, and no image; move it away")

    decoded = DecodedFile("fits", [], native=[], extras=["FITS header"])
    restored = {header.start for header in chosen}
    with fits.open(data, do_not_scale_image_data=True) as hdus:
        for series, (header, hdu) in enumerate(zip(found, hdus, strict=True)):
            unit = Unit(hdu.header.copy(), shape=header.shape, name=header.name)
            if header.start in restored:
                first = len(decoded.pages)
                decoded.pages += _pages(hdu, series, found[0].cards)
                unit.planes = range(first, len(decoded.pages))
                if isinstance(hdu, fits.CompImageHDU):
                    unit.compression = {
                        "compression_type": hdu.compression_type,
                        "tile_shape": tuple(map(int, hdu.tile_shape)),
                    }
            else:
                end = header.data_start + header.cards.data_size_padded
                unit.stored = bytes(data.getbuffer()[header.start : end])
            decoded.native.append(unit)
    if names := dict.fromkeys(h.name or "unnamed" for h in images if h.start not in restored):
        decoded.note(f"not restored, as they describe the image: {', '.join(names)}")
    if names := dict.fromkeys(name for header in found for name in header.mended):
        decoded.note(f"header cards that broke the rules of FITS were mended: {', '.join(names)}")
    if any(unit.stored for unit in decoded.native[1:]):
        decoded.extras.append("other extensions")
    return decoded


def _mended_bytes(stream: BinaryIO, found: list[StoredHeader]) -> io.BytesIO:
    """All the units, with headers of which astropy has nothing to complain."""
    last, data = found[-1], io.BytesIO()
    end = last.data_start + last.cards.data_size_padded
    stream.seek(0)
    while chunk := stream.read(min(end - data.tell(), 2**22)):
        data.write(chunk)
    if data.tell() < last.data_start + last.cards.data_size:
        raise damaged("its end is missing")
    data.write(bytes(end - data.tell()))  # Many writers leave out the final padding.
    for header in found:
        data.seek(header.start)
        data.write(header.text)
    data.seek(0)
    return data


def _science_images(images: list[StoredHeader]) -> list[StoredHeader]:
    """Leave out masks, uncertainties and the like, unless the file holds nothing else."""
    if any(header.name == "SCI" for header in images):
        return [header for header in images if header.name in ("SCI", "PRIMARY")]

    def is_companion(header: StoredHeader) -> bool:
        labels = (header.cards.get(key, "") for key in ("EXTNAME", "EXTTYPE", "HDUCLAS2"))
        return any(_COMPANION.search(str(label).upper()) for label in labels)

    return [header for header in images if not is_companion(header)] or images[:1]


def _pages(hdu: Any, series: int, primary: fits.Header) -> list[Page]:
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
    row_order = str(header.get("ROWORDER", primary.get("ROWORDER"))).strip().upper()
    for index, page in enumerate(pages):
        page.is_bottom_up = {"BOTTOM-UP": True, "TOP-DOWN": False}.get(row_order)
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
    unit = AXIS_MICROMETRES.get(str(header.get(f"CUNIT{axis}", "")).strip())
    step = header.get(f"CDELT{axis}")
    spectral = "WAV" in str(header.get(f"CTYPE{axis}", "")).upper()
    return (
        abs(step) * unit
        if unit and isinstance(step, int | float) and step and not spectral
        else None
    )
