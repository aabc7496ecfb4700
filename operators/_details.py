"""The detail bands of the undecimated Haar transform."""

import math

import torch
from torch import Tensor

from ppd_torch.operators._base import LinearOperator
from ppd_torch.operators._undecimated import UndecimatedWavelet


class HaarDetails(LinearOperator):
    """`UndecimatedWavelet("haar", levels)` less its coarse band, so that D*D = I - L*L.

    Maps (..., H, W) to (..., levels, 3, H, W). Leaving the coarse band out, rather than giving
    it no weight, keeps the preconditioner from holding the low frequencies back.
    """

    trailing_axes = 2

    def __init__(self, levels: int = 2) -> None:
        super().__init__()
        self.levels = levels
        self.frame = UndecimatedWavelet("haar", levels)

    def forward(self, x: Tensor) -> Tensor:
        return self.frame(x)[..., :-1, :, :].unflatten(-3, (self.levels, 3))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.frame.adjoint(torch.nn.functional.pad(y.flatten(-4, -3), (0, 0, 0, 0, 0, 1)))

    def is_fourier_diagonal(self, like: Tensor) -> bool:
        return True

    def gram_spectrum(self, like: Tensor) -> Tensor:
        rows = torch.fft.fftfreq(like.shape[-2], dtype=like.dtype, device=like.device)
        columns = torch.fft.rfftfreq(like.shape[-1], dtype=like.dtype, device=like.device)
        return 1 - torch.outer(self._coarse_power(rows), self._coarse_power(columns))

    def _coarse_power(self, frequency: Tensor) -> Tensor:
        gains = [torch.cos(math.pi * 2**level * frequency) for level in range(self.levels)]
        return torch.stack(gains).prod(0) ** 2

    def output_shape_for(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        return *input_shape[:-2], self.levels, 3, *input_shape[-2:]
