"""Hints to the C library's allocator."""

import ctypes
import sys
from functools import cache

import numpy as np

_LARGEST_RECYCLED_BLOCK = 2**25 - 2**16  # bytes


@cache  # Once is enough.
def keep_freed_memory() -> None:
    """Have the C library keep freed buffers for the next ones.

    glibc hands freed memory back to the system beyond twice the largest block freed so far, up to
    a limit. Touching fresh pages then takes a fifth of a small solve. Freeing one block that was
    never touched raises that mark at no cost, and has no effect with other allocators.
    """
    np.empty(_LARGEST_RECYCLED_BLOCK, np.uint8)


def return_freed_memory() -> None:
    """Hand back the gaps in glibc's heap, which would add to the peak of whatever comes next."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))
