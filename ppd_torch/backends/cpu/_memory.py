"""Buffers for the CPU's compiled functions."""

import math

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

CACHE_LINE = 64


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An uninitialised array that starts on a cache line.

    Unlike torch, NumPy asks for huge pages, which makes large buffers far cheaper to touch first.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def padded(length: int) -> int:
    """The next row length that keeps every row on a cache line."""
    return -(-length // 16) * 16


def array(tensor: Tensor) -> np.ndarray:
    """A flat view of a contiguous tensor. Numba would compile anew for each number of axes."""
    if not tensor.is_contiguous():
        raise ValueError("compiled functions take contiguous tensors")
    return (tensor.detach() if tensor.requires_grad else tensor).numpy().ravel()


def numpy_dtype(dtype: torch.dtype) -> type:
    return np.float32 if dtype == torch.float32 else np.float64
