"""Complex problems, restated as real ones so that every method can solve them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ppd_torch.core.caching import frozen
from ppd_torch.core.complex import PAIRS, UNCHANGED, Layout, from_pairs, to_pairs
from ppd_torch.core.items import Scalar, broadcast_items, flat
from ppd_torch.functions import Function, Restated, Separable
from ppd_torch.operators import Fourier, LinearOperator, Stack
from ppd_torch.solvers._problem import SaddleProblem


class RealForm(NamedTuple):
    problem: SaddleProblem
    x: Layout
    y: Layout

    def to_real(self, x: Tensor, y: Tensor | None) -> tuple[Tensor, Any]:
        return self.x.to_real(x), None if y is None else self.y.to_real(y)

    def from_real(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return self.x.from_real(x), self.y.from_real(y)


@torch.no_grad()
def real_form(problem: SaddleProblem, x: Tensor, y: Tensor | None) -> RealForm | None:
    """None for a real problem. x is complex if it starts so, or if any term would make it so."""
    A, y_is_complex = problem.A, y is not None and y.is_complex()
    if not (x.is_complex() or y_is_complex or _holds_complex(problem)):
        return None
    y = A(x)
    if y_is_complex or _leaves_the_reals(problem.g, problem.G, y):
        y = from_pairs(to_pairs(y))
    if A.adjoint(y).is_complex() or _leaves_the_reals(problem.f, problem.F, x):
        x = from_pairs(to_pairs(x))
        y = A(x)
    if not (x.is_complex() or y.is_complex()):
        return None
    primal, dual = (PAIRS if point.is_complex() else UNCHANGED for point in (x, y))
    g: Function
    if isinstance(A, Stack) and isinstance(problem.g, Separable) and y.ndim == 2 and dual is PAIRS:
        stack = Stack(
            [RealOperator(b, primal, dual) for b in A.blocks()], primal.to_real(x).shape[1:]
        )
        g = Separable([_real_function(h, dual) for h in problem.g.blocks()], stack)
        operator: LinearOperator = stack
        dual = _blockwise(A, stack)
    else:
        operator, g = RealOperator(A, primal, dual), _real_function(problem.g, dual)
    f, F = (_real_function(h, primal) for h in (problem.f, problem.F))
    real = SaddleProblem(
        None if problem.is_uncoupled else operator, f, F, g, _real_function(problem.G, dual)
    )
    return RealForm(frozen(real), primal, dual)


def _holds_complex(problem: SaddleProblem) -> bool:
    tensors = [*problem.buffers(), *problem.parameters()]
    has_transform = any(isinstance(part, Fourier) for part in problem.modules())
    return has_transform or any(tensor.is_complex() for tensor in tensors)


def _leaves_the_reals(h: Function, H: Function, point: Tensor) -> bool:
    return point.is_complex() or H.gradient(point).is_complex() or h.prox(point, 1.0).is_complex()


def _blockwise(posed: Stack, real: Stack) -> Layout:
    return Layout(
        lambda y: real.join([to_pairs(block) for block in posed.split(y)]),
        lambda y: posed.join([from_pairs(block) for block in real.split(y)]),
    )


def _on_real_grid(spectrum: Tensor, layout: Layout, like: Tensor) -> Tensor:
    """Both parts of a complex variable have the same spectrum."""
    return spectrum[:, None] if layout is PAIRS and spectrum.ndim == like.ndim - 1 else spectrum


def _real_like(layout: Layout, like: Tensor) -> Tensor:
    """A real tensor in the posed shape, which is how terms are asked about their structure."""
    return like[:, 0] if layout is PAIRS else layout.from_real(like).real


class RealOperator(LinearOperator):
    """An operator between the real forms of its input and its output."""

    def __init__(self, operator: LinearOperator, primal: Layout, dual: Layout) -> None:
        super().__init__()
        self.operator, self.primal, self.dual = operator, primal, dual
        self.fourier_ndim = operator.fourier_ndim
        self.orthonormal_rows = operator.orthonormal_rows
        self.orthonormal_columns = operator.orthonormal_columns

    def forward(self, x: Tensor) -> Tensor:
        return self.dual.to_real(self.operator(self.primal.from_real(x)))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.primal.to_real(self.operator.adjoint(self.dual.from_real(y)))

    def output_shape_for(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        shape = self.operator.output_shape_for(
            input_shape[1:] if self.primal is PAIRS else input_shape
        )
        return (2, *shape) if self.dual is PAIRS else shape

    def norm_bounds(self, like: Tensor) -> Tensor:
        return self.operator.item_norms(_real_like(self.primal, like))

    def gram_spectrum(self, like: Tensor) -> Tensor | None:
        spectrum = self.operator.gram_spectrum(_real_like(self.primal, like))
        return None if spectrum is None else _on_real_grid(spectrum, self.primal, like)

    def gram_ceiling(self, like: Tensor) -> Tensor:
        ceiling = self.operator.gram_ceiling(_real_like(self.primal, like))
        return _on_real_grid(ceiling, self.primal, like)


def _real_function(function: Function, layout: Layout) -> Function:
    return function if function.is_zero or layout is UNCHANGED else RealFunction(function, layout)


class RealFunction(Restated):
    """A function of the real form of its argument. Its prox takes one step for each item."""

    def __init__(self, function: Function, layout: Layout) -> None:
        super().__init__(function)
        self.layout = layout

    def _mapped(self, apply: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        return self.layout.to_real(apply(self.layout.from_real(x)))

    def value(self, x: Tensor) -> Tensor:
        return self.function.value(self.layout.from_real(x))

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        each = flat(step)[:, 0] if isinstance(step, Tensor) and step.ndim else step
        return self._mapped(lambda z: self.function.prox(z, broadcast_items(each, z)), v)

    def gradient(self, x: Tensor) -> Tensor:
        return self._mapped(self.function.gradient, x)

    def conjugate(self) -> Function:
        return RealFunction(self.function.conjugate(), self.layout)

    def project_to_domain(self, v: Tensor) -> Tensor:
        return self._mapped(self.function.project_to_domain, v)

    def hessian_product(self, v: Tensor) -> Tensor:
        return self._mapped(self.function.hessian_product, v)

    def lipschitz_constants(self, like: Tensor) -> Tensor:
        return self.function.lipschitz_constants(_real_like(self.layout, like))

    def hessian_spectrum(self, like: Tensor) -> Tensor | None:
        spectrum = self.function.hessian_spectrum(_real_like(self.layout, like))
        return None if spectrum is None else _on_real_grid(spectrum, self.layout, like)

    def hessian_ceiling(self, like: Tensor) -> Tensor:
        ceiling = self.function.hessian_ceiling(_real_like(self.layout, like))
        return _on_real_grid(ceiling, self.layout, like)
