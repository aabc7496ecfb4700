"""The discrete Fourier transform as an operator."""

from collections.abc import Callable

import torch
from torch import Tensor

from ppd_torch.core.checks import check_count, check_input
from ppd_torch.operators._base import LinearOperator


class Fourier(LinearOperator):
    """The unitary Fourier transform of the last `ndim` axes. Its output is complex.

    A problem that uses it has a complex x. Give `f=Box()` or `f=NonNegative()` to keep x real.

    Args:
        ndim: 1 for signals, 2 for images, 3 for volumes.
        centred: Put the origins of both the image and the frequencies at `size // 2`, as MRI
            data does, and not at the first sample.

    Examples:
        >>> import torch
        >>> from ppd_torch.operators import Fourier, Mask
        >>> scanner = Mask(torch.rand(16, 1) < 0.4) @ Fourier(centred=True)
        >>> scanner(torch.rand(1, 1, 16, 16)).dtype
        torch.complex64
    """

    orthonormal_rows = orthonormal_columns = True

    def __init__(self, ndim: int = 2, centred: bool = False) -> None:
        super().__init__()
        check_count(ndim, "ndim")
        self.trailing_axes, self.centred = ndim, centred

    def extra_repr(self) -> str:
        return f"ndim={self.trailing_axes}, centred={self.centred}"

    def forward(self, x: Tensor) -> Tensor:
        return self._transform(torch.fft.fftn, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._transform(torch.fft.ifftn, y)

    def output_shape_for(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        return input_shape

    def _transform(self, fft: Callable[..., Tensor], x: Tensor) -> Tensor:
        check_input(x, self.trailing_axes, self)
        axes = tuple(range(-self.trailing_axes, 0))
        if not self.centred:
            return fft(x, dim=axes, norm="ortho")
        return torch.fft.fftshift(fft(torch.fft.ifftshift(x, axes), dim=axes, norm="ortho"), axes)
