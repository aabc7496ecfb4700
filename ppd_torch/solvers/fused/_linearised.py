"""Fused ADMM for a stack whose data term has any operator, such as a varying blur or a scanner.

The priors run in the compiled passes of `FusedSplitting`. For a block whose A*A is replaced by a
ceiling S, the variable u no longer determines x⁺ alone, so the relaxed point x is kept as well:

    x⁺ = α⁻¹ (Sx - A*(u + Ax)) / δ + (the terms of the other blocks)
"""

from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.items import per_item
from ppd_torch.functions import Function
from ppd_torch.operators import LinearOperator
from ppd_torch.solvers.fused._splitting import FusedSplitting, _Block, _HalfStep, _PlainSplit
from ppd_torch.solvers.fused._tables import spectrum_table
from ppd_torch.solvers.steps._exact import Splitting
from ppd_torch.solvers.steps._linearised import Linearised, slack
from ppd_torch.solvers.steps._step import Coefficients, Step


class FusedLinearised(FusedSplitting):
    """`Linearised`, whose coefficients never change."""

    @staticmethod
    def replaces(plain: Step, x: Tensor) -> bool:
        return type(plain) is Linearised and FusedSplitting.replaces(Splitting(plain.problem), x)

    def _first_step(self, x: Tensor, y: Tensor | None, c: Coefficients) -> _HalfStep:
        state = super()._first_step(x, y, c)
        ceilings = [
            block.split.operator.gram_ceiling(x) / per_item(block.delta, x)
            for block in self.blocks
            if isinstance(block.split, _LinearisedSplit)
        ]
        self.memory = spectrum_table(sum(ceilings) * self.inverse, x)
        self.relaxed = self.fourier.transform(x).clone()
        self.transform = self.fourier.transform(state.x).clone()
        return state

    def _block(self, operator: LinearOperator, g: Function, delta: Tensor, x: Tensor) -> _Block:
        if operator.is_fourier_diagonal(x):
            return super()._block(operator, g, delta, x)
        relaxation = self.coefficients.relaxation
        return _Block(_LinearisedSplit(x, operator, g, delta, relaxation), delta, ())

    def _next_x(self) -> Tensor:
        assert self.transform is not None
        self.fourier.multiply(self.transform, self.relaxed, self.memory, add=True)
        return self.fourier.invert(self.transform)

    def advance(self, state: Any, c: Coefficients) -> Any:
        if isinstance(state, _HalfStep):
            assert self.transform is not None
            torch.view_as_real(self.relaxed).lerp_(torch.view_as_real(self.transform), c.relaxation)
        return super().advance(state, c)


class _LinearisedSplit(_PlainSplit):
    """Also follows the relaxed point x and its image Ax."""

    def __init__(
        self, x: Tensor, operator: LinearOperator, g: Function, delta: Tensor, rho: float
    ) -> None:
        self.x, self.image = x.clone(), operator(x).clone()
        super().__init__(self.image, operator, g, delta, rho)
        self.latest: tuple[Tensor, Tensor, Tensor] | None = None

    def _terms(self, x: Tensor, start: bool) -> tuple[Tensor, Tensor]:
        # A convergence test asks for what the next update needs, and the operator is costly.
        if self.latest is None or self.latest[0] is not x:
            self.latest = x, *super()._terms(x, start)
        return self.latest[1:]

    def advance(self, x: Tensor, start: bool, out: Tensor | None, add: bool) -> None:
        assert out is not None
        z, projection = self._terms(x, start)
        self.u.lerp_(projection - z, self.rho)
        self.image.lerp_(z, self.rho)
        self.x.lerp_(x, self.rho)
        force = self.operator.adjoint((self.u + self.image).mul_(per_item(-1 / self.delta, z)))
        (out.add_ if add else out.copy_)(force)

    def measure(self, x: Tensor, start: bool) -> Tensor:
        sums = super().measure(x, start)
        sums[:, 0] += slack(self.operator, x - self.x)
        return sums
