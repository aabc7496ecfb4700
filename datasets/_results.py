"""Turn a decoded file into its result: choose format and depth, then take the new pixels."""

from dataclasses import dataclass, replace
from pathlib import PurePath

import numpy as np

from ppd_torch.datasets._convert import change_format, fit_netpbm_suffix
from ppd_torch.datasets._exif import resized_exif
from ppd_torch.datasets._limits import ImageFileError
from ppd_torch.datasets._no_data import move_off_no_data
from ppd_torch.datasets._pages import DecodedFile, Page, Resizing
from ppd_torch.datasets._samples import rescale, white
from ppd_torch.datasets._tone import srgb_from_linear
from ppd_torch.datasets.formats.registry import (
    DEPTHS,
    FORMATS,
    format_module,
    format_of_name,
    full_suffix,
    missing_library,
    result_format,
)

_MOST_ROUNDED = 0.02  # The share of a result's light that rounding to integers may add or take.


@dataclass(frozen=True)
class _Destination:
    dtype: np.dtype
    # The list of the whole file. The file itself would close a cycle, which keeps pixels alive.
    notes: list[str]
    apply_srgb: bool
    has_auxiliary_pages: bool

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)


def prepare_result(
    decoded: DecodedFile,
    target: PurePath,
    format: str | None = None,
    depth: str | None = None,
    scale: int = 1,
) -> DecodedFile:
    """Fit a file to the format and depth of its result, before any work is spent on it.

    Args:
        decoded: The source, which must not be used afterwards.
        target: The name of the result.
        format: Its format, or None for that of the source if it can be written.
        depth: A key of `DEPTHS`, or None for the format's nearest to that of the source.
        scale: How many times larger the result will be.

    Returns:
        The file to `encode`, once `store_result` has been called for each of its main pages.
    """
    source, name = decoded.format, result_format(format or decoded.format)
    if message := missing_library(name):
        raise ImageFileError(message)
    if source == "raw" and name == result_format(source):
        decoded.note("camera raw cannot be written, so the result is a TIFF")
    result = change_format(decoded, name)
    result.name = target.name
    _check_side(result, scale)
    if name == "pnm" and format:
        fit_netpbm_suffix(result, full_suffix(target))
    if name == "pnm" and full_suffix(target) == ".pbm":
        result.note("the result has grey levels, so it is a PGM file despite its name")
    has_auxiliary_pages = any(page.auxiliary for page in result.pages)
    for page in result.main_pages:
        wanted = depth or (_depth_of_name(target, page) if format else None)
        if source == "raw":  # Floats only hold its highlights, which a photograph may lose.
            wanted = wanted or max({*FORMATS[name].depths} - {"float"}, key=int)
        dtype = _stored_dtype(result, page, wanted, converted=name != source)
        if source != "raw" or dtype.kind == "f":
            _prepare_depth(result, page, dtype)
        if wanted:
            page.stored_range = None
        # Integers in linear light look dark in most viewers, and have few levels for the shadows.
        apply_srgb = source == "raw" and dtype.kind != "f" and name != "fits"
        page.destination = _Destination(dtype, result.notes, apply_srgb, has_auxiliary_pages)
    if depth:
        result.bits = None
    most_bits = FORMATS[name].most_bits
    deep = any(page.destination.dtype == np.uint16 for page in result.main_pages)
    if name == "avif" and len(result.pages) > 1 and (deep or not result.lossy):
        result.note("an AVIF animation is written at 8 bits, and not without loss")
    elif deep and (result.bits or 16) > most_bits:
        result.note(f"{FORMATS[name].title} holds only {most_bits} bits of each sample")
    return result


def _check_side(result: DecodedFile, scale: int) -> None:
    kind = FORMATS[result.format]
    side = scale * max((max(page.pixels.shape[:2]) for page in result.main_pages), default=0)
    if side > kind.longest_side:
        raise ImageFileError(
            f"{kind.title} cannot hold a side above {kind.longest_side} pixels, and the result "
            f"would have {side}; choose TIFF or PNG as the format"
        )


def _depth_of_name(target: PurePath, page: Page) -> str | None:
    """Return the depth that a name imposes. Of the Netpbm family, only .pfm holds floats."""
    if full_suffix(target) == ".pfm":
        return "float"
    return "16" if format_of_name(target) == "pnm" and page.pixels.dtype.kind == "f" else None


def _stored_dtype(decoded: DecodedFile, page: Page, depth: str | None, converted: bool) -> np.dtype:
    """Return the type to store a page in: `depth`, else its own, else the format's deepest."""
    own, kind = page.pixels.dtype, FORMATS[decoded.format]
    if depth is not None:
        if depth not in kind.depths:
            raise ImageFileError(
                f"{kind.title} cannot hold depth {depth}; choose TIFF as the format"
            )
        return np.dtype(DEPTHS[depth])
    offered = [np.dtype(DEPTHS[name]) for name in kind.depths]
    if not converted or kind.any_dtype or own in offered:
        return own
    return offered[-1]


def _prepare_depth(decoded: DecodedFile, page: Page, dtype: np.dtype) -> None:
    own = page.pixels.dtype
    if dtype == own:
        return
    if page.no_data is not None and (dtype.kind != "f" or 3.5e38 < abs(page.no_data) < np.inf):
        raise ImageFileError("this depth would lose its no-data value; keep its depth")
    if dtype.kind != "f":
        if own.kind != "u":
            _check_range(page.pixels)
        if page.keeps_counts:
            decoded.note("its values are rescaled to the new depth, so they are no longer counts")
            page.keeps_counts = False
    if dtype.itemsize > own.itemsize or (dtype.kind == "f" and own.kind != "f"):
        # The depth grows before the pixels are restored, so that the extra bits hold something.
        page.file_units *= white(own) / white(dtype)
        page.pixels = rescale(page.pixels, dtype)


