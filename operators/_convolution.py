"""Three ways to convolve without padding (direct, separable, by FFT), and the choice among them."""

from collections.abc import Sequence
from itertools import product
from typing import Protocol

import torch
from torch import Tensor

from ppd_torch.core.fourier import fast_length, fourier_multiply
from ppd_torch.core.precision import widened
from ppd_torch.core.torch_internals import is_readable
from ppd_torch.operators._padding import pad

# Each tap costs one pass over the image, and this many passes cost about as much as two FFTs.
MOST_TAPS = 14


class Convolution(Protocol):
    def shrink(self, x: Tensor) -> Tensor:
        """The "valid" convolution: those outputs that depend only on samples of x."""

    def grow(self, y: Tensor) -> Tensor:
        """The adjoint of `shrink`, which is the "full" correlation."""


class DirectConvolution:
    """A sum of shifted copies. Unlike `conv2d` it keeps its precision under autocast and TF32."""

    def __init__(self, kernel: Tensor, ndim: int = 2) -> None:
        self.kernel, self.axes = kernel, tuple(range(-ndim, 0))

    def shrink(self, x: Tensor) -> Tensor:
        return _correlate(x, self.kernel.flip(self.axes), len(self.axes))

    def grow(self, y: Tensor) -> Tensor:
        for dim in self.axes:
            reach = self.kernel.shape[dim] - 1
            y = pad(y, dim, reach, reach, "zeros")
        return _correlate(y, self.kernel, len(self.axes))


class SeparableConvolution:
    """A 2-D kernel of rank one, applied down the columns and then along the rows."""

    def __init__(self, column: Tensor, row: Tensor) -> None:
        self.column, self.row = DirectConvolution(column), DirectConvolution(row)

    def shrink(self, x: Tensor) -> Tensor:
        return self.row.shrink(self.column.shrink(x))

    def grow(self, y: Tensor) -> Tensor:
        return self.column.grow(self.row.grow(y))


class FourierConvolution:
    """Circular convolution on a grid of at least `size`, less the outputs that wrap around."""

    def __init__(self, kernel: Tensor, size: Sequence[int]) -> None:
        self.size, self.ndim = size, len(size)
        self.grid = [fast_length(side) for side in size]
        self.reach = [taps - 1 for taps in kernel.shape[-self.ndim :]]
        self.spectrum = torch.fft.rfftn(widened(kernel), self.grid, list(range(-self.ndim, 0)))

    def shrink(self, x: Tensor) -> Tensor:
        y = fourier_multiply(self._place(x, [0] * self.ndim), self.spectrum, self.ndim)
        return self._crop(y, self.reach)

    def grow(self, y: Tensor) -> Tensor:
        x = fourier_multiply(self._place(y, self.reach), self.spectrum.conj(), self.ndim)
        return self._crop(x, [0] * self.ndim)

    def _place(self, x: Tensor, corner: Sequence[int]) -> Tensor:
        """Put x on a grid of zeros, with its first sample at `corner`."""
        margins: list[int] = []
        for dim in range(-1, -self.ndim - 1, -1):
            margins += [corner[dim], self.grid[dim] - corner[dim] - x.shape[dim]]
        return torch.nn.functional.pad(x, margins)

    def _crop(self, x: Tensor, corner: Sequence[int]) -> Tensor:
        for dim in range(-self.ndim, 0):
            x = x.narrow(dim, corner[dim], self.size[dim] - corner[dim])
        return x


def spatial_convolution(kernel: Tensor, ndim: int = 2) -> Convolution | None:
    """The cheapest convolution in space, or None if FFTs are cheaper still."""
    sides = kernel.shape[-ndim:]
    if ndim == 2 and min(sides) > 2 and sum(sides) <= MOST_TAPS:
        factors = rank_one_factors(kernel)
        if factors is not None:
            return SeparableConvolution(*factors)
    return DirectConvolution(kernel, ndim) if sides.numel() <= MOST_TAPS else None


def rank_one_factors(kernel: Tensor) -> tuple[Tensor, Tensor] | None:
    """A column and a row whose product is the kernel to rounding error, if there are any."""
    # A learned kernel must be free to leave rank one, so it needs the gradient of every tap.
    # On an accelerator, looking at the values would make the host wait.
    if kernel.requires_grad or kernel.device.type != "cpu" or not is_readable(kernel):
        return None
    column = kernel.sum(-1, keepdim=True)
    row = kernel.sum(-2, keepdim=True) / column.sum(-2, keepdim=True)
    slack = 8 * torch.finfo(kernel.dtype).eps * kernel.abs().amax((-2, -1), keepdim=True)
    return (column, row) if ((column * row - kernel).abs() <= slack).all() else None


def _correlate(x: Tensor, kernel: Tensor, ndim: int) -> Tensor:
    terms = []
    for corner in product(*(range(taps) for taps in kernel.shape[-ndim:])):
        shifted, tap = x, kernel
        for dim, start in enumerate(corner, start=-ndim):
            shifted = shifted.narrow(dim, start, x.shape[dim] - kernel.shape[dim] + 1)
            tap = tap.narrow(dim, start, 1)
        terms.append((shifted, tap))
    y = terms[0][0] * terms[0][1]
    for shifted, tap in terms[1:]:
        y.addcmul_(shifted, tap)
    return y
