"""Bare pointers for Numba.

When Numba slices an array it checks and rebuilds the shape. On one row of an image that costs as
much as the arithmetic, and it takes most of the time to compile. So compiled functions step
through memory with `pointer + n` instead.
"""

import operator
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Pointer = Any


class PointerType(types.CPointer):
    """A type of our own, so that addition is not defined for other people's pointers."""


register_model(PointerType)(models.PointerModel)


@type_callable(operator.add)
def _type_addition(context: Any) -> Any:
    def typer(pointer: Any, offset: Any) -> Any:
        fits = isinstance(pointer, PointerType) and isinstance(offset, types.Integer)
        return pointer if fits else None

    return typer


@lower_builtin(operator.add, PointerType, types.Integer)
def _add(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.gep(arguments[0], [arguments[1]])


def _pointers(typing_context: Any, record: Any) -> Any:
    """The same tuple, with each array in it replaced by a pointer to its first element."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def convert(kind: Any, value: Any) -> Any:
            if isinstance(kind, types.Array):
                return context.make_array(kind)(context, builder, value).data
            if is_tuple(kind):
                parts = map(convert, kind.types, cgutils.unpack_tuple(builder, value))
                return context.make_tuple(builder, _converted(kind), list(parts))
            return value

        return convert(record, arguments[0])

    return _converted(record)(record), emit


pointers: Any = intrinsic(_pointers)


def is_tuple(kind: Any) -> bool:
    return isinstance(kind, types.BaseTuple)


def _converted(kind: Any) -> Any:
    if isinstance(kind, types.Array):
        if kind.layout != "C":
            raise TypeError("compiled functions take contiguous arrays")
        return PointerType(kind.dtype)
    if is_tuple(kind):
        parts = [_converted(part) for part in kind.types]
        return types.BaseTuple.from_types(parts, getattr(kind, "instance_class", None))
    return kind
