"""The function interface, and the conjugate that every function has."""

import math
from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.caching import Memoising, hold
from ppd_torch.core.checks import check_broadcast, non_negative_tensor
from ppd_torch.core.items import Scalar, flat, per_item
from ppd_torch.core.krylov import dense

VANISHING_STEP = 2.0**-70  # A power of two, so that Moreau's identity adds no rounding.


class Function(Memoising):
    """A convex function h of each item of a batch.

    To use your own as f or g, write `prox`. To use it as F or G, write `value` and set
    `lipschitz`; autograd supplies the gradient.

    Attributes:
        lipschitz: A Lipschitz constant of the gradient: a number, or one per item.

    Example:
        >>> class LogCosh(Function):
        ...     lipschitz = 1.0
        ...     def value(self, x):
        ...         return x.cosh().log().flatten(1).sum(1)
    """

    lipschitz: Scalar | None = None
    is_zero = False
    is_quadratic = False  # Of degree two at most.
    is_affine = False
    is_elementwise = False  # Then the Jacobian of the prox is diagonal.
    fourier_ndim = 2  # Spectra lie on the grid of `rfftn` over this many trailing axes.

    def forward(self, x: Tensor) -> Tensor:
        return self.value(x)

    def value(self, x: Tensor) -> Tensor:
        """h(x), from (B, ...) to (B,)."""
        raise NotImplementedError(f"{self._name} has no value; write value(x) for it")

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        """The minimiser of h(x) + ‖x - v‖² / (2 step). `step` broadcasts against `v`."""
        raise NotImplementedError(f"{self._name} has no prox; write prox(v, step) for it")

    def gradient(self, x: Tensor) -> Tensor:
        """∇h(x)."""
        # A graph that nobody needs would grow with every iteration.
        is_followed = torch.is_grad_enabled() and (x.requires_grad or self.value(x).requires_grad)
        with torch.inference_mode(False), torch.enable_grad():
            point = x if is_followed and x.requires_grad else x.detach().clone().requires_grad_()
            return torch.autograd.grad(self.value(point).sum(), point, create_graph=is_followed)[0]

    def conjugate(self) -> "Function":
        """h*(y) = sup <x, y> - h(x). Minimising F(x) + h(Ax) is the problem with g = h*."""
        return Conjugate(self)

    @property
    def _name(self) -> str:
        return type(self).__name__

    @property
    def _has_prox(self) -> bool:
        return type(self).prox is not Function.prox

    @property
    def _is_smooth(self) -> bool:
        return self.is_quadratic or self.lipschitz is not None

    def conjugate_value(self, y: Tensor) -> Tensor:
        raise NotImplementedError(f"the value of the conjugate of {self._name} is not known")

    def conjugate_prox(self, v: Tensor, step: Scalar) -> Tensor:
        return v - step * self.prox(v / step, 1 / step)

    def project_to_domain(self, v: Tensor) -> Tensor:
        """The nearest point of the closure of the domain."""
        return v if self._is_smooth else self.prox(v, VANISHING_STEP)

    def _example(self) -> Tensor | None:
        """A tensor shaped as the argument, if the function's data shows that shape."""
        return None

    def _lipschitz(self, like: Tensor) -> Tensor:
        """One constant per item."""
        constant = non_negative_tensor(self.lipschitz, f"the Lipschitz constant of {self._name}")
        return constant.to(like).reshape(-1).expand(len(like))

    def hessian_product(self, v: Tensor) -> Tensor:
        """∇²h v, for a quadratic."""
        raise NotImplementedError

    def _hessian_matrix(self, like: Tensor) -> Tensor:
        return self._once("hessian", like, lambda: dense(self.hessian_product, like))

    def hessian_spectrum(self, like: Tensor) -> Tensor | None:
        """The eigenvalues of a quadratic's Hessian, if it is diagonal in the Fourier basis."""
        return None

    def hessian_ceiling(self, like: Tensor) -> Tensor:
        """The spectrum of a Fourier-diagonal operator that is at least the Hessian everywhere."""
        spectrum = self.hessian_spectrum(like)
        return per_item(self._lipschitz(like), like) if spectrum is None else spectrum

    def _fitted(self, name: str, like: Tensor) -> Tensor:
        """The tensor held under `name`, ready to broadcast against `like`."""
        return self._once(name, like, lambda: self._fit(name, getattr(self, name), like))

    def _fit(self, name: str, held: Tensor, like: Tensor) -> Tensor:
        message = f"the {name} of {self._name}, {tuple(held.shape)}, must fit {tuple(like.shape)}"
        if name == "weight" and held.ndim == 1:
            held = per_item(held, like)
            message += "; a vector holds one weight per item, and weight[None] one per entry"
        check_broadcast(held.shape, like.shape, message)
        return held.to(like)


class Weighted(Function):
    """A function with a weight: a number, (B,) for one per item, or anything that broadcasts."""

    weight: Tensor

    def __init__(self, weight: Any = 1.0) -> None:
        super().__init__()
        hold(self, "weight", non_negative_tensor(weight, "the weight"))

    def _weight(self, like: Tensor) -> Tensor:
        return self._fitted("weight", like)


class Conjugate(Function):
    def __init__(self, function: Function) -> None:
        super().__init__()
        self.function = function
        self.is_elementwise = function.is_elementwise

    def value(self, x: Tensor) -> Tensor:
        return self.function.conjugate_value(x)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return self.function.conjugate_prox(v, step)

    def conjugate(self) -> Function:
        return self.function

    @property
    def _name(self) -> str:
        return f"the conjugate of {self.function._name}"

    @property
    def _has_prox(self) -> bool:
        return self.function._has_prox

    def _example(self) -> Tensor | None:
        return self.function._example()


def indicator(excess: Tensor, scale: Tensor) -> Tensor:
    """Per item, infinity if any `excess` is above zero by more than rounding at this scale."""
    slack = torch.finfo(excess.dtype).eps ** 0.5 * flat(scale.abs()).amax(1)
    return torch.zeros_like(slack).masked_fill(flat(excess).amax(1) > slack, math.inf)
