"""The function interface, and the conjugate that every function has."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor

from ppd_torch.core.caching import Memoising, hold
from ppd_torch.core.checks import check_broadcast, non_negative_tensor
from ppd_torch.core.complex import matched
from ppd_torch.core.items import Scalar, flat, per_item
from ppd_torch.core.krylov import dense, largest_eigenvalue
from ppd_torch.core.old_pickles import RENAMED_FUNCTION_MEMBERS

VANISHING_STEP = 2.0**-70  # A power of two, so that Moreau's identity adds no rounding.

Bounds = tuple[Tensor, Tensor]  # The lower and the upper one, each in the shape of the argument.


class Function(Memoising):
    """A convex function h of each item of a batch.

    To use your own as f or g, write `prox`. To use it as F or G, write `value` and set
    `lipschitz`; autograd supplies the gradient. Functions combine as `h1 + h2`, `2 * h`,
    `h.shifted(b)` and `h.conjugate()`.

    Every other attribute and method has a default that is always correct. A subclass that
    declares more lets the solvers choose a faster step. An argument `like` is a batch that stands
    for x: only its shape, dtype and device count.

    Attributes:
        lipschitz: A Lipschitz constant of the gradient: a number, or one per item.
        is_quadratic: h is a polynomial of degree two at most.
        is_affine: h has no curvature. Set `is_quadratic` too.
        is_zero: h is zero everywhere. Set `is_affine` and `is_quadratic` too.
        is_elementwise: h is a sum of functions of one entry each. Its prox then has a diagonal
            Jacobian, and may be given a different step for each entry.
        is_bounded_below: h is known to have a finite infimum.
        fixed_step: `prox` ignores its step, as a denoiser does. The result then depends on the
            steps, so the automatic method keeps them constant.
        fourier_ndim: Spectra lie on the grid of `rfftn` over this many trailing axes.

    Examples:
        >>> import torch
        >>> from ppd_torch.functions import Function
        >>> class LogCosh(Function):
        ...     lipschitz = 1.0
        ...     def value(self, x):
        ...         return x.cosh().log().flatten(1).sum(1)
        >>> LogCosh().gradient(torch.zeros(1, 2))
        tensor([[0., 0.]])
    """

    lipschitz: Scalar | None = None
    is_quadratic = False
    is_affine = False
    is_zero = False
    is_elementwise = False
    is_bounded_below = False
    fixed_step = False
    fourier_ndim = 2
    _renamed_members = RENAMED_FUNCTION_MEMBERS
    # What `+`, `*` and `shifted` return. Those are subclasses, so their own modules supply them.
    _sum: ClassVar[Callable[..., "Function"]]
    _transformed: ClassVar[Callable[..., "Function"]]

    def forward(self, x: Tensor) -> Tensor:
        return self.value(x)

    def value(self, x: Tensor) -> Tensor:
        """h(x), from (B, ...) to (B,)."""
        raise NotImplementedError(f"{self.display_name} has no value; write value(x) for it")

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        """The minimiser of h(x) + ‖x - v‖² / (2 step). `step` broadcasts against `v`."""
        raise NotImplementedError(f"{self.display_name} has no prox; write prox(v, step) for it")

    def gradient(self, x: Tensor) -> Tensor:
        """∇h(x)."""
        # A graph that nobody needs would grow with every iteration.
        is_followed = torch.is_grad_enabled() and (x.requires_grad or self.value(x).requires_grad)
        with torch.inference_mode(False), torch.enable_grad():
            point = x if is_followed and x.requires_grad else x.detach().clone().requires_grad_()
            return torch.autograd.grad(self.value(point).sum(), point, create_graph=is_followed)[0]

    def conjugate(self) -> "Function":
        """h*(y) = sup ⟨x, y⟩ - h(x). Minimising F(x) + h(Ax) is the problem with g = h*."""
        return Conjugate(self)

    def shifted(self, centre: Any) -> "Function":
        """The function x ↦ h(x - centre). For example, `L1().shifted(b)` is ‖x - b‖₁."""
        return Function._transformed(self, centre=centre)

    def __add__(self, other: "Function") -> "Function":
        return Function._sum([self, other]) if isinstance(other, Function) else NotImplemented

    def __radd__(self, other: int) -> "Function":
        """Lets the built-in `sum`, which starts from 0, add functions."""
        return self if other == 0 else NotImplemented

    def __mul__(self, factor: float | Tensor) -> "Function":
        is_product = isinstance(factor, Function)
        return NotImplemented if is_product else Function._transformed(self, factor)

    __rmul__ = __mul__
    __array_ufunc__ = None  # Makes a NumPy scalar defer to __rmul__.

    @property
    def display_name(self) -> str:
        """What error messages call the function."""
        return type(self).__name__

    @property
    def has_prox(self) -> bool:
        """Whether the function can be f or g."""
        return type(self).prox is not Function.prox

    @property
    def is_smooth(self) -> bool:
        """Whether the function can be F or G."""
        return self.is_quadratic or self.lipschitz is not None

    @property
    def is_finite_everywhere(self) -> bool:
        """Whether h is known to impose no constraint, which spares solvers from testing one."""
        return self.is_smooth or self.fixed_step

    def conjugate_value(self, y: Tensor) -> Tensor:
        """h*(y). Only some recorded quantities need it."""
        raise NotImplementedError(f"the value of the conjugate of {self.display_name} is not known")

    def conjugate_prox(self, v: Tensor, step: Scalar) -> Tensor:
        """The prox of h*, by default from Moreau's identity."""
        return v - step * self.prox(v / step, 1 / step)

    def project_to_domain(self, v: Tensor) -> Tensor:
        """The nearest point at which h is finite, or which is a limit of such points."""
        return v if self.is_finite_everywhere else self.prox(v, VANISHING_STEP)

    def indicator_bounds(self, like: Tensor) -> Bounds | None:
        """If h is zero in a box and infinite outside it, the bounds of that box."""
        return None

    def conjugate_indicator_bounds(self, like: Tensor) -> Bounds | None:
        """What `indicator_bounds` gives for h*."""
        return None

    def argument_example(self) -> Tensor | None:
        """A tensor shaped as the argument, if the function's data shows that shape."""
        return None

    def lipschitz_constants(self, like: Tensor) -> Tensor:
        """A Lipschitz constant of the gradient for each item, by default from `lipschitz`."""
        if self.lipschitz is None and self.is_quadratic:
            return self._once("lipschitz", like, lambda: self._largest_curvature(like))
        name = f"the Lipschitz constant of {self.display_name}"
        constant = matched(non_negative_tensor(self.lipschitz, name), like)
        return constant.reshape(-1).expand(like.shape[0])

    @torch.no_grad()
    def _largest_curvature(self, like: Tensor) -> Tensor:
        return largest_eigenvalue(self.hessian_product, like)

    def hessian_product(self, v: Tensor) -> Tensor:
        """∇²h v, for a quadratic. The default subtracts two gradients, which can lose digits."""
        return self.gradient(v) - self.gradient(torch.zeros_like(v))

    def hessian_matrices(self, like: Tensor) -> Tensor:
        """The Hessian of a quadratic on flattened items. It broadcasts to (items, n, n)."""
        return self._once("hessian", like, lambda: dense(self.hessian_product, like))

    def hessian_spectrum(self, like: Tensor) -> Tensor | None:
        """The eigenvalues of a quadratic's Hessian, if it is diagonal in the Fourier basis."""
        return None

    def hessian_ceiling(self, like: Tensor) -> Tensor:
        """The spectrum of a Fourier-diagonal operator that is at least the Hessian everywhere."""
        spectrum = self.hessian_spectrum(like)
        return per_item(self.lipschitz_constants(like), like) if spectrum is None else spectrum

    def _fitted(self, name: str, like: Tensor) -> Tensor:
        """The tensor held under `name`, ready to broadcast against `like`."""
        return self._once(name, like, lambda: self._fit(name, getattr(self, name), like))

    def _fit(self, name: str, held: Tensor, like: Tensor) -> Tensor:
        owner = f"the {name} of {self.display_name}"
        message = f"{owner}, {tuple(held.shape)}, must fit {tuple(like.shape)}"
        if name in ("weight", "radius", "factor") and held.ndim == 1:
            held = per_item(held, like)
            message += f"; a vector holds one {name} per item"
            message += ", and weight[None] one per entry" if name == "weight" else ""
        check_broadcast(held.shape, like.shape, message)
        return matched(held, like)


