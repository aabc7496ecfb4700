"""Functions on the enlarged grid, whose top left corner holds the observed picture."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ppd_torch.functions import Function
from ppd_torch.functions._base import indicator
from ppd_torch.imaging._colour import mix
from ppd_torch.operators._linalg import Scalar, total
from ppd_torch.operators._padding import fold, pad


class Observed(Function):
    """‖r(z)‖² / 2, where the misfit r is z - target on what was seen, and zero elsewhere.

    Args:
        target: (B, C, H, W), the top left corner of z.
        mask: (B, 1, H, W), False where a pixel is missing.
        clipped: (B, C, H, W), True where the sensor saturated, so that z may be higher for free.
        basis: The orthonormal (C, C) matrix that took the sensor's channels to those of z.
    """

    observes_corner = True  # The fused step looks for this.
    target: Tensor
    mask: Tensor | None
    clipped: Tensor | None
    basis: Tensor | None

    def __init__(
        self,
        target: Tensor,
        mask: Tensor | None = None,
        clipped: Tensor | None = None,
        basis: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.register_buffer("target", target)
        self.register_buffer("mask", mask)
        self.register_buffer("clipped", clipped)
        self.register_buffer("basis", basis)

    def value(self, x: Tensor) -> Tensor:
        return total(self._misfit(x) ** 2) / 2

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return v - step / (1 + step) * self._misfit(v)

    def _conjugate_prox(self, v: Tensor, step: Scalar) -> Tensor:
        return self._misfit(v / step) * (step / (1 + step))

    def _misfit(self, z: Tensor) -> Tensor:
        height, width = self.target.shape[-2:]
        misfit = z[..., :height, :width] - self.target
        if self.clipped is not None:
            sensed = misfit if self.basis is None else mix(self.basis.T, misfit)
            excess = sensed.clamp(min=0) * self.clipped
            misfit = misfit - (excess if self.basis is None else mix(self.basis, excess))
        if self.mask is not None:
            misfit = misfit * self.mask
        return _grown(misfit, z)


class Corner(Function):
    """A function of the top left corner alone."""

    def __init__(self, function: Function, size: Sequence[int]) -> None:
        super().__init__()
        self.function, self.size = function, tuple(size)

    def value(self, x: Tensor) -> Tensor:
        return self.function.value(x[..., : self.size[0], : self.size[1]])

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        corner = v[..., : self.size[0], : self.size[1]]
        return v + _grown(self.function.prox(corner, step) - corner, v)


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
        return v + _grown(projected - reached, v).roll((-top, -left), (-2, -1))

    def _average_copies(self, rows: Tensor, axis: int) -> Tensor:
        rule = -1, *self.margins[axis], self.boundary
        return pad(fold(rows, *rule) / fold(rows.new_ones(rows.shape[-1]), *rule), *rule)


def _grown(corner: Tensor, like: Tensor) -> Tensor:
    right, bottom = (like.shape[dim] - corner.shape[dim] for dim in (-1, -2))
    return torch.nn.functional.pad(corner, (0, right, 0, bottom))
