"""How threads divide rounds of work among themselves without returning to Python.

Each thread works through its own part of a round and then helps the others, since cores differ in
speed from one moment to the next. Any one thread can finish alone, so none depends on another
having started.
"""

from typing import Any

import numpy as np
from numba.extending import intrinsic

from ppd_torch.backends.cpu._compile import helper
from ppd_torch.backends.cpu._pointers import Pointer
from ppd_torch.backends.cpu._rows import wrap

_PATIENCE = 1 << 20  # A waiting thread polls this often, and then leaves the rest to the others.


def queues(units: int, threads: int, rounds: int) -> np.ndarray:
    """The count of finished units, then (next, end) for each round and thread."""
    parts = [units * (share + end) // threads for share in range(threads) for end in range(2)]
    return np.array([0, *parts * rounds], np.intp)


@helper
def next_unit(table: Pointer, turn: int, share: int, threads: int) -> int:
    """A unit of this round that no other thread gets, or -1 if all have been taken."""
    for other in range(threads):
        queue = table + (1 + 2 * (turn * threads + wrap(share + other, threads)))
        unit = _increment(queue)
        if unit < queue[1]:
            return unit
    return -1


@helper
def finish_unit(table: Pointer) -> None:
    _increment(table)


@helper
def may_begin(table: Pointer, turn: int, threads: int) -> bool:
    """Wait for the earlier rounds to end. False if that takes too long."""
    looks, units = 0, table[2 * threads]
    while looks < _PATIENCE and _read(table) < turn * units:
        looks += 1
    return looks < _PATIENCE


def _atomic_increment(typing_context: Any, counter: Any) -> Any:
    """Add one atomically, and give the value before."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        one = context.get_constant(counter.dtype, 1)
        return builder.atomic_rmw("add", arguments[0], one, "acq_rel")

    return counter.dtype(counter), emit


def _atomic_read(typing_context: Any, counter: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(arguments[0], "acquire", counter.dtype.bitwidth // 8)

    return counter.dtype(counter), emit


_increment: Any = intrinsic(_atomic_increment)
_read: Any = intrinsic(_atomic_read)
