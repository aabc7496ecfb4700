"""Loops over a row, written as formulas on vectors and emitted as SIMD instructions.

The compiler's own vectoriser will not keep sums in registers across a loop over taps, gives
up on rows that are updated in place, and is slow to run. A function under `vectorised` is
instead traced while its caller compiles, and each operation on a `Vector` is emitted.
"""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ppd_torch.backends.cpu._pointers import is_tuple
from ppd_torch.backends.cpu._vectors import RowSlice, Vector, loop


def vectorised(registers: int = 1) -> Callable[[Callable[..., None]], Any]:
    """Turn `formula(span, row, ...)` into `run(length, row, ...)`, for compiled callers.

    `registers` is how many hardware vectors the loop takes at a time. The first `row` gives
    the type of the samples, to which any floats are converted.
    """

    def decorate(formula: Callable[..., None]) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            length, *operands = map(partial(_unpacked, builder), signature.args, arguments)
            scalar = context.get_value_type(_dtype(signature.args[1]))
            lanes = _register_bytes(context) // context.get_abi_sizeof(scalar)
            whole = builder.sub(length, builder.urem(length, length.type(lanes * registers)))
            for start in loop(builder, length.type(0), whole, lanes * registers):
                formula(RowSlice(builder, scalar, start, lanes * registers), *operands)
            for start in loop(builder, whole, length, lanes):
                span = RowSlice(builder, scalar, start, lanes)
                left = span.spread(builder.trunc(builder.sub(length, start), ir.IntType(32))).value
                mask = builder.icmp_signed("<", left.type(list(range(lanes))), left)
                formula(replace(span, mask=Vector(builder, mask)), *operands)

        def define(typing_context: Any, *kinds: Any) -> Any:
            operands = (_converted(kind, _dtype(kinds[1])) for kind in kinds[1:])
            return types.void(types.intp, *operands), emit

        parameters = [inspect.Parameter("context", inspect.Parameter.POSITIONAL_OR_KEYWORD)]
        parameters += inspect.signature(formula).parameters.values()
        define.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        define.__name__ = formula.__name__
        return intrinsic(define)

    return decorate


def _converted(kind: Any, dtype: Any) -> Any:
    if isinstance(kind, types.Integer | types.Boolean):
        return types.intp
    return dtype if isinstance(kind, types.Float) else kind


def _unpacked(builder: Any, kind: Any, value: Any) -> Any:
    if not is_tuple(kind):
        return value
    parts = cgutils.unpack_tuple(builder, value)
    return kind.instance_class(*parts) if hasattr(kind, "instance_class") else parts


def _dtype(rows: Any) -> Any:
    return (rows.types[0] if is_tuple(rows) else rows).dtype


def _register_bytes(context: Any) -> int:
    features = context.codegen().magic_tuple()[2]
    return 64 if "+avx512f" in features else 32 if "+avx" in features else 16
