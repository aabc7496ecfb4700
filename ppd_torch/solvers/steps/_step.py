"""The step that every method takes. With dx = x⁺ - x and dy = y⁺ - y:

     α dx + p A*dy + A*y + ∂f(x⁺) + ∇F(x)  ∋  ε
    -q A dx + δ dy - Ax  + ∂g(y⁺) + ∇G(y)  ∋  ε'

A method is a rule for (α, δ, p, q), and a `Step` is one way of solving these two lines.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ppd_torch.core.fourier import ceiling_on_grid, fourier_divide
from ppd_torch.core.items import Scalar, broadcast_items, item_maxima, per_item
from ppd_torch.operators import LinearOperator, Stack
from ppd_torch.solvers._problem import SaddleProblem
from ppd_torch.solvers._residual import Residual
from ppd_torch.solvers._start import dual_like

ALPHA_FLOOR_POWER = 0.75

Delta = Scalar | tuple[Scalar, ...]  # A tuple has one entry for each block of a stack.


def operators(A: LinearOperator) -> list[LinearOperator]:
    """The blocks of a stack. Any other operator is its own only block."""
    return list(A.blocks()) if isinstance(A, Stack) else [A]


def blocks(A: LinearOperator, delta: Delta) -> list[tuple[LinearOperator, Scalar]]:
    """Each block of A with its δ."""
    if not isinstance(delta, tuple):
        return [(A, delta)]
    if len(delta) != (count := len(operators(A))):
        raise ValueError(f"A has {count} block(s), but delta has {len(delta)} entries")
    return list(zip(operators(A), delta, strict=True))


def spread(A: LinearOperator, delta: Delta, y: Tensor) -> Scalar:
    """δ in a shape that multiplies y, with each block's value repeated over its entries."""
    values = [value for _, value in blocks(A, delta)]
    if len(values) == 1 or not isinstance(A, Stack):
        return broadcast_items(values[0], y)
    ones = y.new_ones(y.shape[0], 1)
    pairs = zip(values, A.block_shapes, strict=True)
    return torch.cat(
        [(broadcast_items(d, y) * ones).expand(-1, math.prod(s)) for d, s in pairs], dim=1
    )


class FourierAlpha:
    """α = A*δ⁻¹A + ∇²F, or where that is not diagonal in the Fourier basis, a bound that is.

    `ceilings` replaces the bounds that the terms declare: first that of F, then one for each block.
    """

    def __init__(
        self,
        problem: SaddleProblem,
        delta: Delta,
        like: Tensor,
        ceilings: list[Tensor] | None = None,
    ) -> None:
        self.problem, self.delta, self.like, self.ceilings = problem, delta, like, ceilings
        self.ndim = problem.fourier_ndim
        self._spectrum: Tensor | None = None

    @property
    def spectrum(self) -> Tensor:
        if self._spectrum is None:  # torch.compile cannot enter the lock of a cached_property.
            self._spectrum = self._measure()
        return self._spectrum

    def solve(self, force: Tensor) -> Tensor:
        """α⁻¹ force."""
        return fourier_divide(force, self.spectrum, self.ndim)

    def _measure(self) -> Tensor:
        like, F, pairs = self.like, self.problem.F, blocks(self.problem.A, self.delta)
        spectrum, *grams = self.ceilings or [
            ceiling_on_grid(F.hessian_ceiling(like), F.fourier_ndim, self.ndim),
            *[ceiling_on_grid(A.gram_ceiling(like), A.fourier_ndim, self.ndim) for A, _ in pairs],
        ]
        for gram, (_, delta) in zip(grams, pairs, strict=True):
            spectrum = spectrum + gram / broadcast_items(delta, like)
        # Where A and F see nothing, rounding errors must not be amplified.
        largest = per_item(item_maxima(spectrum.detach(), like), like)
        floor = torch.where(
            largest > 0, largest * torch.finfo(like.dtype).eps ** ALPHA_FLOOR_POWER, 1
        )
        return torch.maximum(spectrum, floor)


