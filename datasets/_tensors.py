"""Image files to and from tensors."""

import os
import warnings
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ppd_torch.datasets._colour import to_gray, to_rgb
from ppd_torch.datasets._files import atomic_file, decode, encode
from ppd_torch.datasets._limits import ImageFileError, Limits
from ppd_torch.datasets._pages import DecodedFile, Page
from ppd_torch.datasets._results import prepare_result, store_result
from ppd_torch.datasets._samples import rescale
from ppd_torch.datasets._volumes import volumes
from ppd_torch.datasets.formats.registry import DEPTHS, FORMATS, WRITABLE, format_of_name


def check_mode(mode: str | None) -> None:
    if mode not in (None, "gray", "rgb"):
        raise ValueError(f"mode must be None, 'gray' or 'rgb', not {mode!r}")


def read_image(
    path: str | os.PathLike[str],
    mode: str | None = None,
    *,
    page: int = 0,
    volume: int | None = None,
    max_megapixels: float = Limits.megapixels,
    max_pages: int = Limits.pages,
) -> Tensor:
    """Read an image file as it is displayed.

    The formats are PNG, JPEG, TIFF, WebP, BMP, PNM, AVIF and JPEG XL, and with their extras HEIC,
    FITS, camera raw, ND2, CZI, LIF, DeltaVision and OME-Zarr.
    The orientation is applied, and palettes, CMYK and Lab become RGB. Colour
    profiles are not applied. Integers are divided by their largest possible value, and floats are
    kept. Scaled integers in FITS give their physical values. Raw files come in linear light.

    Args:
        path: The file, whose content decides the format.
        mode: "gray" for one channel, "rgb" for three, or None for those of the file, alpha last.
        page: Which page, frame or plane to return.
        volume: Which volume of a stack to return instead. There is one for each channel and time
            point, and the channel varies fastest.
        max_megapixels: Refuse a file whose pages hold more, before decoding it.
        max_pages: Refuse a file with more pages, before decoding it.

    Returns:
        A (C, H, W) tensor, or (C, Z, H, W) for a volume. It is float32, or float64 if the file is.
        Samples that FITS marks as BLANK are NaN.

    Examples:
        >>> import torch
        >>> from ppd_torch.datasets import read_image, write_image
        >>> write_image("grey.png", torch.full((1, 4, 6), 0.5))
        >>> read_image("grey.png", "rgb").shape
        torch.Size([3, 4, 6])
    """
    check_mode(mode)
    try:
        decoded = decode(Path(path), Limits(max_megapixels, max_pages))
    except ImageFileError as error:
        raise ImageFileError(f"cannot read {path}: {error}") from error.__cause__
    if volume is None:
        kind, index, groups = "page", page, [[each] for each in decoded.main_pages]
    elif page == 0:
        kind, index, groups = "volume", volume, [each.pages for each in volumes(decoded)]
    else:
        raise ValueError("give either page or volume, not both")
    if not -len(groups) <= index < len(groups):
        raise IndexError(f"{path} has {kind}s 0 to {len(groups) - 1}, and no {kind} {index}")
    planes = [_float_samples(each, mode, decoded.format == "fits") for each in groups[index]]
    return torch.from_numpy(planes[0] if volume is None else np.stack(planes, axis=1))


def _float_samples(page: Page, mode: str | None, missing_as_nan: bool) -> np.ndarray:
    if mode == "gray":
        samples = to_gray(page)
    elif mode == "rgb":
        samples = to_rgb(page).pixels[..., :3]
    else:
        samples = (to_rgb(page) if page.model in ("cmyk", "lab") else page).with_alpha()
    dtype = np.float64 if page.pixels.dtype == np.float64 else np.float32
    samples = rescale(np.moveaxis(samples, 2, 0).copy(), dtype)
    if missing_as_nan and page.missing is not None:
        samples[:, page.missing.any(2)] = np.nan
    return samples


def write_image(
    path: str | os.PathLike[str], image: Tensor, depth: int | str | None = None
) -> None:
    """Write a tensor in the format that the suffix of `path` names, whole or not at all.

    Only JPEG is compressed with loss. A warning says if the format holds less than was given.

    Args:
        path: The file, which is replaced if it exists. Its folder is made if need be.
        image: (C, H, W) or (H, W), on any device. Floats have white at 1, and integers at their
            largest value. The channels are grey, grey and alpha, RGB or RGBA. TIFF and FITS take
            more channels, and also a (C, Z, H, W) volume.
        depth: 8, 16 or "float". Integer depths round and saturate. By default integers keep their
            depth where the format has it, and floats are kept in TIFF, FITS and PFM and are 8-bit
            elsewhere.

    Examples:
        >>> import torch
        >>> from ppd_torch.datasets import write_image
        >>> write_image("noise.png", torch.rand(3, 32, 32), depth=16)
    """
    path = Path(path)
    name = format_of_name(path)
    if name is None or name not in WRITABLE:
        suffixes = ", ".join(FORMATS[each].suffixes[0] for each in WRITABLE)
        raise ValueError(f"cannot tell a format from the name {path}; end it in one of {suffixes}")
    if depth is not None and str(depth) not in DEPTHS:
        raise ValueError(f"depth must be 8, 16 or 'float', not {depth!r}")
    any_dtype = FORMATS[name].any_dtype
    planes = _planes(image, allow_volume=any_dtype)
    if depth is None and path.suffix.lower() == ".pfm":
        depth = "float"
    elif depth is None and planes.dtype.kind == "f" and not any_dtype:
        depth = 8
    elif depth is None and planes.dtype.kind == "i" and not any_dtype:
        raise TypeError(f"the white level of {image.dtype} is unclear; pass floats or uint8")
    try:
        if depth is not None:
            if depth != "float" and not np.isfinite(planes).all():
                raise ImageFileError("the image has NaN or infinite pixels; replace them first")
            planes = rescale(planes, DEPTHS[str(depth)])
        source = DecodedFile("", [Page.from_stored(plane) for plane in planes])
        decoded = prepare_result(source, path, name, None if depth is None else str(depth))
        for page in decoded.pages:
            store_result(page, page.pixels)
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_file(path) as file:
            encode(file, decoded)
    except ImageFileError as error:
        raise ImageFileError(f"cannot write {path}: {error}") from None
    for note in decoded.notes:
        warnings.warn(f"{path}: {note}", stacklevel=2)


def _planes(image: Tensor, allow_volume: bool) -> np.ndarray:
    """Check the tensor, and return it as a (Z, H, W, C) array."""
    if not isinstance(image, Tensor) or image.is_complex():
        found = image.dtype if isinstance(image, Tensor) else type(image).__name__
        raise TypeError(f"image must be a real tensor, not {found}")
    if not 2 <= image.ndim <= 3 + allow_volume or not image.numel():
        raise ValueError(
            "image must have shape (C, H, W) or (H, W), or (C, Z, H, W) for TIFF and FITS, "
            f"not {tuple(image.shape)}"
        )
    image = image.detach().cpu()
    if image.dtype == torch.bool:
        image = image.to(torch.uint8) * 255
    elif image.dtype == torch.bfloat16:
        image = image.float()
    if image.ndim < 4:
        image = image.reshape(-1, 1, *image.shape[-2:])
    return image.permute(1, 2, 3, 0).numpy()
