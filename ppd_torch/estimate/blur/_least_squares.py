"""The kernel that best turns given sharp gradients into the blurred ones."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ppd_torch.core.fourier import fast_length

_STEPS = 24


@dataclass(frozen=True)
class NormalEquations:
    """The quadratic ⟨k, A k⟩ / 2 - ⟨c, k⟩ in (B, h, w) kernels, scaled so that diag A = 1.

    A is the autocorrelation of the sharp gradients. Only lags shorter than the kernel matter,
    so a product with A is an FFT on a grid twice the kernel's size, however large the image is.
    """

    spectrum: Tensor  # of A, on that grid
    target: Tensor  # c, the correlation of the sharp gradients with the blurred ones

    def product(self, kernel: Tensor) -> Tensor:
        height, width = self.target.shape[-2:]
        grid = _grid(height), _grid(width)
        full = torch.fft.irfft2(torch.fft.rfft2(kernel, s=grid) * self.spectrum, s=grid)
        return full[..., :height, :width]

    def solve(self, start: Tensor) -> Tensor:
        """Approach the minimum over kernels ≥ 0 by accelerated projected gradient steps."""
        step = 1 / self.spectrum.amax((1, 2), keepdim=True).clamp(min=1)
        kernel = ahead = start
        for count in range(_STEPS):
            moved = torch.addcmul(ahead, step, self.target - self.product(ahead)).relu()
            kernel, ahead = moved, torch.lerp(moved, kernel, -count / (count + 3))
        return kernel


def normal_equations(
    auto: Tensor, descent: Tensor, kernel: Tensor, ridge: Tensor
) -> NormalEquations:
    """From the misfit's curvature and its steepest descent at `kernel`, both as (B, H, W) lags."""
    diagonal = auto[:, :1, :1] + 1e-12
    height, width = kernel.shape[1:]
    lags = _central_lags(auto, 2 * height - 1, 2 * width - 1)
    lags = pad(lags, (0, _grid(width) - lags.shape[2], 0, _grid(height) - lags.shape[1]))
    spectrum = torch.fft.rfft2(lags.roll((1 - height, 1 - width), (1, 2))).real / diagonal
    at_kernel = NormalEquations(spectrum, kernel).product(kernel)
    target = at_kernel + _central_lags(descent, height, width) / diagonal
    return NormalEquations(spectrum + ridge, target)


def _grid(side: int) -> int:
    return fast_length(2 * side - 1, step=4)


def _central_lags(correlation: Tensor, height: int, width: int) -> Tensor:
    for dim, side in ((1, height), (2, width)):
        lags = torch.arange(side, device=correlation.device) - side // 2
        correlation = correlation.index_select(dim, lags % correlation.shape[dim])
    return correlation
