"""Fit a picture to another format or depth, or say why it does not fit."""

import io
from contextlib import suppress
from dataclasses import replace
from pathlib import PurePath

import numpy as np
from PIL import Image

from ppd_torch.datasets._pages import MODEL_CHANNELS, DecodedFile, Page, rescale, white
from ppd_torch.datasets.formats.registry import DEPTHS, FORMATS, ImageFileError, format_of_name

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)


def change_format(picture: DecodedFile, name: str) -> DecodedFile:
    """The picture as format `name` holds it, upright, but still at its own depth."""
    if name == picture.format:
        return picture
    kind = FORMATS[name]
    result = DecodedFile(name, [], picture.lossy, picture.plays, notes=picture.notes)
    for page in picture.main_pages:
        page = replace(page, metadata=page.metadata.upright(), native=None)
        if page.model not in kind.models:
            page = to_rgb(page, use_profile=True)
        if page.alpha is not None and not kind.alpha:
            if page.alpha.min() < white(page.alpha.dtype):
                raise ImageFileError(f"{name.upper()} cannot hold transparency; choose PNG or TIFF")
            page.alpha = None
        if name != "tiff" and page.pixels.shape[2] != MODEL_CHANNELS[page.model]:
            raise ImageFileError(
                f"{name.upper()} cannot hold {page.pixels.shape[2]} channels; choose TIFF"
            )
        if max(page.pixels.shape[:2]) > kind.longest_side:
            raise ImageFileError(
                f"{name.upper()} cannot hold a side above {kind.longest_side} pixels; choose TIFF"
            )
        if name == "pnm" and page.metadata.icc:
            result.note("PNM cannot hold its colour profile")
        result.pages.append(page)
    if len(result.pages) > 1:
        layouts = {(p.pixels.shape, p.pixels.dtype, p.alpha is None) for p in result.pages}
        if not kind.pages or (len(layouts) > 1 and name in ("png", "webp")):
            raise ImageFileError(
                f"{name.upper()} cannot hold its {len(result.pages)} pages; choose TIFF"
            )
    return result


def depth_of_name(path: PurePath, dtype: np.dtype) -> str | None:
    """The depth that a name imposes: of the PNM family, .pfm alone holds floats."""
    if path.suffix.lower() == ".pfm":
        return "float"
    return "16" if format_of_name(path) == "pnm" and dtype.kind == "f" else None


def stored_dtype(picture: DecodedFile, page: Page, depth: str | None) -> np.dtype:
    """The type to store a page in: `depth`, else its own, else the format's nearest."""
    own, depths = page.pixels.dtype, FORMATS[picture.format].depths
    if depth is not None:
        if depth not in depths:
            raise ImageFileError(
                f"{picture.format.upper()} cannot hold depth {depth}; choose TIFF as the format"
            )
        return np.dtype(DEPTHS[depth])
    offered = [np.dtype(DEPTHS[name]) for name in depths]
    if picture.format == "tiff" or picture.native is not None or own in offered:
        return own
    return offered[-1]


def change_depth(page: Page, dtype: np.dtype) -> None:
    if page.no_data is not None and dtype != page.pixels.dtype:
        raise ImageFileError("another depth would lose its no-data value; keep its depth")
    page.pixels = rescale(page.pixels, dtype)
    if page.alpha is not None:
        page.alpha = rescale(page.alpha, dtype)


def to_rgb(page: Page, use_profile: bool = False) -> Page:
    """The page in RGB. Its profile goes, as it describes another colour model."""
    pixels = page.pixels[..., : MODEL_CHANNELS[page.model]]
    if page.model == "rgb":
        return replace(page, pixels=pixels)
    managed = None
    if page.model == "lab" or (page.model == "cmyk" and use_profile and page.metadata.icc):
        managed = _through_profile(pixels, page.model, page.metadata.icc)
    if managed is not None:
        rgb = rescale(managed, pixels.dtype)
    elif page.model == "cmyk":
        paper = 1 - rescale(pixels, np.float32)
        rgb = rescale(paper[..., :3] * paper[..., 3:], pixels.dtype)
    else:
        rgb = pixels[..., :1].repeat(3, axis=2)
    rgb = np.dstack([rgb, page.pixels[..., pixels.shape[2] :]])
    return replace(page, pixels=rgb, model="rgb", metadata=replace(page.metadata, icc=None))


def to_gray(page: Page) -> np.ndarray:
    """The (H, W, 1) luma of the page, as floats."""
    if page.model == "gray":
        return rescale(page.pixels[..., :1], np.float32)
    return np.einsum("...c,c", rescale(to_rgb(page).pixels[..., :3], np.float32), _LUMA)[..., None]


def _through_profile(pixels: np.ndarray, model: str, icc: bytes | None) -> np.ndarray | None:
    from PIL import ImageCms

    bands = [Image.fromarray(band) for band in np.moveaxis(rescale(pixels, np.uint8), 2, 0)]
    image = Image.merge(model.upper(), bands)
    if model == "lab":
        return np.asarray(image.convert("RGB"))
    with suppress(ImageCms.PyCMSError):
        srgb = ImageCms.createProfile("sRGB")
        source = io.BytesIO(icc or b"")
        return np.asarray(ImageCms.profileToProfile(image, source, srgb, outputMode="RGB"))
    return None
