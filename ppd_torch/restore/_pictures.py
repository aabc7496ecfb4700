"""Tensors, arrays and PIL images as one kind of batch, and back."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ppd_torch.core.precision import widest_dtype

_KINDS = "a tensor (HW, CHW or BCHW), a NumPy array (HW or HWC) or a PIL image"
_THROUGH_RGB = ("HSV", "YCbCr")


class Batch(NamedTuple):
    pixels: Tensor  # (B, C, H, W), in the caller's dtype and, where possible, its memory
    rebuild: Callable[[Tensor], Any]  # makes the caller's kind of picture from such pixels


def as_batch(image: Any) -> Batch:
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
    return Batch(pixels, lambda restored: restored.view(image.shape))


def _check_shape(shape: tuple[int, ...], ranks: tuple[int, ...]) -> None:
    if len(shape) not in ranks or 0 in shape:
        raise ValueError(f"the image must be {_KINDS} with no empty axis, but has shape {shape}")


def _from_array(image: np.ndarray) -> Batch:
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
        return (
            restored[0]
            .permute(1, 2, 0)
            .numpy()
            .reshape(image.shape)
            .astype(image.dtype, copy=False)
        )

    return Batch(torch.from_numpy(native).permute(2, 0, 1)[None], rebuild)


def _from_pil(image: Image.Image) -> Batch:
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

    return Batch(pixels, rebuild)


def as_floats(pixels: Tensor) -> Tensor:
    """Integers scaled to [0, 1] and floats as they are, in single precision or better."""
    wide = pixels.element_size() >= (8 if pixels.is_floating_point() else 4)
    dtype = widest_dtype(pixels.device) if wide else torch.float32
    floats = pixels.to(dtype, memory_format=torch.contiguous_format)
    if pixels.is_floating_point() or pixels.dtype == torch.bool:
        return floats
    return floats.div_(float(torch.iinfo(pixels.dtype).max))


def store(floats: Tensor, out: Tensor) -> None:
    """The inverse of `as_floats`, which saturates, and uses `floats` as scratch."""
    if out.dtype == torch.bool:
        out.copy_(floats >= 0.5)
    elif out.is_floating_point():
        largest = torch.finfo(out.dtype).max
        out.copy_(floats if out.dtype == floats.dtype else floats.clamp_(-largest, largest))
    else:
        limits = torch.iinfo(out.dtype)
        # The largest wide integer rounds up as a float, and would wrap.
        top = float(np.floor(limits.max * (1 - torch.finfo(floats.dtype).eps) + 0.5))
        out.copy_(floats.mul_(float(limits.max)).round_().clamp_(float(limits.min), top))
