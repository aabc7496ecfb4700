"""Fused steps for min F(x) + ‖weight · Wx‖₁, with W an orthogonal wavelet transform."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import torch
from torch import Tensor

from ppd_torch.backends import Backend, Rules, WaveletRule
from ppd_torch.core.items import Scalar, item_maxima, item_norm, per_item
from ppd_torch.functions import L1, LeastSquares
from ppd_torch.operators import WaveletTransform
from ppd_torch.solvers._residual import LONGEST_STEP, Residual, Sizes, relative
from ppd_torch.solvers.fused._tables import (
    each_item,
    gram_bands,
    needs_gradient,
    per_plane,
    spectrum_table,
    unconjugated,
)
from ppd_torch.solvers.steps._exact import ClosedForm, Explicit
from ppd_torch.solvers.steps._step import (
    ALPHA_FLOOR_POWER,
    Coefficients,
    Delta,
    FourierAlpha,
    State,
    Step,
    blocks,
)

MOST_DEFERRED = 16


class _WaveletStep(Step):
    """What both steps share: the pass, the gradient and the residual."""

    def __init__(self, plain: Step, backend: Backend) -> None:
        super().__init__(plain.problem)
        self.plain, self.backend = plain, backend

    @staticmethod
    def replaces(plain: Step, x: Tensor) -> bool:
        A, problem = plain.problem.A, plain.problem
        is_wavelet = type(A) is WaveletTransform and A.backend == "torch" and x.ndim >= 3
        is_sparse = type(unconjugated(problem.g)) is L1
        is_planar = problem.fourier_ndim == 2
        return is_wavelet and is_sparse and is_planar and problem.f.is_zero and problem.G.is_zero

    def start(self, x: Tensor, y: Tensor | None) -> Any:
        A, F, norm = self.problem.A, self.problem.F, self.problem.g.conjugate()
        assert isinstance(A, WaveletTransform) and isinstance(norm, L1)
        x = x.detach().clone(memory_format=torch.contiguous_format)
        self.gram, self.spare = gram_bands(F, x), torch.empty_like(x)
        self.fourier = self.backend.fourier(x, 2)
        bounds = per_plane(torch.atleast_2d(norm._weight(x)), x).expand(-1, -1, x.shape[-1])
        levels = min(A.levels, max(x.shape[-2:]).bit_length())  # Further levels change nothing.
        self.wavelet_pass = self.backend.wavelet_pass(
            x, A._bank.low, levels, bounds.contiguous(), self.gram
        )
        return State(x, torch.zeros_like(x) if y is None else torch.empty_like(x).copy_(y))

    @cached_property
    def shift(self) -> Tensor:
        """∇F(0), for a least-squares term."""
        assert isinstance(self.problem.F, LeastSquares)
        return torch.neg(self.problem.F._pull(self.spare), out=torch.empty_like(self.spare))

    @cached_property
    def hessian(self) -> Tensor | None:
        """The spectrum of ∇²F, for a least-squares term that has one."""
        F, like = self.problem.F, self.spare
        spectrum = F.hessian_spectrum(like) if type(F) is LeastSquares else None
        return None if spectrum is None else spectrum_table(spectrum, like)

    def slope(self, x: Tensor) -> Tensor:
        if self.gram is not None:
            slope = torch.empty_like(x)
            self.wavelet_pass.gradient(slope, x, self.shift)
            return slope
        if self.hessian is not None:
            return self.filtered(x, self.hessian).add_(self.shift)
        return self.problem.F.gradient(x).to(x).expand_as(x).contiguous()

    def filtered(self, x: Tensor, spectrum: Tensor) -> Tensor:
        transform = self.fourier.transform(x)
        product = torch.empty_like(transform)
        self.fourier.multiply(product, transform, spectrum)
        return self.fourier.invert(product)

    def run(self, x: Tensor, y: Tensor, shift: Tensor, rule: WaveletRule, gram: bool) -> Tensor:
        """Apply the rule: y is updated in place, and the output is the spare buffer."""
        rules: Rules = rule
        if any(isinstance(weight, Tensor) for weight in rule):
            rules = torch.stack([each_item(weight, x) for weight in rule], dim=1)
            rules = rules.repeat_interleave(x.shape[1:-2].numel(), dim=0)
        self.wavelet_pass(self.spare, x, y, shift, rules, gram)
        return self.spare

    def residual_at(self, x: Tensor, y: Tensor, kkt: Residual) -> Tensor:
        x = x.contiguous()
        slope, x_norm, y_norm = self.slope(x), item_norm(x), item_norm(y)
        sizes = kkt.floored(Sizes(x_norm, y_norm, torch.maximum(y_norm, item_norm(slope)), x_norm))
        step = (sizes.y / sizes.y_force).nan_to_num(1).clamp(1 / LONGEST_STEP, LONGEST_STEP)
        rule = WaveletRule(
            1.0, out_s=1.0, clip_y=1.0, clip_u=step, y_clip=1.0, y_y=-1.0, back_old=1.0
        )
        y_error = y.clone(memory_format=torch.contiguous_format)
        x_error = self.run(x, y_error, slope, rule, gram=False)
        return torch.maximum(
            relative(item_norm(x_error), sizes.x_force) + 0 * sizes.x,
            relative(item_norm(y_error), sizes.y),
        )


@dataclass
class _Deferred:
    """An iterate, and a queue of updates that have not yet been applied to it."""

    x: Tensor
    y: Tensor
    rules: list[WaveletRule]


class FusedClosedForm(_WaveletStep):
    """`ClosedForm` in one pass over x and y, which includes ∇F if the blur is separable.

    In that case updates are queued, and the queue runs in one compiled call when x or y is read.
    """

    @staticmethod
    def replaces(plain: Step, x: Tensor) -> bool:
        return type(plain) is ClosedForm and _WaveletStep.replaces(plain, x)

    def advance(self, state: Any, c: Coefficients) -> Any:
        alpha, delta, p, q = numbers = cast(tuple[Scalar, ...], c[:4])
        can_wait = self.gram is not None and not any(isinstance(n, Tensor) for n in numbers)
        if isinstance(state, _Deferred) and (not can_wait or len(state.rules) == MOST_DEFERRED):
            state = self._settled(state)
        x, y = state.x, state.y
        if needs_gradient(x, *numbers):
            return self.plain.advance(self._settled(state), c)
        shift = self.slope(x) if self.gram is None else self.shift
        if needs_gradient(shift):  # F holds a learned tensor that it did not register.
            return self.plain.advance(self._settled(state), c)
        w = alpha * delta + p * q
        rule = WaveletRule(
            u_x=alpha / w,
            u_s=-q / w,
            clip_y=1 - q / w,
            clip_u=1.0,
            y_clip=1.0,
            y_y=0.0,
            out_x=1.0,
            out_s=-1 / alpha,
            back_new=-p / alpha,
            back_old=(p - 1) / alpha,
        )
        if can_wait:
            return _Deferred(x, y, [*getattr(state, "rules", ()), rule])
        x_next, self.spare = self.run(x, y, shift, rule, gram=True), x
        return State(x_next, y)

    def primal(self, state: Any) -> Tensor:
        return self._settled(state).x

    def dual(self, state: Any) -> Tensor:
        return self._settled(state).y

    def _settled(self, state: State | _Deferred) -> State:
        if isinstance(state, State):
            return state
        if state.rules:
            rules, state.rules = state.rules, []
            self.wavelet_pass.repeat(self.spare, state.x, state.y, self.shift, rules)
            if len(rules) % 2:
                state.x, self.spare = self.spare, state.x
        return State(state.x, state.y)


@dataclass
class _HalfStep:
    """A step that has found x⁺. Its y⁺ is computed by the pass of the next step, or when read."""

    x: Tensor
    origin: tuple[Tensor, Tensor]
    delta: Any
    relaxation: float
    y: Tensor | None = None


class FusedWaveletADMM(_WaveletStep):
    """`Explicit` with q = 2 and α = 1/δ + ∇²F, in one pass and one FFT round trip."""

    coefficients: Coefficients | None = None

    @staticmethod
    def replaces(plain: Step, x: Tensor) -> bool:
        F = plain.problem.F
        if type(plain) is not Explicit or not _WaveletStep.replaces(plain, x):
            return False
        return type(F) is LeastSquares and F.hessian_spectrum(x) is not None

    def advance(self, state: Any, c: Coefficients) -> Any:
        [(_, delta)] = blocks(self.problem.A, c.delta)
        if isinstance(state, State):
            if state.previous or not isinstance(c.alpha, FourierAlpha) or needs_gradient(delta):
                return self.plain.advance(state, c)
            state = _HalfStep(state.x, (state.x, state.y), delta, 0.0)
        if c is not self.coefficients:
            self._invert_alpha(c, delta)
        (x, y), rho = state.origin, state.relaxation
        rule = self._dual_rule(state, rho)._replace(
            out_x=rho * self.penalty, out_s=(1 - rho) * self.penalty, back_new=-1.0
        )
        force = self.run(state.x, y, x, rule, gram=False).sub_(self.shift)
        origin = x.lerp_(state.x, rho), y
        return _HalfStep(self.filtered(force, self.inverse), origin, delta, c.relaxation)

    def _invert_alpha(self, c: Coefficients, delta: Any) -> None:
        assert self.hessian is not None
        like = self.spare
        floor = item_maxima(self.hessian, like) * torch.finfo(like.dtype).eps ** ALPHA_FLOOR_POWER
        self.coefficients, self.penalty = c, torch.maximum(1 / each_item(delta, like), floor)
        alpha = self.hessian + per_item(self.penalty, like)
        self.inverse = spectrum_table(alpha.reciprocal_(), like)

    def _dual_rule(self, state: _HalfStep, rho: float) -> WaveletRule:
        sigma = 1 / state.delta
        return WaveletRule(u_x=2.0, u_s=-1.0, clip_y=1.0, clip_u=sigma, y_clip=rho, y_y=1 - rho)

    def primal(self, state: Any) -> Tensor:
        return state.x.clone()  # The caller may change it before asking for y.

    def dual(self, state: Any) -> Tensor:
        if state.y is None:
            x, y = state.origin
            state.y = y.clone()
            self.run(state.x, state.y, x, self._dual_rule(state, 1.0), gram=False)
        return state.y

    def thresholded(self, state: Any, delta: Delta) -> Tensor:
        if not isinstance(state, _HalfStep):
            return super().thresholded(state, delta)
        x, step = state.x, state.delta
        rule = WaveletRule(u_x=1.0, out_x=1.0, clip_y=1.0, clip_u=1 / step, y_clip=1.0, y_y=0.0)
        rule = rule._replace(back_new=-step, back_old=step)
        return self.run(x, self.dual(state).clone(), x, rule, gram=False).clone()
