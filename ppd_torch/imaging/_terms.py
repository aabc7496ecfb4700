"""Functions on the enlarged grid, whose top left corner holds the observed picture."""

from collections.abc import Sequence

from torch import Tensor

from ppd_torch.core.items import Scalar
from ppd_torch.functions import Function, grown, indicator, mix
from ppd_torch.operators import fold, pad


class Corner(Function):
    """A function of the top left corner alone."""

    def __init__(self, function: Function, size: Sequence[int]) -> None:
        super().__init__()
        self.function, self.size = function, tuple(size)

    def value(self, x: Tensor) -> Tensor:
        return self.function.value(x[..., : self.size[0], : self.size[1]])

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        corner = v[..., : self.size[0], : self.size[1]]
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


class Continued(Function):
    """The constraint that, as far as the kernel reaches, the grid continues its corner by a rule.

    It leaves the blur circular, and so the step diagonal in the Fourier basis.
    """

    def __init__(self, boundary: str, size: Sequence[int], kernel_size: Sequence[int]) -> None:
        super().__init__()
        self.boundary, self.size = boundary, tuple(size)
        self.margins = [((side - 1) // 2, side // 2) for side in kernel_size]

    def value(self, x: Tensor) -> Tensor:
        return indicator((x - self.prox(x, 1.0)).abs(), x)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        (top, bottom), (left, right) = self.margins
        rolled = v.roll((top, left), (-2, -1))
        reached = rolled[..., : top + self.size[0] + bottom, : left + self.size[1] + right]
        projected = self._average_copies(self._average_copies(reached, -1).mT, -2).mT
        return v + grown(projected - reached, v).roll((-top, -left), (-2, -1))

    def _average_copies(self, rows: Tensor, axis: int) -> Tensor:
        rule = -1, *self.margins[axis], self.boundary
        return pad(fold(rows, *rule) / fold(rows.new_ones(rows.shape[-1]), *rule), *rule)
