"""Complex tensors, seen as real ones with twice as many entries."""

from collections.abc import Callable
from typing import NamedTuple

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


class Layout(NamedTuple):
    """The two conversions between a variable as it was posed and its real form."""

    to_real: Callable[[Tensor], Tensor]
    from_real: Callable[[Tensor], Tensor]


PAIRS = Layout(to_pairs, from_pairs)
UNCHANGED = Layout(lambda x: x, lambda x: x)
# For networks: the real parts are the first half of the channels, and the imaginary the second.
CHANNELS = Layout(
    lambda z: torch.cat([z.real, z.imag], dim=1), lambda x: torch.complex(*x.chunk(2, dim=1))
)
