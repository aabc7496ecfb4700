"""Sums of functions of the same argument."""

import warnings
from collections.abc import Sequence
from functools import reduce
from typing import cast

import torch
from torch import Tensor, nn

from ppd_torch.core.fourier import ceiling_on_grid, spectrum_on_grid
from ppd_torch.core.items import Scalar, is_uniform, item_norm, total
from ppd_torch.core.momentum import extrapolate
from ppd_torch.functions._base import Bounds, Function
from ppd_torch.functions._constraints import Box
from ppd_torch.functions._quadratic import Zero
from ppd_torch.functions._separable import Separable as Separable  # Saved modules look for it here.

MOST_DYKSTRA_ROUNDS = 10_000


class Sum(Function):
    """`h1 + h2 + ...`. Its prox uses a formula where there is one, and otherwise iterates."""

    def __init__(self, functions: Sequence[Function]) -> None:
        super().__init__()
        terms = [term for function in functions for term in summands(function)]
        self.functions = nn.ModuleList(terms)
        self.is_quadratic = all(h.is_quadratic for h in terms)
        self.is_affine = all(h.is_affine for h in terms)
        self.is_elementwise = all(h.is_elementwise for h in terms)
        self.is_bounded_below = all(h.is_bounded_below for h in terms)
        self.fourier_ndim = max((h.fourier_ndim for h in terms), default=2)

    @property
    def _terms(self) -> list[Function]:
        return cast(list[Function], list(self.functions)) or [Zero()]

    @property
    def display_name(self) -> str:
        return " + ".join(h.display_name for h in self._terms)

    @property
    def has_prox(self) -> bool:
        return all(h.has_prox for h in self._terms)

    @property
    def is_smooth(self) -> bool:
        return all(h.is_smooth for h in self._terms)

    @property
    def is_finite_everywhere(self) -> bool:
        return all(h.is_finite_everywhere for h in self._terms)

    def value(self, x: Tensor) -> Tensor:
        return total([h.value(x) for h in self._terms])

    def gradient(self, x: Tensor) -> Tensor:
        return total([h.gradient(x) for h in self._terms])

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return self._once("proximable", v, lambda: self._proximable(v)).prox(v, step)

    def _proximable(self, like: Tensor) -> Function:
        """The sum, built up pair by pair. Quadratics come last, since they merge most easily."""
        ordered = sorted(
            self._terms, key=lambda h: (h.is_quadratic, h.is_affine, isinstance(h, Box))
        )
        return reduce(lambda first, second: _pair(first, second, like), ordered)

    def project_to_domain(self, v: Tensor) -> Tensor:
        constraints = [h for h in self._terms if not h.is_finite_everywhere]
        if len(constraints) > 1:
            return super().project_to_domain(v)
        return constraints[0].project_to_domain(v) if constraints else v

    def indicator_bounds(self, like: Tensor) -> Bounds | None:
        found = [h.indicator_bounds(like) for h in self._terms]
        boxes = [bounds for bounds in found if bounds is not None]
        return reduce(_intersection, boxes) if len(boxes) == len(found) else None

    def argument_example(self) -> Tensor | None:
        examples = [e for h in self._terms if (e := h.argument_example()) is not None]
        return max(examples, key=torch.numel, default=None)

    def lipschitz_constants(self, like: Tensor) -> Tensor:
        return total([h.lipschitz_constants(like) for h in self._terms])

    def hessian_product(self, v: Tensor) -> Tensor:
        return total([h.hessian_product(v) for h in self._terms])

    def hessian_matrices(self, like: Tensor) -> Tensor:
        return total([h.hessian_matrices(like) for h in self._terms])

    def hessian_spectrum(self, like: Tensor) -> Tensor | None:
        ndim = self.fourier_ndim
        found = [
            spectrum_on_grid(h.hessian_spectrum(like), h.fourier_ndim, ndim) for h in self._terms
        ]
        spectra = [spectrum for spectrum in found if spectrum is not None]
        return total(spectra) if len(spectra) == len(found) else None

    def hessian_ceiling(self, like: Tensor) -> Tensor:
        ndim = self.fourier_ndim
        return total(
            [ceiling_on_grid(h.hessian_ceiling(like), h.fourier_ndim, ndim) for h in self._terms]
        )


