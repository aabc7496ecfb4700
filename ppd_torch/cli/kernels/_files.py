"""The files that flags name: the kernel of --psf and the image of --mask."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ppd_torch.cli._arguments import KERNEL_SIDE
from ppd_torch.cli._console import UsageError, explain
from ppd_torch.cli.kernels._text import parse_kernel
from ppd_torch.datasets import (
    Limits,
    Page,
    decode,
    format_of_content,
    format_of_name,
    rescale,
    to_gray,
    to_rgb,
)

_LARGEST_FILE = 64 * KERNEL_SIDE**2


@contextmanager
def _blame(flag: str, path: Path) -> Iterator[None]:
    try:
        if not path.exists():
            raise ValueError("there is no such file")
        yield
    except (OSError, ValueError) as error:
        raise UsageError(f"{flag} {path}: {explain(error)}") from None


def read_mask(path: Path, limits: Limits) -> np.ndarray:
    """An (H, W) array that is true where the image is bright and opaque."""
    with _blame("--mask", path), path.open("rb") as file:
        page = decode(file, limits).main_pages[0]
        gray = to_gray(page)[..., 0]
        mask = gray > gray.max() / 2
        if page.alpha is not None:
            mask &= page.alpha > 0
        if not mask.any():
            raise ValueError("it is all black; paint the usable pixels white")
        return mask


def read_kernel(path: Path) -> np.ndarray:
    """The float64 kernel, (h, w) or one per channel (C, h, w), scaled to sum 1."""
    with _blame("--psf", path), path.open("rb") as file:
        data = file.read(_LARGEST_FILE + 1)
        if len(data) > _LARGEST_FILE:
            raise _too_large()
        if data.startswith(np.lib.format.MAGIC_PREFIX):
            kernel = _from_array(data)
        elif format_of_name(path) or (format_of_content(data) and b"\0" in data):
            limits = Limits(16 * KERNEL_SIDE**2 / 1e6, side=KERNEL_SIDE)
            kernel = _from_image(decode(io.BytesIO(data), limits).main_pages)
        else:
            kernel = parse_kernel(data)
        if max(kernel.shape) > KERNEL_SIDE:
            raise _too_large()
        if not np.isfinite(kernel).all():
            raise ValueError("it holds NaN or infinite values; replace them")
        if kernel.ndim == 3 and (kernel == kernel[0]).all():
            kernel = kernel[0]
        total = kernel.sum((-2, -1), keepdims=True)
        if (total <= 1e-9 * np.abs(kernel).sum()).any():
            raise ValueError("it sums to zero or less; a blur is positive, or bright on black")
        return kernel / total


def _too_large() -> ValueError:
    return ValueError(f"it exceeds the limit of {KERNEL_SIDE} pixels a side; crop it")


def _from_array(data: bytes) -> np.ndarray:
    file, npy = io.BytesIO(data), np.lib.format
    first_version = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0)(
        file
    )
    if dtype.kind not in "buif" or 0 in shape:
        raise ValueError(f"it holds {dtype} of shape {shape}; save an array of real numbers")
    while len(shape) > 2 and 1 in (shape[0], shape[-1]):
        shape = shape[1:] if shape[0] == 1 else shape[:-1]
    if len(shape) < 2:
        raise ValueError(
            f"it is ambiguous: shape {shape} may be a row or a column; save it with two axes"
        )
    if len(shape) > 3 or (len(shape) == 3 and (shape[0] <= 4) == (shape[2] <= 4)):
        raise ValueError(
            f"it is ambiguous: shape {shape} has no clear axis of channels; save one plane, "
            "or (C, h, w) with up to 4 channels and sides above 4"
        )
    if max(shape) > KERNEL_SIDE:
        raise _too_large()
    kernel = np.load(io.BytesIO(data)).reshape(shape).astype(np.float64)
    return np.moveaxis(kernel, 2, 0) if len(shape) == 3 and shape[2] <= 4 else kernel


def _from_image(pages: list[Page]) -> np.ndarray:
    if len(pages) > 1:
        raise ValueError(f"it is ambiguous: it has {len(pages)} pages; save the one in focus")
    page = to_rgb(pages[0]) if pages[0].model in ("cmyk", "lab") else pages[0]
    kernel = np.moveaxis(rescale(page.pixels, np.float64), 2, 0)
    if page.alpha is not None:
        kernel = kernel * rescale(page.alpha, np.float64)
    rim = np.concatenate([kernel[:, [0, -1]].ravel(), kernel[:, :, [0, -1]].ravel()])
    on_white = np.median(rim) > 0.9 * kernel.max() and np.median(kernel) > 0.5 * kernel.max()
    if min(kernel.shape[1:]) > 4 and on_white and kernel.min() < 0.5 * kernel.max():
        raise ValueError("it is ambiguous: it looks dark on white; invert it to bright on black")
    return kernel
