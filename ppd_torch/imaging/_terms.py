"""The terms of a restoration problem, and the functions that only it needs."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from ppd_torch.core.items import Scalar
from ppd_torch.functions import Function, Observed, corner_of, grown, indicator, mix
from ppd_torch.operators import LinearOperator, fold, pad

CONSTRAINT_DELTA = 30.0


class Term(NamedTuple):
    """One summand, function(operator(x)), and the δ that ADMM takes on its block."""

    operator: LinearOperator
    function: Function
    delta: Scalar = CONSTRAINT_DELTA


class Corner(Function):
    """A function that sees only the first `size` samples along the spatial axes."""

    def __init__(self, function: Function, size: Sequence[int]) -> None:
        super().__init__()
        self.function, self.size = function, tuple(size)

    def value(self, x: Tensor) -> Tensor:
        return self.function.value(corner_of(x, self.size))

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        corner = corner_of(v, self.size)
        return v + grown(self.function.prox(corner, step) - corner, v)


class InSensorChannels(Function):
    """h(Qᵀz), for the orthonormal matrix Q that took the sensor's channels to those of z."""

    basis: Tensor

    def __init__(self, function: Function, basis: Tensor) -> None:
        super().__init__()
        self.function = function
        self.register_buffer("basis", basis)

    def value(self, x: Tensor) -> Tensor:
        return self.function.value(mix(self.basis.T, x))

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return mix(self.basis, self.function.prox(mix(self.basis.T, v), step))


class SmoothMisfit(Function):
    """h(Mx) as a smooth term, for the data term h of an image."""

    def __init__(self, function: Observed, operator: LinearOperator, like: Tensor) -> None:
        super().__init__()
        self.function, self.operator = function, operator
        heaviest = 1 if function.mask is None else function.mask.flatten(1).amax(1)
        self.lipschitz = heaviest * operator.norm_bounds(like) ** 2

    def value(self, x: Tensor) -> Tensor:
        return self.function.value(self.operator(x))

    def gradient(self, x: Tensor) -> Tensor:
        return self.operator.adjoint(self.function.gradient(self.operator(x)))


class Continued(Function):
    """The constraint that, as far as the kernel reaches, the grid continues its corner by a rule.

    Stating a known boundary as a constraint leaves the blur circular, so that the step stays
    diagonal in the Fourier basis.
    """

    def __init__(self, boundary: str, size: Sequence[int], kernel_size: Sequence[int]) -> None:
        super().__init__()
        self.boundary, self.size = boundary, tuple(size)
        self.margins = [((side - 1) // 2, side // 2) for side in kernel_size]

    def value(self, x: Tensor) -> Tensor:
        return indicator((x - self.prox(x, 1.0)).abs(), x)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        dims = tuple(range(-len(self.size), 0))
        shifts = [before for before, _ in self.margins]
        extent = [side + sum(margin) for side, margin in zip(self.size, self.margins, strict=True)]
        reached = projected = corner_of(v.roll(shifts, dims), extent)
        for dim in dims:
            projected = self._average_copies(projected.transpose(dim, -1), dim).transpose(dim, -1)
        return v + grown(projected - reached, v).roll([-shift for shift in shifts], dims)

    def _average_copies(self, rows: Tensor, axis: int) -> Tensor:
        """Project along the last axis: give all copies of a sample their mean."""
        rule = -1, *self.margins[axis], self.boundary
        return pad(fold(rows, *rule) / fold(rows.new_ones(rows.shape[-1]), *rule), *rule)
