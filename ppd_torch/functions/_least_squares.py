"""The distance of Mx from data."""

from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.caching import hold
from ppd_torch.core.checks import data_tensor
from ppd_torch.core.fourier import fourier_divide
from ppd_torch.core.items import (
    Scalar,
    broadcast_items,
    dot,
    flat,
    is_uniform,
    item_maxima,
    item_sum,
    per_item,
    safe_divide,
    squared_modulus,
)
from ppd_torch.core.krylov import DENSE_LIMIT, solve_damped
from ppd_torch.functions._base import Weighted, indicator
from ppd_torch.operators import Identity, LinearOperator, check_operator


class LeastSquares(Weighted):
    """Σ weight |Mx - target|² / 2.

    As F it is reached through its gradient. As f it is reached through its prox, which takes
    an FFT, one SVD for the whole solve, or conjugate gradients, whichever M allows.

    Args:
        operator: M, or None for the identity.
        target: Shaped as Mx, with or without the batch axis.
        weight: A number, (B,) for one per item, or a tensor such as a mask that broadcasts
            against Mx.

    Examples:
        >>> import torch
        >>> from ppd_torch.functions import LeastSquares
        >>> LeastSquares(None, [1.0, 2.0])(torch.zeros(1, 2))
        tensor([2.5000])
    """

    target: Tensor
    is_quadratic = True

    def __init__(self, operator: LinearOperator | None, target: Any, weight: Any = 1.0) -> None:
        super().__init__(weight)
        self.operator = Identity() if operator is None else check_operator(operator, "M")
        self.is_elementwise = isinstance(self.operator, Identity)
        hold(self, "target", data_tensor(target, "the target"))

    @property
    def fourier_ndim(self) -> int:  # type: ignore[override]
        return self.operator.fourier_ndim

    def value(self, x: Tensor) -> Tensor:
        misfit = self.operator(x) - self._fitted("target", self.operator.output_like(x))
        return item_sum(self._weight(misfit) * squared_modulus(misfit)) / 2

    def gradient(self, x: Tensor) -> Tensor:
        return self.hessian_product(x) - self._pull(x)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        rhs = v + step * self._pull(v)
        if self.is_elementwise:
            return rhs / (1 + step * self._weight(v))
        if (spectrum := self.hessian_spectrum(v)) is not None:
            return fourier_divide(rhs, 1 + step * spectrum, self.fourier_ndim)
        if max(v[0].numel(), self.operator.output_like(v)[0].numel()) <= DENSE_LIMIT:
            return self._prox_by_svd(rhs, step)
        return solve_damped(self.hessian_product, step, rhs)

    def _prox_by_svd(self, rhs: Tensor, step: Scalar) -> Tensor:
        _, values, rows = self._once(
            "svd", rhs, lambda: torch.linalg.svd(self._root(rhs), full_matrices=False)
        )
        curvature = broadcast_items(step, values) * values**2
        lost = (flat(rhs)[:, None] @ rows.mT) * (curvature / (1 + curvature))[:, None]
        return rhs - (lost @ rows.conj()).reshape(rhs.shape)

    def conjugate_value(self, y: Tensor) -> Tensor:
        if not self.is_elementwise:
            return super().conjugate_value(y)
        weight = self._weight(y)
        unmasked = dot(y, self._fitted("target", y) + safe_divide(y, weight) / 2)
        return unmasked + indicator(y.abs() * (weight == 0), y)

    def argument_example(self) -> Tensor | None:
        return self.operator.adjoint(self.target) if self.target.ndim else None

    def _pull(self, like: Tensor) -> Tensor:
        """M*(weight target), the gradient at zero with its sign changed."""

        def compute() -> Tensor:
            output = self.operator.output_like(like)
            weighted = self._weight(output) * self._fitted("target", output)
            return self.operator.adjoint(weighted.expand_as(output))

        return self._once("pull", like, compute)

    def _uniform_weight(self, like: Tensor) -> Tensor | None:
        output = self.operator.output_like(like)
        weight = self._weight(output)
        return per_item(weight, like) if is_uniform(weight, output) else None

    def _largest_weight(self, like: Tensor) -> Tensor:
        output = self.operator.output_like(like)
        return item_maxima(self._weight(output), output)

    def _root(self, like: Tensor) -> Tensor:
        """The matrices R for which the Hessian is R*R."""
        output = self.operator.output_like(like)
        weight = flat(self._weight(output).expand_as(output))
        root = weight.sqrt()[..., None] * self.operator.dense_matrices(like)
        if root.is_complex() and not like.is_complex():  # Each output is two real equations.
            return torch.cat([root.real, root.imag], dim=1)
        return root

    def lipschitz_constants(self, like: Tensor) -> Tensor:
        return self._largest_weight(like) * self.operator.item_norms(like) ** 2

    def hessian_product(self, v: Tensor) -> Tensor:
        weight = self._once("uniform", v, lambda: self._uniform_weight(v))
        if weight is not None:
            return weight * self.operator.gram(v)
        image = self.operator(v)
        return self.operator.adjoint(self._weight(image) * image)

    def hessian_matrices(self, like: Tensor) -> Tensor:
        def compute() -> Tensor:
            root = self._root(like)
            return root.mH @ root

        return self._once("hessian", like, compute)

    def hessian_spectrum(self, like: Tensor) -> Tensor | None:
        def compute() -> Tensor | None:
            weight, spectrum = self._uniform_weight(like), self.operator.gram_spectrum(like)
            return None if weight is None or spectrum is None else weight * spectrum

        return self._once("spectrum", like, compute)

    def hessian_ceiling(self, like: Tensor) -> Tensor:
        def compute() -> Tensor:
            return per_item(self._largest_weight(like), like) * self.operator.gram_ceiling(like)

        return self._once("ceiling", like, compute)