class Coefficients(NamedTuple):
    """The coefficients of one step. Each is a number, or a tensor with an entry for each item."""

    alpha: Scalar | FourierAlpha
    delta: Delta
    p: Scalar
    q: Scalar
    relaxation: float = 1.0
    beta: Scalar | None = None  # For the energy, where the method has one.
    tolerance: float | None = None  # On ‖ε‖ and ‖ε'‖.


class Effort(NamedTuple):
    """How an inexact step ended, per item."""

    primal_error: Tensor
    dual_error: Tensor
    iterations: Tensor
    exhausted: Tensor


class State(NamedTuple):
    """An iterate, and what the next step reuses."""

    x: Tensor
    y: Tensor
    origin: tuple[Tensor, Tensor] | None = None  # The relaxed point, where the next step starts.
    effort: Effort | None = None
    previous: tuple[Tensor, Tensor] | None = None  # Where the last step started.
    guess: Any = None  # Whatever else the step carries over, such as an inner solver's start.


class Step:
    """One way of solving the two lines above, for one problem.

    The state is a `State`, unless a subclass has its own kind. A fused step may overwrite its
    state when it advances, so x and y must be read through `primal` and `dual`.
    """

    check_every = 10
    is_conclusive = False  # Whether one update is all that this step has to give.

    def __init__(self, problem: SaddleProblem) -> None:
        self.problem = problem

    def start(self, x: Tensor, y: Tensor | None) -> Any:
        return State(x, dual_like(self.problem, x).contiguous() if y is None else y)

    def advance(self, state: Any, c: Coefficients) -> Any:
        raise NotImplementedError

    def primal(self, state: Any) -> Tensor:
        return state.x

    def dual(self, state: Any) -> Tensor:
        return state.y

    def effort(self, state: Any) -> Effort | None:
        return getattr(state, "effort", None)

    def has_stalled(self, state: Any) -> Tensor | None:
        """Which items can get no further, for a step that can tell."""
        return None

    def seems_unsolvable(self, state: Any) -> Tensor | bool:
        """Which items should be searched for a certificate now, though they have not stalled."""
        return False

    def residual(self, state: Any, c: Coefficients, kkt: Residual) -> Tensor:
        """The relative KKT residual of each item, after a step with the coefficients `c`."""
        return self.residual_at(self.primal(state), self.dual(state), kkt)

    def residual_at(self, x: Tensor, y: Tensor, kkt: Residual) -> Tensor:
        return kkt(x, y)

    def thresholded(self, state: Any, delta: Delta) -> Tensor:
        """For a unitary A and g = h*, the point A* prox_{δh}(Ax + δy), whose Ax is sparse."""
        A, x, y = self.problem.A, self.primal(state), self.dual(state)
        step = spread(A, delta, y)
        return A.adjoint(self.problem.g.conjugate().prox(A(x) + step * y, step))


class View(Step):
    """Takes the steps of `inner`. A subclass changes how its iterates are reported."""

    def __init__(self, problem: SaddleProblem, inner: Step) -> None:
        super().__init__(problem)
        self.inner, self.check_every = inner, inner.check_every

    def start(self, x: Tensor, y: Tensor | None) -> Any:
        return self.inner.start(x, y)

    def advance(self, state: Any, c: Coefficients) -> Any:
        return self.inner.advance(state, c)

    def primal(self, state: Any) -> Tensor:
        return self.inner.primal(state)

    def dual(self, state: Any) -> Tensor:
        return self.inner.dual(state)


class Mirror(Step):
    """Solves the step with a solver for the mirrored problem."""

    def __init__(self, problem: SaddleProblem, mirrored: Step) -> None:
        super().__init__(problem)
        self.mirrored, self.check_every = mirrored, mirrored.check_every

    def advance(self, state: State, c: Coefficients) -> State:
        swapped = c._replace(alpha=c.delta, delta=c.alpha, p=c.q, q=c.p)  # type: ignore[arg-type]
        new = self.mirrored.advance(State(state.y, state.x, guess=state.guess), swapped)
        if (effort := new.effort) is not None:
            effort = effort._replace(primal_error=effort.dual_error, dual_error=effort.primal_error)
        return new._replace(x=new.y, y=new.x, effort=effort)
