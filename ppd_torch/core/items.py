"""Arithmetic on batches. The first axis counts items, which never affect one another."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

Scalar = float | Tensor  # One number for all, or one for each item.


def flat(x: Tensor) -> Tensor:
    """The batch as a matrix, with one row for each item."""
    return x.reshape(x.shape[0], -1)


def item_sum(x: Tensor) -> Tensor:
    return flat(x).sum(1)


def total(terms: Sequence[Tensor]) -> Tensor:
    """The sum of some tensors, without the pass in which `sum` adds the first to zero."""
    return sum(terms[1:], terms[0])


def dot(x: Tensor, y: Tensor) -> Tensor:
    """The inner product of each item. For complex tensors it is the real part."""
    return item_sum((x.conj() * y).real if x.is_complex() or y.is_complex() else x * y)


def item_norm(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(flat(x), dim=1)


def per_item(values: Tensor, like: Tensor) -> Tensor:
    """One value per item, shaped to broadcast against `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def uploaded(values: Any, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Numbers on the device of `like`. Unlike `new_tensor`, this never waits for that device."""
    host = torch.tensor(values, dtype=dtype or like.dtype, device="cpu")
    return (host.pin_memory() if like.is_cuda else host).to(like.device, non_blocking=True)


def broadcast_items(value: Any, like: Tensor) -> Scalar:
    """A number, or one for each item, ready to multiply `like`."""
    return per_item(value, like) if isinstance(value, Tensor) else value


def is_uniform(values: Tensor, like: Tensor) -> bool:
    """Whether `values`, broadcast against `like`, is one number for each item."""
    return values.numel() == (values.shape[0] if values.ndim == like.ndim else 1)


def select(items: Tensor, chosen: Tensor, otherwise: Tensor) -> Tensor:
    """Take the items that are True from `chosen`, and the others from `otherwise`."""
    return torch.where(per_item(items, chosen), chosen, otherwise)


def safe_divide(top: Tensor, bottom: Tensor, otherwise: float = 0.0) -> Tensor:
    """top / bottom, and `otherwise` where bottom is zero, with finite gradients."""
    zero = bottom == 0
    return torch.where(zero, otherwise, top / torch.where(zero, 1, bottom))


def or_one(scale: Tensor) -> Tensor:
    """The scale, or 1 where it is zero or NaN and so says nothing."""
    return torch.where(scale > 0, scale, 1)


def squared_modulus(z: Tensor) -> Tensor:
    return torch.addcmul(z.real * z.real, z.imag, z.imag) if z.is_complex() else z * z


def item_maxima(values: Tensor, like: Tensor) -> Tensor:
    """Each item's largest value, for `values` whose leading axes broadcast against `like`."""
    if values.ndim < like.ndim:
        return values.amax().expand(like.shape[0])
    return values.reshape(values.shape[0], -1).amax(1).expand(like.shape[0])


def last_axes(slices: Iterable[slice]) -> tuple[Any, ...]:
    """The index that applies these slices to the trailing axes of a tensor."""
    return ..., *slices
