"""SIMD vectors and the parts of rows that they stand for, as LLVM instructions."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from ppd_torch.backends.cpu._memory import CACHE_LINE
from ppd_torch.backends.cpu._pointers import Pointer

SLIDE = 3
_INT = ir.IntType(32)
_HINTS = "unroll.disable", "unswitch.partial.disable"
_FLAGS = ["contract"]  # Multiply-adds are allowed, but NaN and infinity propagate.


@dataclass(frozen=True)
class Vector:
    builder: Any
    value: Any

    def _operand(self, other: "Vector | float") -> Any:
        return other.value if isinstance(other, Vector) else self.value.type(float(other))

    def _apply(self, operation: Any, other: "Vector | float") -> "Vector":
        return replace(self, value=operation(self.value, self._operand(other), flags=_FLAGS))

    def __add__(self, other: "Vector | float") -> "Vector":
        return self._apply(self.builder.fadd, other)

    def __sub__(self, other: "Vector | float") -> "Vector":
        return self._apply(self.builder.fsub, other)

    def __mul__(self, other: "Vector | float") -> "Vector":
        return self._apply(self.builder.fmul, other)

    def __truediv__(self, other: "Vector | float") -> "Vector":
        return self._apply(self.builder.fdiv, other)

    def __neg__(self) -> "Vector":
        return replace(self, value=self.builder.fneg(self.value))

    def _limit(self, comparison: str, other: "Vector | float") -> "Vector":
        limit = self._operand(other)
        beyond = self.builder.fcmp_ordered(comparison, self.value, limit)
        return replace(self, value=self.builder.select(beyond, limit, self.value))

    def at_most(self, limit: "Vector | float") -> "Vector":
        return self._limit(">", limit)

    def at_least(self, limit: "Vector | float") -> "Vector":
        return self._limit("<", limit)

    def sqrt(self) -> "Vector":
        return replace(self, value=_call(self.builder, "sqrt", self.value.type, [self.value]))

    def pick(self, lanes: Iterable[int], other: "Vector | None" = None) -> "Vector":
        """These lanes of this vector and the other, laid end to end."""
        order = list(lanes)
        indices = ir.VectorType(_INT, len(order))(order)
        value = self.builder.shuffle_vector(self.value, (other or self).value, indices)
        return replace(self, value=value)

    def unzip(self) -> tuple["Vector", "Vector"]:
        lanes = self.value.type.count
        return self.pick(range(0, lanes, 2)), self.pick(range(1, lanes, 2))

    def zip(self, odd: "Vector") -> "Vector":
        lanes = self.value.type.count
        return self.pick((n // 2 + n % 2 * lanes for n in range(2 * lanes)), odd)


@dataclass(frozen=True)
class Total:
    """A sum that lasts from one turn of a loop to the next."""

    builder: Any
    place: Any

    @property
    def value(self) -> Vector:
        return Vector(self.builder, self.builder.load(self.place))

    def add(self, term: Vector) -> None:
        self.builder.store((self.value + term).value, self.place)


@dataclass(frozen=True)
class RowSlice:
    """The samples `start` to `start + lanes` of a row; at its end, those that `mask` leaves."""

    builder: Any
    scalar: Any
    start: Any
    lanes: int
    mask: Vector | None = None

    def _address(self, row: Pointer) -> Any:
        vector = ir.VectorType(self.scalar, self.lanes)
        return self.builder.bitcast(self.builder.gep(row, [self.start]), vector.as_pointer())

    def __getitem__(self, row: Pointer) -> Vector:
        address, vector = self._address(row), ir.VectorType(self.scalar, self.lanes)
        if self.mask is None:
            return Vector(self.builder, self.builder.load(address, align=1))
        arguments = [address, _INT(1), self.mask.value, vector(None)]
        return Vector(self.builder, _call(self.builder, "masked.load", vector, arguments))

    def __setitem__(self, row: Pointer, vector: Vector) -> None:
        if self.mask is None:
            self.builder.store(vector.value, self._address(row), align=1)
        else:
            arguments = [vector.value, self._address(row), _INT(1), self.mask.value]
            _call(self.builder, "masked.store", vector.value.type, arguments)

    def put(self, row: Pointer, vector: Vector, add: Any) -> None:
        """Store the vector, or add it to the row if the number `add` is not zero."""
        total = self.builder.icmp_signed("!=", add, add.type(0))
        self[row] = replace(
            vector, value=self.builder.select(total, (self[row] + vector).value, vector.value)
        )

    def prefetch(self, row: Pointer) -> None:
        """Start to bring these samples into the second-level cache. The address may be invalid."""
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(self.builder.module, kind, "llvm.prefetch.p0")
        first = self.builder.bitcast(self._address(row), cgutils.voidptr_t)
        size = self.lanes * (4 if isinstance(self.scalar, ir.FloatType) else 8)
        for offset in range(0, size, CACHE_LINE):
            address = self.builder.gep(first, [_INT(offset)])
            self.builder.call(function, [address, _INT(0), _INT(2), _INT(1)])

    def spread(self, number: Any) -> Vector:
        """One number in every lane."""
        if isinstance(number, float):
            number = self.scalar(number)
        single = self.builder.insert_element(ir.VectorType(number.type, 1)(None), number, _INT(0))
        return Vector(self.builder, single).pick([0] * self.lanes)

    def numbers(self, table: Pointer, indices: Iterable[int]) -> list[Vector]:
        addresses = (self.builder.gep(table, [_INT(index)]) for index in indices)
        return [self.spread(self.builder.load(address)) for address in addresses]

    def flags(self, row: Pointer) -> Vector:
        """A row of bytes, as numbers."""
        flags = replace(self, scalar=ir.IntType(8))[row].value
        return Vector(
            self.builder, self.builder.uitofp(flags, ir.VectorType(self.scalar, self.lanes))
        )

    def first(self) -> "RowSlice":
        """As many samples at the start of a row."""
        return replace(self, start=self.start.type(0), mask=None)

    def step(self, pointer: Pointer, count: Any, stride: Any = 1) -> Pointer:
        """pointer + count · stride."""
        count, stride = (self.start.type(n) if isinstance(n, int) else n for n in (count, stride))
        return self.builder.gep(pointer, [self.builder.mul(count, stride)])

    def record(self, table: Pointer, index: Any, length: int = 1) -> list[Any]:
        """A row of a table of integers."""
        row = self.step(table, index, length)
        return [self.builder.load(self.step(row, n)) for n in range(length)]

    def each(self, count: Any, step: int = 1) -> Iterator[Any]:
        """A loop at run time, whose body is traced once."""
        return loop(self.builder, count.type(0), count, step)

    def when(self, number: Any, value: int) -> AbstractContextManager[Any]:
        """A branch at run time."""
        return self.builder.if_then(self.builder.icmp_signed("==", number, number.type(value)))

    def total(self) -> Total:
        return Total(self.builder, cgutils.alloca_once_value(self.builder, self.spread(0.0).value))

    def doubled(self) -> "RowSlice":
        """The same place in a row that has two samples for each of ours."""
        mask = None if self.mask is None else self.mask.zip(self.mask)
        start = self.builder.add(self.start, self.start)
        return replace(self, start=start, lanes=2 * self.lanes, mask=mask)

    def backwards(self, row: Pointer) -> Vector:
        """row[-j] for each of our samples j."""
        order = range(self.lanes)[::-1]
        start = self.builder.sub(self.start.type(1 - self.lanes), self.start)
        mask = None if self.mask is None else self.mask.pick(order)
        return replace(self, start=start, mask=mask)[row].pick(order)

    def filter(self, source: Pointer, taps: tuple[Any, ...], outputs: int = 1) -> list[Vector]:
        """Σₖ values[k, n] · source[offsets[k] + j] for each output n.

        `taps` is (count, offsets, values). Offsets one apart filter along a row, and offsets
        a row apart filter down the columns.
        """
        count, offsets, values = taps
        sums = [self.total() for _ in range(outputs)]
        for k in self.each(count):
            samples = self[self.step(source, *self.record(offsets, k))]
            weights = self.numbers(self.step(values, k, outputs), range(outputs))
            for total, weight in zip(sums, weights, strict=True):
                total.add(weight * samples)
        return [total.value for total in sums]

    def slide(self, line: Pointer, count: Any, values: Pointer) -> Vector:
        """Σₖ values[k] · line[j + k], for a multiple of `SLIDE` taps and a line with a margin."""
        total = self.total()
        for k in self.each(count, SLIDE):
            weights = self.numbers(self.step(values, k), range(SLIDE))
            for n, samples in enumerate(self.window(self.step(line, k), range(SLIDE))):
                total.add(weights[n] * samples)
        return total.value

    def window(self, line: Pointer, shifts: range) -> list[Vector]:
        """line[j + n] for shifts n that count up or down from 0, on a line with a margin.

        Loads that straddle cache lines are slow, so one serves all the shifts through shuffles.
        """
        whole, lanes, beyond = replace(self, mask=None), self.lanes, 2 ** (len(shifts) - 2)
        first, size = lanes if shifts.step > 0 else -beyond, max(lanes, beyond)
        edge = replace(whole, lanes=beyond)[self.step(line, first)]
        edge = edge.pick(n % beyond for n in range(size))
        own = whole[line].pick(n % lanes for n in range(size))
        return [
            own.pick((n if 0 <= n < lanes else size + n - first for n in range(s, s + lanes)), edge)
            for s in shifts
        ]


def loop(builder: Any, start: Any, stop: Any, step: int) -> Iterator[Any]:
    """A loop that LLVM is told to leave as it is: unrolling only lengthens the compilation."""
    with cgutils.for_range_slice(builder, start, stop, start.type(step)) as (index, _):
        yield index
        last_block = builder.block
    module = builder.module
    hints = [module.add_metadata([f"llvm.loop.{hint}"]) for hint in _HINTS]
    identity = ir.MDValue(module, hints, name=str(len(module.metadata)))
    identity.operands = (identity, *hints)
    last_block.terminator.set_metadata("llvm.loop", identity)


def _call(builder: Any, name: str, vector: Any, arguments: list[Any]) -> Any:
    """Call the LLVM intrinsic of this name for this type of vector."""
    result = ir.VoidType() if name.endswith("store") else vector
    suffix = f"v{vector.count}{vector.element.intrinsic_name}" + ".p0" * name.startswith("masked")
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.{suffix}")
    return builder.call(function, arguments)
