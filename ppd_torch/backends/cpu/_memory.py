"""Buffers for the CPU's compiled functions."""

import math

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

CACHE_LINE = 64
_LARGEST_RECYCLED_BLOCK = 2**25 - 2**16  # bytes


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An uninitialised array that starts on a cache line.

    Unlike torch, NumPy asks for huge pages, which makes large buffers far cheaper to touch first.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def keep_freed_memory() -> None:
    """Have the C library keep the buffers of one solve for the next.

    glibc hands freed memory back to the system beyond twice the largest block freed so far, up to
    a limit. Touching it again would take a fifth of a small solve. Freeing one block that was never
    touched raises that mark at no cost, and has no effect with other allocators.
    """
    np.empty(_LARGEST_RECYCLED_BLOCK, np.uint8)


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
