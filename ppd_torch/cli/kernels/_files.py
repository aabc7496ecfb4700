"""The kernel of --psf, from an image, a stack, a .npy file or text."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO, Literal

import numpy as np

from ppd_torch.cli._combinations import KERNEL_SIDE
from ppd_torch.cli._console import blaming
from ppd_torch.cli.kernels._text import parse_kernel
from ppd_torch.cli.pipeline._items import Traits, VoxelSize
from ppd_torch.datasets import (
    Limits,
    Page,
    decode,
    format_of_content,
    format_of_name,
    rescale,
    to_rgb,
    volumes,
)

_MOST_TAPS = 64 * KERNEL_SIDE**2
_MOST_CHANNELS = 4  # In a .npy file, a longer axis is taken to be one of space.


@dataclass(frozen=True)
class KernelFile:
    """The float64 taps of a file, in one of three layouts.

    A "plane" is (h, w), or (C, h, w) with a kernel for each channel. A "volume" is (C, d, h, w).
    A "grid" is (rows, columns, [C,] h, w), for a blur that varies over the image.

    Attributes:
        is_cube: Whether it is a FITS cube, whose planes are bands if those of the image are.
        is_bottom_up: Whether its first row is the lowest, if the file says.
    """

    taps: np.ndarray
    layout: Literal["plane", "volume", "grid"] = "plane"
    voxel_size: VoxelSize = Traits.voxel_size
    is_cube: bool = False
    is_bottom_up: bool | None = None


def read_kernel(path: Path, warn: Callable[[str], None]) -> KernelFile:
    """Read a kernel and scale it to sum 1. `warn` is told if the file may mean something else."""
    with blaming("--psf", path), path.open("rb") as file:
        start = file.peek(4096)
        if start.startswith(np.lib.format.MAGIC_PREFIX):
            found = _from_array(file, lambda text: warn(f"--psf {path}: {text}"))
        elif format_of_name(path) or _is_image(start):
            found = _from_image(file)
        else:
            if len(text := file.read(_MOST_TAPS + 1)) > _MOST_TAPS:
                raise _too_large()
            found = KernelFile(parse_kernel(text, lambda text: warn(f"--psf {path}: {text}")))
        return replace(found, taps=_normalised(found))


def _is_image(start: bytes) -> bool:
    """Text may start as a BMP or PNM file does, but it has no zero bytes. FITS has none either."""
    name = format_of_content(start)
    return name == "fits" or (name is not None and b"\0" in start)


def _normalised(found: KernelFile) -> np.ndarray:
    taps = found.taps
    if max(taps.shape) > KERNEL_SIDE:
        raise _too_large()
    if not np.isfinite(taps).all():
        raise ValueError("it holds NaN or infinite values; replace them")
    if taps.ndim == 3 and (taps == taps[0]).all():
        taps = taps[0]
    axes = (-3, -2, -1) if found.layout == "volume" else (-2, -1)
    total = taps.sum(axes, keepdims=True)
    if (total <= 1e-9 * np.abs(taps).sum()).any():
        raise ValueError("it sums to zero or less; a blur is positive, or bright on black")
    return taps / total


def _too_large() -> ValueError:
    return ValueError(
        f"it exceeds the limit of {KERNEL_SIDE} pixels a side, or {_MOST_TAPS:,} in all; crop it"
    )


def _from_array(file: BinaryIO, warn: Callable[[str], None]) -> KernelFile:
    """The header is checked before the data is loaded, since it may claim any size."""
    npy = np.lib.format
    is_first_version = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    stored, _, dtype = read_header(file)
    if dtype.kind not in "buif" or 0 in stored:
        raise ValueError(f"it holds {dtype} of shape {stored}; save an array of real numbers")
    if max(stored, default=0) > KERNEL_SIDE or math.prod(stored) > _MOST_TAPS:
        raise _too_large()
    file.seek(0)
    taps = np.load(file).astype(np.float64)
    while taps.ndim > 2 and 1 in (taps.shape[0], taps.shape[-1]):
        taps = taps[0] if taps.shape[0] == 1 else taps[..., 0]
    if taps.ndim < 2:
        raise ValueError(
            f"it is ambiguous: shape {stored} may be a row or a column; save it with two axes"
        )
    if taps.ndim == 2:
        return KernelFile(taps)

    is_first, is_last = (taps.shape[axis] <= _MOST_CHANNELS for axis in (0, -1))
    if taps.ndim == 3 and is_first != is_last:
        if len(stored) == 4 and is_first:
            warn(
                f"shape {stored} was read as a kernel for each channel; for a blur that varies "
                "from left to right, save two equal rows of kernels"
            )
        return KernelFile(taps if is_first else np.moveaxis(taps, 2, 0))
    if len(stored) in (4, 5) and stored[-1] > 1:
        return KernelFile(taps.reshape(stored), "grid")
    if taps.ndim == 3 and not is_first:
        return KernelFile(taps[None], "volume")
    raise ValueError(
        f"it is ambiguous: shape {stored} has no clear axis of channels; save (h, w), (C, h, w) "
        f"with up to {_MOST_CHANNELS} channels, (d, h, w) or (rows, columns, [C,] h, w)"
    )


def _from_image(file: BinaryIO) -> KernelFile:
    decoded = decode(file, Limits())
    stacks = volumes(decoded)
    for page in decoded.main_pages if stacks[0].pages[1:] else ():
        # A stack this wide is a field of beads, of which the middle has enough.
        top, left = (max(side - KERNEL_SIDE, 0) // 2 for side in page.pixels.shape[:2])
        page.pixels = page.pixels[top:, left:][:KERNEL_SIDE, :KERNEL_SIDE]
    if sum(page.pixels.size for page in decoded.main_pages) > 2 * _MOST_TAPS:
        raise _too_large()
    if len(stacks) != stacks[0].channels:
        raise ValueError(
            f"it is ambiguous: it holds {len(stacks)} images that are neither the planes nor the "
            "channels of one; save the kernel alone"
        )
    channels = [np.stack([_planes(page) for page in stack.pages], axis=1) for stack in stacks]
    taps = np.concatenate(channels)
    voxel_size, is_bottom_up = stacks[0].voxel_size, decoded.pages[0].is_bottom_up
    if taps.shape[1] > 1:
        taps = taps[:1] if (taps == taps[:1]).all() else taps
        return KernelFile(taps, "volume", voxel_size, decoded.format == "fits", is_bottom_up)
    _check_bright_on_black(taps[:, 0])
    return KernelFile(taps[:, 0], "plane", voxel_size, is_bottom_up=is_bottom_up)


def _planes(page: Page) -> np.ndarray:
    """The light in each channel of a page, as (C, h, w)."""
    page = to_rgb(page) if page.model in ("cmyk", "lab") else page
    taps = np.moveaxis(rescale(page.pixels, np.float64), 2, 0)
    return taps if page.alpha is None else taps * rescale(page.alpha, np.float64)


def _check_bright_on_black(taps: np.ndarray) -> None:
    rim = np.concatenate([taps[:, [0, -1]].ravel(), taps[:, :, [0, -1]].ravel()])
    on_white = np.median(rim) > 0.9 * taps.max() and np.median(taps) > 0.5 * taps.max()
    if min(taps.shape[1:]) > 4 and on_white and taps.min() < 0.5 * taps.max():
        raise ValueError("it is ambiguous: it looks dark on white; invert it to bright on black")
