"""Conversion between the stored values of an image and the floats that are computed with."""

import numpy as np
import torch
from torch import Tensor

from ppd_torch.core.precision import widest_dtype


def as_floats(pixels: Tensor) -> Tensor:
    """Return integers scaled to [0, 1] and floats as they are, in single precision or better."""
    wide = pixels.element_size() >= (8 if pixels.is_floating_point() else 4)
    dtype = widest_dtype(pixels.device) if wide else torch.float32
    floats = pixels.to(dtype, memory_format=torch.contiguous_format)
    if pixels.is_floating_point() or pixels.dtype == torch.bool:
        return floats
    return floats.div_(float(torch.iinfo(pixels.dtype).max))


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
