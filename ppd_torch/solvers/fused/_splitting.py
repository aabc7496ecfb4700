"""Fused ADMM on images, for a stack of blurs and priors.

It runs in the Douglas-Rachford variable u = δy - Ax, which is all that the next step needs:

    x⁺ = -α⁻¹ A*u / δ        y⁺ = prox_{g/δ}((u + 2Ax⁺) / δ)        u ← u + ρ (δy⁺ - Ax⁺ - u)

A state holds x⁺ and the u before it. The next pass over the image finds y⁺, moves u and
applies A*, so y⁺ itself is written out only when it is read.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ppd_torch.backends import Backend
from ppd_torch.core.fourier import fourier_divide
from ppd_torch.core.items import flat, item_sum, per_item
from ppd_torch.functions import Function, Separable
from ppd_torch.operators import Identity, LinearOperator, Stack
from ppd_torch.solvers._residual import Residual
from ppd_torch.solvers.fused._tables import (
    IDENTITY,
    each_item,
    filter_bank,
    is_blur,
    needs_gradient,
    prox_table,
    spectrum_table,
)
from ppd_torch.solvers.steps._exact import Splitting, splitting_residual
from ppd_torch.solvers.steps._step import ALPHA_FLOOR_POWER, Coefficients, FourierAlpha, State, Step


class _Start(NamedTuple):
    x: Tensor
    y: Tensor | None


class _HalfStep(NamedTuple):
    x: Tensor
    is_first: bool  # Then u = -Ax, and has not been written.


class _Block(NamedTuple):
    split: Any  # A `SplitPass`, or a `_PlainSplit`.
    delta: Tensor
    spectra: tuple[Tensor, ...]  # For a blur by FFT: of A and of -α⁻¹A*/δ.


class FusedSplitting(Step):
    """`Splitting`, whose coefficients never change, in one pass a block and one FFT round trip."""

    check_every = Splitting.check_every
    transform: Tensor | None  # Of the state's x, where a blur goes by FFT.

    def __init__(self, plain: Step, backend: Backend) -> None:
        super().__init__(plain.problem)
        self.plain, self.backend = plain, backend

    @staticmethod
    def replaces(plain: Step, x: Tensor) -> bool:
        A, g = plain.problem.A, plain.problem.g
        if not (type(plain) is Splitting and type(A) is Stack and type(g) is Separable):
            return False
        is_planar = x.ndim == 4 and len(A.input_shape) == 3 and A.fourier_ndim == 2
        return is_planar and not all(map(is_blur, A.blocks()))

    def start(self, x: Tensor, y: Tensor | None) -> Any:
        return _Start(x, y)

    def advance(self, state: Any, c: Coefficients) -> Any:
        if isinstance(state, _Start):
            if self._can_fuse(c, state.x):
                return self._first_step(state.x.detach().contiguous(), state.y, c)
            state = self.plain.start(*state)
        if isinstance(state, State):
            return self.plain.advance(state, c)
        assert c is self.coefficients
        for n, block in enumerate(self.spatial):
            block.split.advance(state.x, state.is_first, self.force, add=n > 0)
        for block in self.spectral:
            block.split.advance(self._input(block, state), state.is_first, None, add=False)
        fourier = self.fourier
        force = fourier.transform(self.force)
        self.transform = torch.empty_like(force) if self.transform is None else self.transform
        fourier.multiply(self.transform, force, self.inverse)
        for block in self.spectral:
            u = fourier.transform(block.split.u.view_as(state.x))
            fourier.multiply(self.transform, u, block.spectra[1], add=True)
        return _HalfStep(self._next_x(), is_first=False)

    def _next_x(self) -> Tensor:
        assert self.transform is not None
        return self.fourier.invert(self.transform)

    def primal(self, state: Any) -> Tensor:
        return state.x.clone()  # The caller may change it before asking for y.

    def dual(self, state: Any) -> Tensor:
        if not isinstance(state, _HalfStep):
            return self.plain.start(state.x, state.y).y
        parts = [b.split.dual(self._input(b, state), state.is_first) for b in self.blocks]
        return torch.cat([flat(part) for part in parts], dim=1)

    def residual(self, state: Any, c: Coefficients, kkt: Residual) -> Tensor:
        if not isinstance(state, _HalfStep):
            return self.plain.residual(state, c, kkt)
        sums = [
            block.split.measure(self._input(block, state), state.is_first) / block.delta[:, None]
            for block in self.blocks
        ]
        return splitting_residual(*torch.stack(sums).sum(0).unbind(1))

    def _can_fuse(self, c: Coefficients, x: Tensor) -> bool:
        assert isinstance(c.alpha, FourierAlpha)
        if needs_gradient(c.alpha.spectrum):
            return False
        # Where α has been raised to its floor, x⁺ depends on x and not on u alone.
        spectrum = c.alpha.spectrum
        values = flat(spectrum.expand(len(x), *spectrum.shape[1:]))
        least, most = values.amin(1), values.amax(1)
        return bool((least > 1.01 * most * torch.finfo(x.dtype).eps ** ALPHA_FLOOR_POWER).all())

    def _first_step(self, x: Tensor, y: Tensor | None, c: Coefficients) -> _HalfStep:
        A, g = self.problem.A, self.problem.g
        assert isinstance(A, Stack) and isinstance(g, Separable)
        assert isinstance(c.alpha, FourierAlpha)
        self.coefficients, self.force = c, torch.empty_like(x)
        self.fourier = self.backend.fourier(x, 2)
        self.inverse = spectrum_table(1 / c.alpha.spectrum, x)
        deltas = c.delta if isinstance(c.delta, tuple) else [c.delta] * len(A.operators)
        self.blocks = [
            self._block(operator, function, each_item(delta, x), x)
            for operator, function, delta in zip(A.blocks(), g.blocks(), deltas, strict=True)
        ]
        self.spatial = [block for block in self.blocks if not block.spectra]
        self.spectral = [block for block in self.blocks if block.spectra]
        if y is None:
            x = x.clone()  # As in `primal`.
        else:
            for block, part, image in zip(self.blocks, A.split(y), A.split(A(x)), strict=True):
                block.split.u.view(part.shape).copy_(per_item(block.delta, part) * part - image)
            x = (x - fourier_divide(A.adjoint(y), c.alpha.spectrum)).contiguous()
        self.transform = self.fourier.transform(x) if self.spectral else None
        return _HalfStep(x, is_first=y is None)

    def _block(self, operator: LinearOperator, g: Function, delta: Tensor, x: Tensor) -> _Block:
        bank = filter_bank(operator, x)
        spectra: tuple[Tensor, ...] = ()
        if bank is not None and is_blur(operator) and not self.backend.is_cheap(bank):
            spectrum = operator._transfer(x)
            back = spectrum.conj() * (self.inverse * per_item(-1 / delta, x))
            spectra = spectrum_table(spectrum, x), spectrum_table(back, x)
            operator, bank = Identity(), IDENTITY
        output = operator.output_like(x)
        prox, relaxation = prox_table(g, output, delta), self.coefficients.relaxation
        if bank is None or prox is None:
            return _Block(_PlainSplit(output, operator, g, delta, relaxation), delta, spectra)
        return _Block(self.backend.split_pass(x, bank, prox, delta, relaxation), delta, spectra)

    def _input(self, block: _Block, state: _HalfStep) -> Tensor:
        """x, or for a blur by FFT, the blurred x."""
        if not block.spectra:
            return state.x
        assert self.transform is not None
        product = torch.empty_like(self.transform)
        self.fourier.multiply(product, self.transform, block.spectra[0])
        return self.fourier.invert(product)


class _PlainSplit:
    """A `SplitPass` in plain PyTorch, for a block that the back ends do not know."""

    def __init__(
        self, output: Tensor, operator: LinearOperator, g: Function, delta: Tensor, rho: float
    ) -> None:
        self.u = output.new_empty(output.shape)
        self.operator, self.g, self.delta, self.rho = operator, g, delta, rho

    def _terms(self, x: Tensor, start: bool) -> tuple[Tensor, Tensor]:
        z = self.operator(x)
        if start:
            self.u.copy_(-z)
        delta = per_item(self.delta, z)
        return z, delta * self.g.prox(self.u.add(z, alpha=2) / delta, 1 / delta)

    def advance(self, x: Tensor, start: bool, out: Tensor | None, add: bool) -> None:
        z, projection = self._terms(x, start)
        self.u.lerp_(projection - z, self.rho)
        if out is not None:
            force = self.operator.adjoint(self.u) * per_item(-1 / self.delta, x)
            (out.add_ if add else out.copy_)(force)

    def measure(self, x: Tensor, start: bool) -> Tensor:
        z, projection = self._terms(x, start)
        return torch.stack(
            [item_sum(v * v) for v in (projection - z - self.u, projection, z)], dim=1
        )

    def dual(self, x: Tensor, start: bool) -> Tensor:
        z, projection = self._terms(x, start)
        return projection / per_item(self.delta, z)