def _check_range(pixels: np.ndarray) -> None:
    top, sample = white(pixels.dtype), pixels[::4, ::4]
    if not np.isfinite(pixels).all():
        raise ImageFileError(
            "it has NaN or infinite pixels, which integers cannot hold; keep its depth"
        )
    if np.mean((sample < -0.25 * top) | (sample > 1.5 * top)) > 0.05:
        raise ImageFileError(
            f"its values span {pixels.min():g} to {pixels.max():g}, and the new depth holds "
            f"only 0 to {top}; keep its format and depth"
        )


def store_result(page: Page, pixels: np.ndarray, scale: int = 1) -> None:
    """Replace the pixels of a prepared page, and bring them to the depth of the result.

    Args:
        page: A main page of what `prepare_result` returned.
        pixels: (H, W, C) samples in the type and units of `page.pixels`, which may be changed in
            place. If they are too few, the same margin was cut from opposite sides.
        scale: How many times finer their grid is than that of the page.
    """
    destination: _Destination = page.destination
    void, old = page.void(), page.pixels
    if pixels.shape != old.shape:
        if dpi := page.metadata.dpi:
            page.metadata = replace(page.metadata, dpi=(scale * dpi[0], scale * dpi[1]))
        if exif := page.metadata.exif:
            size = pixels.shape[1::-1] if page.metadata.orientation > 4 else pixels.shape[:2]
            page.metadata = replace(page.metadata, exif=resized_exif(exif, size[0], size[1], scale))
        height, width = pixels.shape[0] // scale, pixels.shape[1] // scale
        top, left = (old.shape[0] - height) // 2, (old.shape[1] - width) // 2
        page.resizing = Resizing(scale, top, left)
        if destination.has_auxiliary_pages:
            destination.note(
                "its masks and reduced pages would not fit the result, and are dropped"
            )

        def resize(array: np.ndarray) -> np.ndarray:
            return array[top : top + height, left : left + width].repeat(scale, 0).repeat(scale, 1)

        page.alpha = None if page.alpha is None else resize(page.alpha)
        page.missing = None if page.missing is None else resize(page.missing)
        if void is not None:
            void, old = resize(void), resize(old)
    if void is not None:
        np.copyto(pixels, old, where=void)
    if destination.dtype.kind == "u" and pixels.dtype.kind != "u":
        top, half_level = white(pixels.dtype), 0.5 * white(pixels.dtype) / white(destination.dtype)
        if pixels.min() < -half_level or pixels.max() > top + half_level:
            destination.note("values outside black to white are cut; --depth float keeps them")
    page.pixels = _in_stored_units(page, pixels, destination)
    page.alpha = None if page.alpha is None else rescale(page.alpha, destination.dtype)
    if page.no_data is not None:
        move_off_no_data(page.pixels, page.no_data, page.missing)
    if page.stored_range:
        low, high = page.stored_range
        if ((page.pixels < low) | (page.pixels > high)).any():
            page.stored_range = None
            destination.note("the result outgrows its scaled integers, and is stored as floats")


def keep_pages(decoded: DecodedFile, pages: list[Page]) -> None:
    """Cut a file of several frames down to the pages of one, without what describes the stack."""
    if decoded.format == "fits":
        decoded.native = format_module("fits").units_of(pages[0], decoded)
    elif decoded.format == "tiff":
        for page in pages:
            page.native = None
        if decoded.extras:
            decoded.note(f"the result lacks the stack's {', '.join(decoded.extras)}")
    decoded.pages = pages


def back_to_counts(decoded: DecodedFile, dtype: str) -> None:
    """Give results that were stored as floats the numbers of their source, which had this type.

    They get that type too, unless it would cut their peaks or round their light away.
    """
    top, rounded_away, total, peak = white(dtype), 0.0, 0.0, 0.0
    for page in decoded.main_pages:
        counts = page.pixels * np.float32(top)
        levels = np.rint(counts)
        # What was copied must come back exactly, despite the rounding of the two products.
        page.pixels = np.where(np.abs(counts - levels) <= 2e-7 * np.abs(levels), levels, counts)
        rounded_away += float((counts - levels).sum(dtype=np.float64))
        total, peak = total + float(counts.sum(dtype=np.float64)), max(peak, float(levels.max()))
    if peak > top or abs(rounded_away) > _MOST_ROUNDED * abs(total):
        cause = "outgrow" if peak > top else "are too faint for"
        decoded.note(f"the restored values {cause} {dtype}, and are stored as floats")
        return
    for page in decoded.main_pages:
        page.pixels = rescale(page.pixels, dtype, top)


def _in_stored_units(page: Page, pixels: np.ndarray, destination: _Destination) -> np.ndarray:
    dtype = destination.dtype
    if destination.apply_srgb:
        from ppd_torch.datasets.formats.raw import srgb_profile

        page.metadata = replace(page.metadata, icc=page.metadata.icc and srgb_profile())
        curve = srgb_from_linear(np.linspace(0, 1, 2**16))
        return rescale(curve, dtype)[rescale(pixels, np.uint16)]
    if not page.keeps_counts or page.file_units == 1:
        return rescale(pixels, dtype)
    counts = rescale(pixels, dtype, white(dtype) / page.file_units)
    if page.missing is not None:
        counts[page.missing] = page.no_data  # Scaling there and back may have rounded it.
    return counts
