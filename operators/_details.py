"""The detail bands of the undecimated Haar transform."""

import math

import torch
from torch import Tensor

from ppd_torch.operators._base import LinearOperator
from ppd_torch.operators._gradient import axis_frequencies
from ppd_torch.operators._padding import pad
from ppd_torch.operators._undecimated import UndecimatedWavelet


class HaarDetails(LinearOperator):
    """`UndecimatedWavelet("haar", levels, ndim)` without its coarse band L, so D*D = I - L*L.

    Maps (..., H, W) to (..., levels, 3, H, W), and (..., Z, H, W) to (..., levels, 7, Z, H, W).
    Giving the coarse band a weight of zero would state the same problem, but the band would
    then stay in ADMM's preconditioner and slow the low frequencies down.
    """

    trailing_axes = 2

    def __init__(self, levels: int = 2, ndim: int = 2) -> None:
        super().__init__()
        self.levels = levels
        self.frame = UndecimatedWavelet("haar", levels, ndim)
        self.trailing_axes = self.fourier_ndim = ndim

    def forward(self, x: Tensor) -> Tensor:
        bands, axis = self.frame(x), -self.trailing_axes - 1
        return bands.narrow(axis, 0, bands.shape[axis] - 1).unflatten(axis, (self.levels, -1))

    def adjoint(self, y: Tensor) -> Tensor:
        axis = -self.trailing_axes - 1
        return self.frame.adjoint(pad(y.flatten(axis - 1, axis), axis, 0, 1, "zeros"))

    def is_fourier_diagonal(self, like: Tensor) -> bool:
        return True

    def gram_spectrum(self, like: Tensor) -> Tensor:
        coarse = like.new_ones(())
        for frequency in axis_frequencies(like, self.trailing_axes):
            gains = [torch.cos(math.pi * 2**level * frequency) for level in range(self.levels)]
            coarse = coarse * torch.stack(gains).prod(0) ** 2
        return 1 - coarse

    def output_shape_for(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        ndim = self.trailing_axes
        return *input_shape[:-ndim], self.levels, 2**ndim - 1, *input_shape[-ndim:]