Function._sum = Sum


def summands(function: Function) -> list[Function]:
    """The terms of a sum, without those that are zero. Any other function is its only term."""
    terms = function._terms if isinstance(function, Sum) else [function]
    return [term for term in terms if not term.is_zero]


def added(functions: Sequence[Function]) -> Function:
    """The sum of any number of functions, as the simplest object that states it."""
    terms = [term for function in functions for term in summands(function)]
    return Sum(terms) if len(terms) > 1 else terms[0] if terms else Zero()


def merged(proximable: Function, smooth: Function, like: Tensor) -> Function | None:
    """The sum as one function with a prox, if there is a formula for that."""
    if smooth.is_zero:
        return proximable
    if proximable.is_zero:
        return smooth if smooth.has_prox else None
    if smooth.is_quadratic and smooth.is_elementwise and proximable.is_elementwise:
        return _Tilted(proximable, smooth, smooth.hessian_product(torch.ones_like(like.real)))
    spectrum = smooth.hessian_spectrum(like)
    if spectrum is None or not is_uniform(spectrum, like):
        return None
    return _Tilted(proximable, smooth, spectrum)


def _pair(first: Function, second: Function, like: Tensor) -> Function:
    if first.is_elementwise and isinstance(second, Box):
        both = Sum([first, second]).indicator_bounds(like.real)
        return _Clipped(first, second) if both is None else Box(*both)
    return merged(first, second, like) or _Dykstra(first, second)


class _Pair(Function):
    def __init__(self, first: Function, second: Function) -> None:
        super().__init__()
        self.first, self.second = first, second
        self.is_elementwise = first.is_elementwise and second.is_elementwise

    def value(self, x: Tensor) -> Tensor:
        return self.first.value(x) + self.second.value(x)


class _Tilted(_Pair):
    """The second term is a quadratic with a diagonal Hessian, so it only moves v and the step."""

    def __init__(self, first: Function, second: Function, curvature: Tensor) -> None:
        super().__init__(first, second)
        self.curvature = curvature

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        slope = self._once("slope", v, lambda: self.second.gradient(torch.zeros_like(v)))
        damping = 1 + step * self.curvature
        return self.first.prox((v - step * slope) / damping, step / damping)

    def project_to_domain(self, v: Tensor) -> Tensor:
        return self.first.project_to_domain(v)


class _Clipped(_Pair):
    """The second term is a box. In one dimension, a minimiser within bounds is a clipped one."""

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return self.second.prox(self.first.prox(v.real.to(v), step), step)


class _Dykstra(_Pair):
    """Dykstra's algorithm alternates the two proxes, handing each what it removed the last time.

    That is a proximal gradient method on the dual problem, so momentum speeds it up.
    """

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        tolerance = 16 * torch.finfo(v.dtype).eps
        removed = ahead = torch.zeros_like(v)
        age = torch.zeros_like(item_norm(v))
        for _ in range(MOST_DYKSTRA_ROUNDS):
            first = self.first.prox(v - ahead, step)
            second = self.second.prox(first + ahead, step)
            before, removed = removed, ahead + first - second
            ahead, age = extrapolate(removed, before, ahead, age)
            size = item_norm(v) + item_norm(second)
            if not (item_norm(first - second) > tolerance * size).any():
                return second
        warnings.warn(
            f"the prox of {self.first.display_name} + {self.second.display_name} did not converge, "
            "so the result may be wrong; check that the two can be finite together, or give one "
            "of them its own Identity block in a Stack",
            RuntimeWarning,
            stacklevel=2,
        )
        return second


def _intersection(first: Bounds, second: Bounds) -> Bounds:
    return torch.maximum(first[0], second[0]), torch.minimum(first[1], second[1])
