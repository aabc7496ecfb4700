"""What the headers of a FITS file mean for a restoration: bands, mosaics, flags and errors.

Only the command asks for this. `read_image` returns the planes as the file stores them.
"""

import math
import re

import numpy as np
from astropy.io import fits
from scipy import ndimage

from ppd_torch.datasets._pages import DecodedFile, Page
from ppd_torch.datasets.formats.fits._read import AXIS_MICROMETRES, Unit

_MOST_UNNAMED_BANDS = 5
_SPATIAL = re.compile(r"[XYZ]\b|[XYZ]?[-_ ]?(POS|OFFSET)|DEPTH|HEIGHT|DIST|FOC|SPA[CT]|SLICE")
_FLAGS = re.compile(r"(DQ|QUAL(ITY)?|FLAGS?|BPM|BADPIX(ELS?)?)(_?MAP)?$")
# The power of its values that is an inverse variance, for each kind of extension that describes
# the noise, the most trusted first. Weights come last, since their scale is anyone's choice.
_NOISE = [
    (re.compile(rf"(?<![A-Z])({names})(_?MAP)?$"), power)
    for names, power in (
        ("ERR(ORS?|S)?|UNC(ERT(AINTY)?)?|SIG(MA)?|STD(DEV)?|RMS|NOISE", -2),
        ("VAR(IANCE)?|STAT", -1),
        ("IVAR|INVVAR", 1),
        ("WHT|WGT|WT|WEIGHTS?", 1),
    )
]
# astropy's CCDData calls all three UNCERT, and says in UTYPE which it is.
_UNCERTAINTY_POWERS = {"StdDevUncertainty": -2, "VarianceUncertainty": -1, "InverseVariance": 1}


def interpret(decoded: DecodedFile, restoring: bool) -> None:
    """Tell bands from depth and, for `restoring`, weigh the pixels and part a mosaic's colours."""
    units: list[Unit] = decoded.native
    images = [unit for unit in units if unit.planes]
    owners = {unit: _owner(unit, units) for unit in units if unit.shape and not unit.planes}
    for unit in images:
        pages = [decoded.pages[index] for index in unit.planes]
        if _holds_bands(unit) and len(pages) > 1:
            _as_bands(pages)
            decoded.note("the planes of the cube are bands or colours, and are taken one by one")
        if restoring:
            _weigh(pages, unit, [other for other in owners if owners[other] is unit], decoded)
            _part_colours(pages, unit, decoded)


def _holds_bands(unit: Unit) -> bool:
    """Whether the first axis beyond the plane that has any length is not one of space."""
    lengths = enumerate(unit.shape[-3::-1], 3)
    axis, length = next(((axis, n) for axis, n in lengths if n > 1), (3, 1))
    kind = str(unit.header.get(f"CTYPE{axis}", "")).strip().upper()
    units = (str(unit.header.get(f"CUNIT{n}", "")).strip() for n in (1, axis))
    is_length = "WAV" not in kind and all(name in AXIS_MICROMETRES for name in units)
    return not (_SPATIAL.match(kind) or is_length) if kind else length <= _MOST_UNNAMED_BANDS


def _as_bands(pages: list[Page]) -> None:
    places = [page.place for page in pages if page.place]
    count = 1 + max(place.z for place in places)
    for page, place in zip(pages, places, strict=True):
        page.place = place._replace(channel=place.z, channels=count, z=0)


def _owner(companion: Unit, units: list[Unit]) -> Unit | None:
    """The image that a unit describes: by its name, its EXTVER, or else the last one before it."""
    place = units.index(companion)

    def kinship(image: Unit) -> tuple[bool, bool, bool, int]:
        versions = [unit.header.get("EXTVER", 1) for unit in (image, companion)]
        distance = place - units.index(image)
        is_named = bool(re.search(rf"\b{re.escape(image.name)}[._-]", companion.name))
        return is_named, versions[0] == versions[1], distance > 0, -abs(distance)

    alike = (u for u in units if u.planes and companion.shape in (u.shape, u.shape[-2:]))
    return max(alike, key=kinship, default=None)


