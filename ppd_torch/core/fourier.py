"""Operators that are diagonal in the Fourier basis, along any number of trailing axes."""

import torch
from torch import Tensor

from ppd_torch.core.complex import by_parts
from ppd_torch.core.items import is_uniform
from ppd_torch.core.precision import widened


def fourier_multiply(x: Tensor, spectrum: Tensor, ndim: int = 2) -> Tensor:
    """Multiply by an operator that is diagonal on the grid of `rfftn` over the last `ndim` axes."""
    if x.is_complex():
        return by_parts(lambda part: fourier_multiply(part, spectrum, ndim), x)
    axes = tuple(range(-ndim, 0))
    transform = torch.fft.rfftn(widened(x), dim=axes) * spectrum
    return torch.fft.irfftn(transform, s=x.shape[-ndim:], dim=axes).to(x.dtype)


def fourier_divide(x: Tensor, spectrum: Tensor, ndim: int = 2) -> Tensor:
    """Solve with a Fourier-diagonal operator. The batch axis is never transformed."""
    if is_uniform(spectrum, x):
        return x / spectrum
    return fourier_multiply(x, 1 / spectrum, min(ndim, x.ndim - 1))


def spectrum_on_grid(spectrum: Tensor | None, own_ndim: int, ndim: int) -> Tensor | None:
    """A spectrum over `own_ndim` axes as one over `ndim` axes, or None if there is no such.

    An operator that treats all planes of a volume alike is diagonal on the volume's grid too.
    One that has a different kernel for each plane is not.
    """
    return None if spectrum is None or _varying_axes(spectrum, own_ndim, ndim) else spectrum


def ceiling_on_grid(ceiling: Tensor, own_ndim: int, ndim: int) -> Tensor:
    """An upper bound over `own_ndim` axes as an upper bound over `ndim` axes."""
    axes = _varying_axes(ceiling, own_ndim, ndim)
    return ceiling.amax(axes, keepdim=True) if axes else ceiling


def _varying_axes(spectrum: Tensor, own_ndim: int, ndim: int) -> list[int]:
    added = range(-min(ndim, spectrum.ndim), -own_ndim)
    return [axis for axis in added if spectrum.shape[axis] > 1]


def fast_length(least: int, primes: tuple[int, ...] = (2, 3, 5), step: int = 1) -> int:
    """The first length from `least` on that is `step` times a product of these primes."""
    length = -(-least // step)
    while True:
        rest = length
        for prime in primes:
            while rest % prime == 0:
                rest //= prime
        if rest == 1:
            return step * length
        length += 1
