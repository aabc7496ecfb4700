"""The floating-point types that a computation and its device allow."""

import torch
from torch import Tensor

WITHOUT_FLOAT64 = {"mps"}


def widened(x: Tensor) -> Tensor:
    """In float32 at least: FFTs lack half precision, and it is too coarse to invert a blur."""
    return x.to(torch.promote_types(x.dtype, torch.float32))


def widest_dtype(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type in WITHOUT_FLOAT64 else torch.float64


def device_for(dtype: torch.dtype, device: torch.device) -> torch.device:
    """The device, or the CPU for float64 that it cannot hold. Narrowing would change the values."""
    is_too_wide = dtype == torch.float64 and device.type in WITHOUT_FLOAT64
    return torch.device("cpu") if is_too_wide else device
