"""A function that has been shifted, or multiplied by a positive number."""

from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.caching import hold
from ppd_torch.core.checks import check_positive, data_tensor, real_tensor
from ppd_torch.core.items import Scalar, dot
from ppd_torch.functions._base import Bounds, Function


class Restated(Function):
    """Another function in other variables or units, which leaves its kind as it was."""

    def __init__(self, function: Function) -> None:
        super().__init__()
        self.function, self.fourier_ndim = function, function.fourier_ndim
        self.is_quadratic, self.is_affine = function.is_quadratic, function.is_affine
        self.is_bounded_below = function.is_bounded_below

    @property
    def display_name(self) -> str:
        return self.function.display_name

    @property
    def has_prox(self) -> bool:
        return self.function.has_prox

    @property
    def is_smooth(self) -> bool:
        return self.function.is_smooth

    @property
    def is_finite_everywhere(self) -> bool:
        return self.function.is_finite_everywhere


class Transformed(Restated):
    """factor h(x - centre), which keeps all the structure that h declares."""

    factor: Tensor
    centre: Tensor

    def __init__(self, function: Function, factor: Any = 1.0, centre: Any = 0.0) -> None:
        super().__init__(function)
        self.is_elementwise = function.is_elementwise
        hold(self, "factor", real_tensor(factor, "the factor of a function"))
        hold(self, "centre", data_tensor(centre, "the centre"))
        check_positive(self.factor, "the factor of a function")
        if self.factor.ndim > 1:
            raise ValueError("a function scales by one number, or one for each item; use a weight")

    def value(self, x: Tensor) -> Tensor:
        return self._factor(x).reshape(-1) * self.function.value(x - self._centre(x))

    def gradient(self, x: Tensor) -> Tensor:
        return self._factor(x) * self.function.gradient(x - self._centre(x))

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        centre = self._centre(v)
        return centre + self.function.prox(v - centre, step * self._factor(v))

    def conjugate_value(self, y: Tensor) -> Tensor:
        factor = self._factor(y)
        scaled = factor.reshape(-1) * self.function.conjugate_value(y / factor)
        return scaled + dot(y, self._centre(y))

    def conjugate_prox(self, v: Tensor, step: Scalar) -> Tensor:
        factor, moved = self._factor(v), v - step * self._centre(v)
        return factor * self.function.conjugate_prox(moved / factor, step / factor)

    def project_to_domain(self, v: Tensor) -> Tensor:
        # Points inside must come back exactly, which subtracting and adding the centre would spoil.
        offset = v - self._centre(v)
        nearest = self.function.project_to_domain(offset)
        return torch.where(nearest == offset, v, self._centre(v) + nearest)

    def indicator_bounds(self, like: Tensor) -> Bounds | None:
        bounds, centre = self.function.indicator_bounds(like), self._centre(like)
        return None if bounds is None else (bounds[0] + centre, bounds[1] + centre)

    def argument_example(self) -> Tensor | None:
        own = self.centre if self.centre.ndim else None
        examples = [e for e in (own, self.function.argument_example()) if e is not None]
        return max(examples, key=torch.numel, default=None)

    def lipschitz_constants(self, like: Tensor) -> Tensor:
        return self._factor(like).reshape(-1) * self.function.lipschitz_constants(like)

    def hessian_product(self, v: Tensor) -> Tensor:
        return self._factor(v) * self.function.hessian_product(v)

    def hessian_matrices(self, like: Tensor) -> Tensor:
        return self._factor(like).reshape(-1, 1, 1) * self.function.hessian_matrices(like)

    def hessian_spectrum(self, like: Tensor) -> Tensor | None:
        spectrum = self.function.hessian_spectrum(like)
        return None if spectrum is None else self._factor(like) * spectrum

    def hessian_ceiling(self, like: Tensor) -> Tensor:
        return self._factor(like) * self.function.hessian_ceiling(like)

    def _factor(self, like: Tensor) -> Tensor:
        return self._fitted("factor", like)

    def _centre(self, like: Tensor) -> Tensor:
        return self._fitted("centre", like)


Function._transformed = Transformed
