"""Operations on rows that several of the CPU's passes use."""

from ppd_torch.backends.cpu._compile import helper
from ppd_torch.backends.cpu._pointers import Pointer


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
