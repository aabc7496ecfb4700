"""Operations on rows that several CPU kernels use."""

from typing import Any

from ppd_torch.kernels._compile import helper
from ppd_torch.kernels._pointers import Pointer
from ppd_torch.kernels._vectors import Span, vectorised


@helper
def wrap(index: int, length: int) -> int:
    """index % length, without the division."""
    while index < 0:
        index += length
    while index >= length:
        index -= length
    return index


@helper
def wrap_ends(line: Pointer, length: int, reach: int) -> None:
    """Continue a line periodically on both sides."""
    head, tail = 0, length - 1
    for k in range(reach):
        line[length + k], line[-1 - k] = line[head], line[tail]
        head = head + 1 if head + 1 < length else 0
        tail = tail - 1 if tail > 0 else length - 1


@vectorised(registers=4)
def filter_row(at: Span, out: Pointer, source: Pointer, taps: Any) -> None:
    (at[out],) = at.filter(source, taps)
