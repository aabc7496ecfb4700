"""Three ways to convolve without padding, and the choice among them."""

from typing import Protocol

import torch
from torch import Tensor

from ppd_torch.core.fourier import fast_length, fourier_multiply
from ppd_torch.core.precision import widened
from ppd_torch.core.torch_internals import is_readable
from ppd_torch.operators._padding import pad

# Each tap is one pass over the picture; this many cost about as much as two FFTs.
MOST_TAPS = 14


class Convolution(Protocol):
    def shrink(self, x: Tensor) -> Tensor:
        """The outputs that see only samples of x."""

    def grow(self, y: Tensor) -> Tensor:
        """The adjoint of `shrink`."""


class DirectConvolution:
    """A sum of shifted copies. Unlike `conv2d` it keeps its precision under autocast and TF32."""

    def __init__(self, kernel: Tensor) -> None:
        self.kernel = kernel

    def shrink(self, x: Tensor) -> Tensor:
        return _correlate(x, self.kernel.flip(-2, -1))

    def grow(self, y: Tensor) -> Tensor:
        for dim in (-2, -1):
            reach = self.kernel.shape[dim] - 1
            y = pad(y, dim, reach, reach, "zeros")
        return _correlate(y, self.kernel)


class SeparableConvolution:
    def __init__(self, column: Tensor, row: Tensor) -> None:
        self.column, self.row = DirectConvolution(column), DirectConvolution(row)

    def shrink(self, x: Tensor) -> Tensor:
        return self.row.shrink(self.column.shrink(x))

    def grow(self, y: Tensor) -> Tensor:
        return self.column.grow(self.row.grow(y))


class FourierConvolution:
    def __init__(self, kernel: Tensor, size: tuple[int, int]) -> None:
        self.size = size
        self.grid = fast_length(size[0]), fast_length(size[1])
        self.reach = kernel.shape[-2] - 1, kernel.shape[-1] - 1
        wide = widened(kernel)
        self.spectrum = torch.fft.rfft2(wide, s=self.grid)

    def shrink(self, x: Tensor) -> Tensor:
        y = fourier_multiply(self._place(x, 0, 0), self.spectrum)
        return y[..., self.reach[0] : self.size[0], self.reach[1] : self.size[1]]

    def grow(self, y: Tensor) -> Tensor:
        x = fourier_multiply(self._place(y, *self.reach), self.spectrum.conj())
        return x[..., : self.size[0], : self.size[1]]

    def _place(self, x: Tensor, top: int, left: int) -> Tensor:
        bottom, right = self.grid[0] - top - x.shape[-2], self.grid[1] - left - x.shape[-1]
        return torch.nn.functional.pad(x, (left, right, top, bottom))


def spatial_convolution(kernel: Tensor) -> Convolution | None:
    """The cheapest convolution in space, or None if FFTs are cheaper still."""
    height, width = kernel.shape[-2:]
    if min(height, width) > 2 and height + width <= MOST_TAPS:
        factors = rank_one_factors(kernel)
        if factors is not None:
            return SeparableConvolution(*factors)
    return DirectConvolution(kernel) if height * width <= MOST_TAPS else None


def rank_one_factors(kernel: Tensor) -> tuple[Tensor, Tensor] | None:
    """A column and a row whose product is the kernel to rounding error, if there are any."""
    # Factors would give a wrong gradient, and looking at values would stall an accelerator.
    if kernel.requires_grad or kernel.device.type != "cpu" or not is_readable(kernel):
        return None
    column = kernel.sum(-1, keepdim=True)
    row = kernel.sum(-2, keepdim=True) / column.sum(-2, keepdim=True)
    slack = 8 * torch.finfo(kernel.dtype).eps * kernel.abs().amax((-2, -1), keepdim=True)
    return (column, row) if ((column * row - kernel).abs() <= slack).all() else None


def _correlate(x: Tensor, kernel: Tensor) -> Tensor:
    height, width = x.shape[-2] - kernel.shape[-2] + 1, x.shape[-1] - kernel.shape[-1] + 1
    terms = [
        (x[..., i : i + height, j : j + width], kernel[..., i : i + 1, j : j + 1])
        for i in range(kernel.shape[-2])
        for j in range(kernel.shape[-1])
    ]
    y = terms[0][0] * terms[0][1]
    for shifted, tap in terms[1:]:
        y.addcmul_(shifted, tap)
    return y