class Weighted(Function):
    """A function with a weight: a number, (B,) for one per item, or anything that broadcasts."""

    weight: Tensor
    is_bounded_below = True

    def __init__(self, weight: Any = 1.0) -> None:
        super().__init__()
        hold(self, "weight", non_negative_tensor(weight, "the weight"))

    def _weight(self, like: Tensor) -> Tensor:
        return self._fitted("weight", like)


class Conjugate(Function):
    """`function.conjugate()`."""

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

    def conjugate_value(self, y: Tensor) -> Tensor:
        return self.function.value(y)

    def conjugate_prox(self, v: Tensor, step: Scalar) -> Tensor:
        return self.function.prox(v, step)

    @property
    def display_name(self) -> str:
        return f"the conjugate of {self.function.display_name}"

    @property
    def has_prox(self) -> bool:
        return self.function.has_prox

    def indicator_bounds(self, like: Tensor) -> Bounds | None:
        return self.function.conjugate_indicator_bounds(like)

    def conjugate_indicator_bounds(self, like: Tensor) -> Bounds | None:
        return self.function.indicator_bounds(like)

    def argument_example(self) -> Tensor | None:
        return self.function.argument_example()


def indicator(excess: Tensor, scale: Tensor) -> Tensor:
    """Per item, infinity if any `excess` is above zero by more than rounding at this scale."""
    slack = torch.finfo(excess.dtype).eps ** 0.5 * flat(scale.abs()).amax(1)
    return torch.zeros_like(slack).masked_fill(flat(excess).amax(1) > slack, math.inf)
