"""Tensors, arrays and PIL images as one kind of batch, and back."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

_KINDS = "a tensor (HW, CHW or BCHW), a NumPy array (HW or HWC) or a PIL image"
_THROUGH_RGB = ("HSV", "YCbCr")


class ImageBatch(NamedTuple):
    pixels: Tensor  # (B, C, ...), in the caller's dtype and, where possible, its memory
    rebuild: Callable[[Tensor], Any]  # makes the caller's kind of image from such pixels


def as_batch(image: Any, ndim: int = 2) -> ImageBatch:
    """View any kind of image that `deblur` takes as (B, C, ...), with `ndim` spatial axes."""
    if ndim == 3:
        return _as_volumes(image)
    if isinstance(image, Image.Image):
        return _from_pil(image)
    if isinstance(image, np.ndarray):
        return _from_array(image)
    if not isinstance(image, Tensor):
        raise TypeError(f"the image must be {_KINDS}, not {type(image).__name__}")
    if image.is_complex():
        raise TypeError(f"the image must hold real numbers, not {image.dtype}")
    _check_shape(tuple(image.shape), (2, 3, 4))
    pixels = image.detach()[(None,) * (4 - image.ndim)]
    return ImageBatch(pixels, lambda restored: restored[(0,) * (4 - image.ndim)])


def _check_shape(shape: tuple[int, ...], ranks: tuple[int, ...]) -> None:
    if len(shape) not in ranks or 0 in shape:
        raise ValueError(f"the image must be {_KINDS} with no empty axis, but has shape {shape}")


def _from_array(image: np.ndarray) -> ImageBatch:
    if image.dtype.kind not in "buif" or image.dtype.itemsize > 8:
        raise TypeError(f"the image must hold real numbers of at most 64 bits, not {image.dtype}")
    if np.ma.is_masked(image):
        raise TypeError("give a masked array as its data and a mask: a.data, mask=~a.mask")
    _check_shape(image.shape, (2, 3))
    if image.ndim == 3 and image.shape[0] <= 4 and image.shape[2] > 4 and image.shape[1] > 16:
        raise ValueError(
            f"a NumPy image has its channels last, but the shape {image.shape} seems to have them "
            "first; move them with numpy.moveaxis(image, 0, -1), or pass a tensor, which is CHW"
        )
    native = np.require(np.atleast_3d(image), image.dtype.newbyteorder("="), ["C", "W", "E"])
    if min(native.strides) < 0:  # NumPy calls a reversed axis of length one contiguous.
        native = native.copy()

    def rebuild(restored: Tensor) -> np.ndarray:
        array = restored[0].permute(1, 2, 0).numpy()
        return (array if image.ndim == 3 else array[..., 0]).astype(image.dtype, copy=False)

    return ImageBatch(torch.from_numpy(native).permute(2, 0, 1)[None], rebuild)


def _from_pil(image: Image.Image) -> ImageBatch:
    """Alpha passes through. A palette cannot hold new colours, so it becomes RGB or RGBA."""
    if image.mode in ("P", "PA"):
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    direct = image.convert("RGB") if image.mode in _THROUGH_RGB else image
    bands = direct.split() if len(direct.getbands()) > 1 else (direct,)
    count = len(bands) - (direct.mode != "LAB" and direct.getbands()[-1] in ("A", "a", "X"))
    dtype = np.asarray(bands[0].crop((0, 0, 1, 1))).dtype
    planes = np.stack([np.asarray(band) for band in bands[:count]], -1)
    pixels, as_array = _from_array(
        planes > 0 if dtype.kind == "b" else planes.astype(dtype, copy=False)
    )

    def rebuild(restored: Tensor) -> Image.Image:
        array = as_array(restored)
        colours = [Image.fromarray(array[..., index]) for index in range(count)]
        result = Image.merge(direct.mode, [*colours, *bands[count:]]) if bands[1:] else colours[0]
        result = result.convert(image.mode) if image.mode in _THROUGH_RGB else result
        result.info = dict(image.info)
        return result

    return ImageBatch(pixels, rebuild)


def _as_volumes(image: Any) -> ImageBatch:
    """Arrays and tensors alike have Z, Y and X as their last three axes."""
    if (
        not isinstance(image, Tensor | np.ndarray)
        or image.ndim not in (3, 4, 5)
        or 0 in image.shape
    ):
        found = f"shape {tuple(image.shape)}" if hasattr(image, "shape") else type(image).__name__
        raise ValueError(
            f"with ndim=3 the image must be a tensor or an array with the axes ZYX, CZYX or BCZYX, "
            f"none of them empty, not {found}"
        )
    # As a single plane, the values pass the same checks and conversions as any image.
    plane, rebuild = as_batch(image.reshape(-1, image.shape[-1]))
    pixels = plane.reshape(*[1] * (5 - image.ndim), *image.shape)
    return ImageBatch(
        pixels, lambda restored: rebuild(restored.view_as(plane)).reshape(image.shape)
    )
