"""Complex tensors, seen as real ones with twice as many entries."""

from collections.abc import Callable

import torch
from torch import Tensor


def by_parts(apply: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
    """Apply a real linear map to the real and the imaginary part of z."""
    return torch.complex(apply(z.real), apply(z.imag))


def matched(held: Tensor, like: Tensor) -> Tensor:
    """`held` in the precision and on the device of `like`. It stays real or complex as it is."""
    if not (held.is_complex() or like.is_complex()):
        return held.to(like)
    precision = like.real.dtype
    if held.is_complex():
        precision = torch.promote_types(precision, torch.complex64)
    return held.to(like.device, precision)


def to_pairs(z: Tensor) -> Tensor:
    """From (B, ...) to real (B, 2, ...). The trailing axes, on which operators act, stay last."""
    return torch.stack([z.real, z.imag if z.is_complex() else torch.zeros_like(z)], dim=1)


def from_pairs(pairs: Tensor) -> Tensor:
    """The inverse of `to_pairs`."""
    return torch.complex(*pairs.unbind(1))
