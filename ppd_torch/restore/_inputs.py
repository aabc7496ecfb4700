"""Tensors, arrays and PIL images as one kind of batch, and back."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ppd_torch.core.checks import check_broadcast, check_ndim
from ppd_torch.core.notes import Note

# What an image may be, by its number of spatial axes.
_KINDS = {
    2: "a tensor (HW, CHW or BCHW), a NumPy array (HW or HWC) or a PIL image",
    3: "a tensor or an array with the axes ZYX, CZYX or BCZYX (as ndim=3)",
}
_THROUGH_RGB = ("HSV", "YCbCr")


class ImageBatch(NamedTuple):
    pixels: Tensor  # (B, C, ...), in the caller's dtype and, where possible, its memory
    rebuild: Callable[[Tensor], Any]  # makes the caller's kind of image from such pixels


def as_batch(image: Any, ndim: int = 2) -> ImageBatch:
    """View any kind of image that `deblur` takes as (B, C, ...), with `ndim` spatial axes."""
    kinds = _KINDS[check_ndim(ndim)]
    if isinstance(image, Image.Image) and ndim == 2:
        return _from_pil(image)
    if not (hasattr(image, "shape") and hasattr(image, "__array__")):
        raise TypeError(f"the image must be {kinds}, not {type(image).__name__}")
    # An array of images has no axis for a batch, as its channels come last.
    is_tensor, shape = isinstance(image, Tensor), tuple(image.shape)
    if not ndim <= len(shape) <= ndim + 1 + (is_tensor or ndim == 3) or 0 in shape:
        raise ValueError(f"the image must be {kinds} with no empty axis, but has shape {shape}")
    return _from_tensor(image, ndim) if is_tensor else _from_array(np.asanyarray(image), ndim)


def layout_notes(image: Any, ndim: int) -> Iterator[Note]:
    """A warning for a tensor that seems to be laid out as an array."""
    if isinstance(image, Tensor) and ndim == 2 and _has_channels_first(image.shape[-3:][::-1]):
        yield Note(
            f"A tensor has its channels first, but the shape {tuple(image.shape)} seems to have "
            "them last, so the result is likely wrong; pass image.movedim(-1, -3).",
            is_warning=True,
        )


def _has_channels_first(shape: tuple[int, ...]) -> bool:
    return len(shape) == 3 and shape[0] <= 4 and shape[1] > 16 and shape[2] > 4


def _from_tensor(image: Tensor, ndim: int) -> ImageBatch:
    if image.is_complex():
        raise TypeError(f"the image must hold real numbers, not {image.dtype}")
    added = 2 + ndim - image.ndim
    return ImageBatch(image.detach()[(None,) * added], lambda restored: restored[(0,) * added])


def _from_array(image: np.ndarray, ndim: int = 2) -> ImageBatch:
    if image.dtype.kind not in "buif" or image.dtype.itemsize > 8:
        raise TypeError(f"the image must hold real numbers of at most 64 bits, not {image.dtype}")
    if np.ma.is_masked(image):
        raise TypeError("give a masked array as its data and a mask: a.data, mask=~a.mask")
    if ndim == 2 and _has_channels_first(image.shape):
        raise ValueError(
            f"a NumPy image has its channels last, but the shape {image.shape} seems to have them "
            "first; move them with numpy.moveaxis(image, 0, -1), or pass a tensor, which is CHW"
        )
    native = np.require(image, image.dtype.newbyteorder("="), ["C", "W", "E"])
    # NumPy calls a reversed axis of length one contiguous, but torch refuses its stride.
    tensor = torch.from_numpy(native.ravel().reshape(image.shape))
    channels = -1 if ndim == 2 and image.ndim == 3 else 0
    pixels, as_tensor = _from_tensor(tensor.movedim(channels, 0), ndim)

    def rebuild(restored: Tensor) -> np.ndarray:
        return as_tensor(restored).movedim(0, channels).numpy().astype(image.dtype, copy=False)

    return ImageBatch(pixels, rebuild)


def _from_pil(image: Image.Image) -> ImageBatch:
    """Alpha passes through. A palette cannot hold new colours, so it becomes RGB or RGBA."""
    if image.mode in ("P", "PA"):
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    direct = image.convert("RGB") if image.mode in _THROUGH_RGB else image
    bands = direct.split()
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
        result = result.convert(image.mode)
        result.info = dict(image.info)
        return result

    return ImageBatch(pixels, rebuild)


def usable_pixels(mask: Any, pixels: Tensor) -> Tensor | None:
    """The mask as (B, 1, ...) booleans. A pixel counts only if all its channels do."""
    if mask is None:
        return None
    # A plane serves every plane of a volume.
    ndim = min(pixels.ndim - 2, max(len(getattr(mask, "shape", ())), 2))
    usable = as_batch(mask, ndim).pixels
    usable = usable[(None,) * (pixels.ndim - usable.ndim)]
    check_broadcast(
        usable.shape,
        pixels.shape,
        f"a mask of shape {tuple(usable.shape)} does not fit images of shape "
        f"{tuple(pixels.shape)}; give (H, W), or the shape of the image",
    )
    usable = usable.to(pixels.device, torch.bool).all(1, keepdim=True)
    if not usable.flatten(1).any(1).all():
        raise ValueError("the mask hides a whole image; it must be True or non-zero on good pixels")
    return usable.expand(len(pixels), 1, *pixels.shape[2:])


def each_mask(masks: Tensor | None, count: int, device: str | None = None) -> list[Tensor | None]:
    """The mask of each of `count` images."""
    return [None] * count if masks is None else list(masks.to(device))
