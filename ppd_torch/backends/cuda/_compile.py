"""How Triton functions are compiled and launched."""

import functools
import inspect
import logging
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import torch
import triton
import triton.language as tl

Block: TypeAlias = tl.tensor  # A pointer, a number, or BLOCK of either.
BLOCK = 512
_SLOW_LAUNCH = 0.5  # Seconds. Only a compilation takes this long, since launches do not wait.


def compiled(*integers: str) -> Callable[[Callable[..., None]], Any]:
    """Compile a function that Python launches, once for all values of these arguments.

    Triton would otherwise compile anew whenever an integer is 1 or a multiple of 16.
    """

    def decorate(function: Callable[..., None]) -> Any:
        names = inspect.signature(function).parameters
        sizes = [name for name in names if name in ("h", "w", "C", "H", "W")]
        return triton.jit(do_not_specialize=[*sizes, *integers])(function)

    return decorate


def launch(function: Any, shape: Sequence[int], *arguments: Any, block: int = BLOCK) -> None:
    """Run one program for each block of samples in each plane of (planes, h, w)."""
    began = time.perf_counter()
    with torch.cuda.device_of(arguments[0]):
        function[(shape[0] * triton.cdiv(shape[1] * shape[2], block),)](*arguments, block)
    if time.perf_counter() - began > _SLOW_LAUNCH:
        _explain_pause()


@functools.cache
def _explain_pause() -> None:
    logging.getLogger("ppd_torch").warning(
        "ppd-torch is compiling its GPU code, which takes some seconds on first use."
    )
