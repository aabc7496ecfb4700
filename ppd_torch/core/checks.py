"""The one place that validates each kind of argument."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ppd_torch.core.precision import widest_dtype
from ppd_torch.core.torch_internals import is_readable


def real_tensor(values: Any, name: str, *, infinite: bool = False) -> Tensor:
    """`values` as a floating-point tensor. One that already is comes back itself, not a copy."""
    if isinstance(values, (int, float)):  # torch.compile cannot follow the way through NumPy.
        values = torch.tensor(values, dtype=torch.float64, device="cpu")
    elif not isinstance(values, Tensor):
        array = np.asarray(values)
        if array.dtype.kind not in "buif":
            raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
        dtype = np.float32 if array.dtype == np.float32 else np.float64
        values = torch.from_numpy(np.require(array, dtype, ["C", "W"]))
    if values.is_complex():
        raise TypeError(f"{name} must hold real numbers, not {values.dtype}")
    if not values.is_floating_point():
        values = values.to(widest_dtype(values.device))
    if is_readable(values) and values.numel():
        low, high = torch.stack(torch.aminmax(values.detach())).tolist()  # One wait for a device.
        if math.isnan(low) or not (infinite or (math.isfinite(low) and math.isfinite(high))):
            raise ValueError(f"{name} holds NaN or infinite values; replace or remove them")
    return values


def data_tensor(values: Any, name: str) -> Tensor:
    """As `real_tensor`, but complex values are accepted too."""
    if isinstance(values, Tensor):
        if not values.is_complex():
            return real_tensor(values, name)
    elif isinstance(values, (int, float)) or not np.iscomplexobj(values):
        return real_tensor(values, name)
    else:
        values = torch.from_numpy(np.array(values, order="C"))
    real_tensor(values.detach().abs(), name)
    return values


def non_negative_tensor(values: Any, name: str) -> Tensor:
    tensor = real_tensor(values, name)
    if is_readable(tensor) and (lowest := float(tensor.detach().min())) < 0:
        raise ValueError(f"{name} must not be negative, but holds {lowest:g}")
    return tensor


def check_input(x: Tensor, ndim: int, owner: object) -> None:
    """Require a non-empty floating-point or complex tensor with at least `ndim` axes."""
    name = type(owner).__name__
    if not isinstance(x, Tensor):
        raise TypeError(f"{name} takes a tensor, not {type(x).__name__}; use torch.as_tensor")
    if not (x.is_floating_point() or x.is_complex()):
        raise TypeError(f"{name} takes floating-point values, not {x.dtype}; use .float()")
    if x.ndim < ndim or 0 in x.shape[x.ndim - ndim :]:
        raise ValueError(f"{name} needs {ndim} non-empty trailing axes, not {tuple(x.shape)}")


def check_broadcast(small: Collection[int], large: Collection[int], message: str) -> None:
    """Require that the shape `small` broadcasts to `large` without enlarging it."""
    extra = len(large) - len(small)
    if extra < 0:
        raise ValueError(message)
    for side, full in zip(small, tuple(large)[extra:], strict=True):
        if side != 1 and side != full:
            raise ValueError(message)


def check_choice(value: object, choices: Collection[str], name: str) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}; choose one of: {', '.join(choices)}")


def check_count(value: Any, name: str, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")


def check_positive(value: Any, name: str) -> None:
    """Require a finite number above zero, or a tensor of them."""
    if isinstance(value, Tensor):
        valid = not is_readable(value) or bool((value.isfinite() & (value > 0)).all())
    else:
        valid = isinstance(value, numbers.Real) and 0 < float(value) < math.inf
    if not valid:
        raise ValueError(f"{name} must be a finite number above zero, not {value!r}")


def check_ndim(ndim: Any) -> int:
    if ndim not in (2, 3):
        raise ValueError(f"ndim must be 2 for images or 3 for volumes, not {ndim!r}")
    return int(ndim)
