"""Image files to and from tensors."""

import os
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ppd_torch.datasets._convert import change_depth, change_format, stored_dtype, to_gray, to_rgb
from ppd_torch.datasets._files import atomic_file, decode, encode
from ppd_torch.datasets._pages import DecodedFile, Page, rescale
from ppd_torch.datasets.formats.registry import (
    DEPTHS,
    FORMATS,
    ImageFileError,
    Limits,
    format_of_name,
)


def check_mode(mode: str | None) -> None:
    if mode not in (None, "gray", "rgb"):
        raise ValueError(f"mode must be None, 'gray' or 'rgb', not {mode!r}")


def read_image(
    path: str | os.PathLike[str],
    mode: str | None = None,
    *,
    page: int = 0,
    max_megapixels: float = Limits.megapixels,
    max_pages: int = Limits.pages,
) -> Tensor:
    """Read a PNG, JPEG, TIFF, WebP, BMP or PNM file as it is displayed.

    The EXIF orientation is applied, and palettes, CMYK and Lab become RGB. Colour profiles are
    not applied. Integers are divided by their largest possible value; floats are kept.

    Args:
        path: The file, whose content decides the format.
        mode: "gray" for one channel, "rgb" for three, or None for those of the file, alpha last.
        page: Which page or frame to return.
        max_megapixels: Refuse a file whose pages hold more, before decoding it.
        max_pages: Refuse a file with more pages, before decoding it.

    Returns:
        A (C, H, W) tensor: float32, or float64 if the file is.

    Example:
        >>> write_image("grey.png", torch.full((1, 4, 6), 0.5))
        >>> read_image("grey.png", "rgb").shape
        torch.Size([3, 4, 6])
    """
    check_mode(mode)
    try:
        with Path(path).open("rb") as file:
            pages = decode(file, Limits(max_megapixels, max_pages)).main_pages
    except ImageFileError as error:
        raise ImageFileError(f"cannot read {path}: {error}") from error.__cause__
    if not -len(pages) <= page < len(pages):
        raise IndexError(f"{path} has pages 0 to {len(pages) - 1}, and no page {page}")
    chosen = pages[page]
    if mode == "gray":
        samples = to_gray(chosen)
    elif mode == "rgb":
        samples = to_rgb(chosen).pixels[..., :3]
    else:
        samples = (to_rgb(chosen) if chosen.model in ("cmyk", "lab") else chosen).with_alpha()
    dtype = np.float64 if chosen.pixels.dtype == np.float64 else np.float32
    return torch.from_numpy(rescale(np.moveaxis(samples, 2, 0).copy(), dtype))


def write_image(
    path: str | os.PathLike[str], image: Tensor, depth: int | str | None = None
) -> None:
    """Write a tensor in the format that the suffix of `path` names, whole or not at all.

    Args:
        path: The file, which is replaced if it exists. Its folder is made if need be.
        image: (C, H, W) or (H, W), on any device. Floats have white at 1, and integers at their
            largest value. The channels are grey, grey and alpha, RGB or RGBA; TIFF takes more.
        depth: 8, 16 or "float". Integer depths round and saturate. By default integers keep their
            depth where the format has it, and floats are kept in TIFF and PFM and are 8-bit
            elsewhere.

    Example:
        >>> write_image("noise.png", torch.rand(3, 32, 32), depth=16)
    """
    path = Path(path)
    name = format_of_name(path)
    if name is None:
        suffixes = ", ".join(kind.suffixes[0] for kind in FORMATS.values())
        raise ValueError(f"cannot tell a format from the name {path}; end it in one of {suffixes}")
    if depth is not None and str(depth) not in DEPTHS:
        raise ValueError(f"depth must be 8, 16 or 'float', not {depth!r}")
    samples = _samples(image)
    if depth is None and path.suffix.lower() == ".pfm":
        depth = "float"
    elif depth is None and samples.dtype.kind == "f" and name != "tiff":
        depth = 8
    elif depth is None and samples.dtype.kind == "i" and name != "tiff":
        raise TypeError(f"the white level of {image.dtype} is unclear; pass floats or uint8")
    try:
        picture = change_format(DecodedFile("", [Page.from_stored(samples)]), name)
        (page,) = picture.pages
        dtype = stored_dtype(picture, page, None if depth is None else str(depth))
        if dtype.kind != "f" and not np.isfinite(samples).all():
            raise ImageFileError("the image has NaN or infinite pixels; replace them first")
        change_depth(page, dtype)
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_file(path) as file:
            encode(file, picture)
    except ImageFileError as error:
        raise ImageFileError(f"cannot write {path}: {error}") from None


def _samples(image: Tensor) -> np.ndarray:
    if not isinstance(image, Tensor) or image.is_complex():
        found = image.dtype if isinstance(image, Tensor) else type(image).__name__
        raise TypeError(f"image must be a real tensor, not {found}")
    if image.ndim not in (2, 3) or not image.numel():
        raise ValueError(f"image must have shape (C, H, W) or (H, W), not {tuple(image.shape)}")
    image = image.detach().cpu()
    if image.dtype == torch.bool:
        image = image.to(torch.uint8) * 255
    elif image.dtype == torch.bfloat16:
        image = image.float()
    return (image if image.ndim == 2 else image.permute(1, 2, 0)).numpy()