def _weigh(pages: list[Page], unit: Unit, companions: list[Unit], decoded: DecodedFile) -> None:
    """Give the pages the inverse variances that their extensions state, and 0 at flagged pixels."""
    weights, is_absolute = np.ones((), np.float32), False
    found = ((c, *kind) for kind in _NOISE for c in companions if kind[0].search(c.name))
    for companion, names, power in found:
        values = companion.values().astype(np.float64)
        is_valid = np.isfinite(values) & (values > 0)
        if is_valid.any():  # Pipelines write extensions of zeros before they know the errors.
            power = _UNCERTAINTY_POWERS.get(companion.header.get("UTYPE"), power)
            weights = np.where(is_valid, np.where(is_valid, values, 1) ** power, 0)
            is_absolute = names is not _NOISE[-1][0]
            decoded.note(f"{companion.name} gives the noise of each pixel, before the restoration")
            break
    for companion in (c for c in companions if _FLAGS.search(c.name)):
        is_flagged = _flagged(companion, decoded.native[0].header)
        if is_flagged.mean() > 0.5 and (weights * is_flagged).mean() > 0.5 * weights.mean():
            decoded.note(f"{companion.name} flags most of the pixels, so it is not used")
        elif is_flagged.any():
            weights = weights * ~is_flagged
            decoded.note(f"the pixels that {companion.name} flags are filled in from around them")
    if weights.ndim:
        planes = np.broadcast_to(weights, unit.shape).reshape(len(pages), -1, *unit.shape[-2:])
        for page, own in zip(pages, planes, strict=True):
            page.weights, page.weights_are_absolute = np.moveaxis(own, 0, 2), is_absolute


def _flagged(flags: Unit, primary: fits.Header) -> np.ndarray:
    """Webb and Roman also flag what was mended. Their lowest bit marks what must not be used."""
    values = flags.values()
    has_verdict = str(primary.get("TELESCOP", "")).strip().upper() in ("JWST", "ROMAN")
    return values % 2 == 1 if has_verdict else values != 0


def _part_colours(pages: list[Page], unit: Unit, decoded: DecodedFile) -> None:
    """Turn a Bayer mosaic into three planes, each of which has weight at its own sites alone."""
    cards = {**decoded.native[0].header, **unit.header}
    pattern = str(cards.get("BAYERPAT", "")).strip().upper()
    # Programs leave the card in the header after they have made three planes.
    if not pattern or math.prod(unit.shape[:-2]) == 3 or min(unit.shape[-2:]) < 2:
        return
    if pattern not in ("RGGB", "BGGR", "GRBG", "GBRG"):
        decoded.note(f"BAYERPAT = {pattern} is no known pattern, so the image is taken as grey")
        return
    cell = np.reshape(["RGB".index(letter) for letter in pattern], (2, 2))
    shifts = (cards.get(key) for key in ("YBAYROFF", "XBAYROFF"))
    cell = np.roll(cell, [int(by) if isinstance(by, int | float) else 0 for by in shifts], (0, 1))
    mosaic = pages[0].pixels[..., 0]
    # Programs differ on whether the pattern starts at the first row or at the last.
    if _green_difference(mosaic, cell) > 2 * _green_difference(mosaic, cell[::-1]):
        cell = cell[::-1]
        decoded.note("the green pixels show that BAYERPAT counts its rows from the other end")
    rows, columns = np.ogrid[: len(mosaic), : mosaic.shape[1]]
    is_own = cell[rows % 2, columns % 2, None] == np.arange(3)
    for page in pages:
        page.weights = is_own * (np.float32(1) if page.weights is None else page.weights)
        page.missing = None if page.missing is None else page.missing.repeat(3, 2)
        page.pixels, page.model = _interpolated(page, is_own), "rgb"
    for header in (unit.header, decoded.native[0].header):
        for key in ("BAYERPAT", "XBAYROFF", "YBAYROFF", "COLORTYP"):
            header.remove(key, ignore_missing=True)
    unit.header["CTYPE3"] = "RGB"
    unit.shape = (*[len(pages)] * (len(pages) > 1), 3, *mosaic.shape)
    unit.compression.pop("tile_shape", None)
    decoded.note("each colour of the mosaic is restored from its own pixels, into three planes")


def _green_difference(mosaic: np.ndarray, cell: np.ndarray) -> float:
    """How much the two sites that this 2 × 2 cell calls green differ, over 8 × 8 cells or so."""
    height, width = (side // 2 for side in mosaic.shape)
    first, second = (mosaic[r::2, c::2][:height, :width] for r, c in np.argwhere(cell == 1))
    difference = np.nan_to_num(first.astype(float) - second, posinf=0, neginf=0)
    return float(np.abs(ndimage.uniform_filter(difference, 8)).mean())


def _interpolated(page: Page, is_own: np.ndarray) -> np.ndarray:
    """Three planes for a preview to show. The restoration reads only the samples at the sites."""
    mosaic, void = page.pixels, page.void()
    is_known = is_own if void is None else is_own & ~void
    total, count = (
        ndimage.uniform_filter(np.where(is_known, part, 0).astype(np.float64), (3, 3, 1))
        for part in (mosaic, 1)
    )
    is_kept = is_own if void is None else is_own | void
    return np.where(is_kept, mosaic, (total / count.clip(0.1)).astype(mosaic.dtype))
