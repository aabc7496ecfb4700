"""What follows a FITS image to another grid: coordinates, the pixel's size, and the flux."""

import re

from astropy.io import fits

from ppd_torch.datasets._pages import DecodedFile, Resizing
from ppd_torch.datasets.formats.fits._read import Unit

_PIXEL_SIZES = re.compile(
    r"CDELT[12][A-Z]?|CD\d_[12][A-Z]?|[XY]PIXSZ|[XY]PIXELSZ|PIXSIZE[12]?|PIXSCAL(E|1|2)|SECPIX[12]?"
)
_PER_AREA = re.compile(r"sr\b|sterad|arcs|arcmin|deg|beam|\bk\b|kelvin|rayleigh", re.I)
_PER_PIXEL = re.compile(
    r"\b(e|el|electrons?|adus?|dns?|counts?|cts?|cps|photons?|ph|[mnuµk]?jy|(nano|n)?ma?g+(y|ies))\b"
    r"|erg|pix",
    re.I,
)


def is_per_pixel(header: fits.Header, primary: fits.Header) -> bool | None:
    """Whether BUNIT is of the light in a pixel or of a surface brightness, or None if unknown."""
    unit = str(header.get("BUNIT", primary.get("BUNIT", "")))
    return False if _PER_AREA.search(unit) else True if _PER_PIXEL.search(unit) else None


def resized_units(decoded: DecodedFile) -> list[Unit]:
    return [u for u in decoded.native or [] if u.planes and decoded.pages[u.planes[0]].resizing]


def outgrown_units(decoded: DecodedFile) -> list[Unit]:
    """The extensions that describe, pixel by pixel, an image that now has another size."""
    sizes = {unit.shape[-2:] for unit in resized_units(decoded)}
    return [u for u in decoded.native or [] if not u.planes and u.shape[-2:] in sizes]


def note_resizing(decoded: DecodedFile) -> None:
    """Say what a new size does to the values and to the other extensions."""
    if names := dict.fromkeys(unit.name or "unnamed" for unit in outgrown_units(decoded)):
        decoded.note(f"dropped, as they would not fit the result: {', '.join(names)}")
    for unit in resized_units(decoded):
        resizing = decoded.pages[unit.planes[0]].resizing
        per_pixel = is_per_pixel(unit.header, decoded.native[0].header)
        if resizing and (area := resizing.scale**2) > 1 and per_pixel is not False:
            decoded.note(
                f"the values are divided by {area}, so that the smaller pixels hold the same flux"
                if per_pixel
                else f"BUNIT does not say whether the values are per pixel or per area, so they "
                f"keep their level; divide them by {area} to keep their sum"
            )


def resize_coordinates(header: fits.Header, resizing: Resizing) -> None:
    """Move each world coordinate system, and its SIP distortion, to the grid of the result."""
    scale, margins = resizing.scale, {"1": resizing.left, "2": resizing.top}
    for key in list(header):
        if not isinstance(header[key], int | float):
            continue
        if match := re.fullmatch(r"CRPIX([12])[A-Z]?|LTV([12])", key):
            # FITS counts from 1 at the centre of the first pixel, so its edge lies at 0.5.
            header[key] = (header[key] - 0.5 - margins[match[1] or match[2]]) * scale + 0.5
        elif match := re.fullmatch(r"CNPIX([12])", key):
            # On a plate of the Digitized Sky Survey, the edge lies at this many pixels.
            header[key] = (header[key] + margins[match[1]]) * scale
        elif _PIXEL_SIZES.fullmatch(key):
            header[key] /= scale
        elif re.fullmatch(r"LTM[12]_[12]", key):
            header[key] *= scale
        elif re.fullmatch(r"PIXAR_(SR|A2)", key):
            header[key] /= scale**2
        elif match := re.fullmatch(r"[AB]P?_(\d+)_(\d+)", key):
            header[key] *= scale ** (1 - int(match[1]) - int(match[2]))
        elif re.fullmatch(r"PC\d_[12][A-Z]?", key) and f"CDELT{key[2]}{key[5:]}" not in header:
            header[key] /= scale  # Without CDELT, this matrix carries the size of a pixel.
