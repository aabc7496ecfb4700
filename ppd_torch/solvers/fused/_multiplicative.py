"""Multiplicative updates in two passes and two FFT round trips."""

import torch
from torch import Tensor

from ppd_torch import backends
from ppd_torch.backends import Backend
from ppd_torch.core.items import Scalar
from ppd_torch.operators import Blur
from ppd_torch.solvers.fused._selection import may_fuse
from ppd_torch.solvers.fused._self_check import Random, agrees
from ppd_torch.solvers.fused._tables import spectrum_table
from ppd_torch.solvers.methods._multiplicative import (
    LIMITS,
    CountedPhotons,
    MultiplicativeUpdates,
    flat_strides,
)


class FusedMultiplicativeUpdates(MultiplicativeUpdates):
    """`MultiplicativeUpdates` on a back end's passes. It overwrites x at each update."""

    def __init__(
        self, data: CountedPhotons, start: Tensor, curvature: Tensor, backend: Backend
    ) -> None:
        super().__init__(data, start, curvature.contiguous())
        self.x, self.y, self.spare = (
            start.clone(memory_format=torch.contiguous_format) for _ in range(3)
        )
        self.tables = [table.contiguous() for table in data[1:]]
        ndim, operator = start.ndim - 2, data.operator
        self.passes = backend.photon_passes(self.x, flat_strides(start.shape[2:]), LIMITS)
        self.spectra: tuple[Tensor, ...] = ()
        if type(operator) is Blur and (operator.boundary, operator.fourier_ndim) == (
            "circular",
            ndim,
        ):
            spectrum = _real_if_symmetric(operator._transfer(start))
            self.spectra = tuple(
                spectrum_table(s, start, ndim) for s in (spectrum, spectrum.conj())
            )
            self.fourier = backend.fourier(self.x, ndim)
            self.product: Tensor | None = None

    def advance(self, weights: Tensor | None, momentum: Scalar) -> None:
        slope = self._apply(self.y, adjoint=False)
        self.passes.slope(slope, *self.tables)
        gradient = self._apply(slope, adjoint=True)
        state = self.spare, self.x, self.y
        self.passes.update(*state, gradient, self.curvature, weights, float(momentum))
        self.y, self.spare = self.spare, self.y
        if self.is_heavy:
            self.x, self.spare = self.spare, self.x

    def _apply(self, values: Tensor, adjoint: bool) -> Tensor:
        """A or A* of these values, in memory of its own."""
        if not self.spectra:
            operator = self.data.operator.H if adjoint else self.data.operator
            return operator(values).clone(memory_format=torch.contiguous_format)
        transform = self.fourier.transform(values)
        if self.product is None:
            self.product = torch.empty_like(transform)
        self.fourier.multiply(self.product, transform, self.spectra[adjoint])
        return self.fourier.invert(self.product)


def _real_if_symmetric(spectrum: Tensor) -> Tensor:
    """A real spectrum halves the cost of the product. Finding that out would make a GPU wait."""
    if spectrum.device.type != "cpu":
        return spectrum
    rounding = 4 * torch.finfo(spectrum.real.dtype).eps * spectrum.real.amax()
    return spectrum.real if spectrum.imag.abs().amax() <= rounding else spectrum


def multiplicative_updates(
    data: CountedPhotons, start: Tensor, curvature: Tensor, weights: Tensor
) -> MultiplicativeUpdates:
    """The iteration for weights like these: fused where possible, and else in plain PyTorch."""
    backend = backends.backend(start.device.type) if may_fuse(start, curvature, weights) else None
    if backend is None or not agrees(_trial, backend, start.device, start.dtype):
        return MultiplicativeUpdates(data, start, curvature)
    return FusedMultiplicativeUpdates(data, start, curvature, backend)


def _trial(backend: Backend | None, random: Random) -> list[Tensor]:
    shape = 1, 2, 5, 6, 10
    excess, background, ceiling, start, curvature = random(5, *shape).add(0.5).unbind()
    data = CountedPhotons(Blur(random(3, 3, 3) / 14, ndim=3), excess, background, ceiling.floor())
    arguments, weights = (data, start, curvature), random(1, 2, 3, 2, 300) / 50
    updates = (
        MultiplicativeUpdates(*arguments)
        if backend is None
        else FusedMultiplicativeUpdates(*arguments, backend)
    )
    for own in (weights, weights, None):
        updates.advance(own, 0.5)
    return [updates.x, updates.y]
