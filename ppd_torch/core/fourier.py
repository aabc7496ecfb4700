"""Operators that are diagonal in the Fourier basis, along any number of trailing axes."""

import torch
from torch import Tensor

from ppd_torch.core.items import is_uniform
from ppd_torch.core.precision import widened


def fourier_multiply(x: Tensor, spectrum: Tensor) -> Tensor:
    """Multiply by an operator that is diagonal on the grid of `rfft2`."""
    return torch.fft.irfft2(torch.fft.rfft2(widened(x)) * spectrum, s=x.shape[-2:]).to(x.dtype)


def fourier_divide(x: Tensor, spectrum: Tensor) -> Tensor:
    """Solve with a Fourier-diagonal operator, on a batch of pictures or of vectors."""
    if is_uniform(spectrum, x):
        return x / spectrum
    if x.ndim == 2:
        return fourier_multiply(x[:, None], 1 / spectrum[..., None, :])[:, 0]
    return fourier_multiply(x, 1 / spectrum)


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
