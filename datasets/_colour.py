"""Convert pages between colour models."""

import io
from contextlib import suppress
from dataclasses import replace

import numpy as np
from PIL import Image

from ppd_torch.datasets._pages import MODEL_CHANNELS, Page
from ppd_torch.datasets._samples import rescale

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)


def to_rgb(page: Page, use_profile: bool = False) -> Page:
    """Return the page in RGB. A profile for another colour model is dropped."""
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
    """Return the (H, W, 1) luma of the page, as floats."""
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
