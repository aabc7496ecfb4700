"""The stored values of an image, the floats that are computed with, and their masks."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ppd_torch.core.precision import widest_dtype

_INTEGERS = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


def as_floats(pixels: Tensor) -> Tensor:
    """Return integers scaled to [0, 1] and floats as they are, in single precision or better."""
    wide = pixels.element_size() >= (8 if pixels.is_floating_point() else 4)
    dtype = widest_dtype(pixels.device) if wide else torch.float32
    floats = pixels.to(dtype, memory_format=torch.contiguous_format)
    if pixels.is_floating_point() or pixels.dtype == torch.bool:
        return floats
    return floats.div_(float(torch.iinfo(pixels.dtype).max))


def as_bits(values: Tensor) -> Tensor:
    """A view as integers of the same size. Torch cannot index or select wide unsigned types."""
    return values.view(_INTEGERS[values.element_size()])


def full_scale(dtype: torch.dtype) -> float:
    """What `as_floats` divides values of this type by."""
    is_scaled = not (dtype.is_floating_point or dtype == torch.bool)
    return float(torch.iinfo(dtype).max) if is_scaled else 1.0


def rounding_step(dtype: torch.dtype) -> float:
    """The gap between the values that `as_floats` makes of this type, and 0 for floats."""
    return 0.0 if dtype.is_floating_point else 1 / full_scale(dtype)


def both(mask: Tensor | None, other: Tensor | None) -> Tensor | None:
    """The pixels that two masks allow. None stands for a mask that allows all of them."""
    if mask is None or other is None:
        return other if mask is None else mask
    return mask & other.to(mask.device)


def mask_in(mask: Tensor | None, where: Any) -> Tensor | None:
    """The part of a mask that goes with `image[where]`."""
    return None if mask is None else mask[where]


def masked(values: Tensor, mask: Tensor | None, fill: Tensor | float) -> Tensor:
    """The values, with `fill` where the mask is False."""
    return values if mask is None else values.where(mask, fill)


def store(floats: Tensor, out: Tensor) -> None:
    """Write `floats` to `out`, undoing `as_floats`. Values saturate; `floats` is overwritten."""
    if out.dtype == torch.bool:
        out.copy_(floats >= 0.5)
    elif out.is_floating_point():
        largest = torch.finfo(out.dtype).max
        out.copy_(floats if out.dtype == floats.dtype else floats.clamp_(-largest, largest))
    else:
        limits = torch.iinfo(out.dtype)
        # The largest wide integer rounds up as a float, and would wrap around.
        top = float(np.floor(limits.max * (1 - torch.finfo(floats.dtype).eps) + 0.5))
        out.copy_(floats.mul_(float(limits.max)).round_().clamp_(float(limits.min), top))
