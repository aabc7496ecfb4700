"""Fit a decoded file to another format. What is lost gets a note, and a grave loss is refused."""

from dataclasses import replace

from ppd_torch.datasets._colour import to_gray, to_rgb
from ppd_torch.datasets._exif import parse_exif
from ppd_torch.datasets._limits import ImageFileError
from ppd_torch.datasets._metadata import SRGB_CICP, Metadata, exif_resolution
from ppd_torch.datasets._pages import MODEL_CHANNELS, DecodedFile, Page
from ppd_torch.datasets._samples import rescale, white
from ppd_torch.datasets.formats.registry import FORMATS, Format

_MICROSCOPY = "microscopy metadata"
_METADATA_TITLES = {
    "icc": "colour profile",
    "cicp": "colour space",
    "exif": "EXIF",
    "xmp": "XMP",
    "iptc": "IPTC",
    "dpi": "resolution",
}


def change_format(decoded: DecodedFile, name: str) -> DecodedFile:
    """Return the file as the format `name` holds it: upright, and still at its own depth."""
    kind = FORMATS[name]
    if name == decoded.format and not kind.has_series:
        return decoded
    result = replace(decoded, format=name, pages=[], native=None, extras=[])
    lost = list(decoded.extras)
    if decoded.format and FORMATS[decoded.format].has_series:
        result.is_ome = name == "tiff"
        lost += [] if name in ("tiff", "zarr") else [_MICROSCOPY]
    elif name == "zarr":  # It keeps the voxel size, the channels and the optics.
        lost = [extra for extra in lost if extra != _MICROSCOPY]
    # The further views of a JPEG are among its extras, lest a stereo pair become an animation.
    for source in decoded.main_pages[: 1 if decoded.format == "jpeg" else None]:
        page = _fit_page(replace(source, metadata=source.metadata.upright(), native=None), kind)
        if source.metadata.icc and not page.metadata.icc and source.model == "gray":
            lost.append(_METADATA_TITLES["icc"])
        page.metadata = _fit_metadata(page.metadata, kind, lost)
        if page.no_data is not None and not kind.any_dtype:
            lost.append("no-data value")
            page.no_data = None
        page.keeps_counts &= kind.any_dtype
        page.stored_range = None
        result.pages.append(page)
    layouts = {(p.pixels.shape, p.pixels.dtype, p.alpha is None) for p in result.pages}
    if len(result.pages) > 1 and (not kind.pages or (len(layouts) > 1 and not kind.mixed_pages)):
        raise ImageFileError(f"{kind.title} cannot hold its {len(result.pages)} pages; choose TIFF")
    if lost:
        result.note(f"the {kind.title} result lacks its {', '.join(dict.fromkeys(lost))}")
    return result


def _fit_page(page: Page, kind: Format) -> Page:
    if page.model not in kind.models:
        page = to_rgb(page, use_profile=True)
    if not kind.alpha:
        _drop_alpha(page, kind.title)
    channels = page.pixels.shape[2]
    if channels != MODEL_CHANNELS[page.model] and not kind.extra_channels:
        raise ImageFileError(f"{kind.title} cannot hold {channels} channels; choose TIFF")
    return page


def _drop_alpha(page: Page, title: str) -> None:
    if page.alpha is not None and page.alpha.min() < white(page.alpha.dtype):
        raise ImageFileError(f"{title} cannot hold transparency; choose PNG or TIFF")
    page.alpha = None


def _fit_metadata(metadata: Metadata, kind: Format, lost: list[str]) -> Metadata:
    """Remove what the format has no place for, and append the names of those things to `lost`."""
    for field, title in _METADATA_TITLES.items():
        value = getattr(metadata, field)
        too_long = field != "icc" and isinstance(value, bytes) and len(value) > kind.longest_block
        if value is None or (field in kind.metadata and not too_long):
            continue
        if field == "cicp" and (value == SRGB_CICP or metadata.icc):
            continue  # The profile says as much, and a file that says nothing is taken for sRGB.
        if field == "dpi" and exif_resolution(parse_exif(metadata.exif)):
            continue
        lost.append(f"{title} (too long)" if too_long else title)
        metadata = replace(metadata, **{field: None})  # type: ignore[arg-type]
    return metadata


def fit_netpbm_suffix(decoded: DecodedFile, suffix: str) -> None:
    """Make the pages what a suffix of the Netpbm family promises. Any may be called .pnm."""
    if suffix not in (".pbm", ".pgm", ".ppm"):
        return
    for index, page in enumerate(decoded.pages):
        _drop_alpha(page, suffix[1:].upper())
        if page.model == "cmyk":
            page = to_rgb(page)
        if page.pixels.shape[2] != MODEL_CHANNELS[page.model]:
            raise ImageFileError(f"{suffix} cannot hold its further channels; choose .pam or TIFF")
        if page.model == "rgb" and suffix != ".ppm":
            decoded.note(f"{suffix} holds no colour, so the result is grey")
            page = replace(page, pixels=rescale(to_gray(page), page.pixels.dtype), model="gray")
        decoded.pages[index] = page
