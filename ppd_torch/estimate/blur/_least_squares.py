"""The kernel that best turns given sharp gradients into the blurred ones."""

import math

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn.functional import pad

from ppd_torch.core.fourier import fast_length
from ppd_torch.core.items import uploaded
from ppd_torch.estimate.blur._canvas import Canvas, cartoon, roughness, squared_modulus
from ppd_torch.operators import transfer_function

_STEPS = 24
_MOST_DENSE_TAPS = 560  # Up to here a matrix is quicker than a pair of FFTs.


class NormalEquations:
    """The quadratic ⟨k, A k⟩ / 2 - ⟨c, k⟩ in (B, h, w) kernels, scaled so that diag A is near 1.

    A is the autocorrelation of the sharp gradients. Only lags shorter than the kernel matter,
    so the cost of a product with A does not depend on the size of the image.

    Args:
        auto: The curvature of the misfit, as (B, H, W) circular lags.
        descent: Its direction of steepest descent at `kernel`, likewise.
        kernel: The present kernels.
        ridge: The weight of a penalty on ‖k‖².
        inside: 1 on each kernel's own support and 0 around it, if some are padded.
    """

    def __init__(
        self,
        auto: Tensor,
        descent: Tensor,
        kernel: Tensor,
        ridge: Tensor | float,
        inside: Tensor | None = None,
    ) -> None:
        height, width = kernel.shape[1:]
        diagonal = auto[:, :1, :1] + 1e-12
        lags = _central_lags(auto, 2 * height - 1, 2 * width - 1) / diagonal
        self.inside = 1.0 if inside is None else inside
        self.grid = fast_length(2 * height, step=4), fast_length(2 * width, step=4)
        wrapped = pad(lags, (0, self.grid[1] - lags.shape[2], 0, self.grid[0] - lags.shape[1]))
        self.spectrum = rfft2(wrapped.roll((1 - height, 1 - width), (1, 2))).real
        own = self.spectrum if inside is None else _unpadded_spectra(lags, inside)
        self.matrix, self.ridge, self.peak = None, ridge, own.amax((1, 2), keepdim=True)
        if height * width <= _MOST_DENSE_TAPS:
            windows = lags.unfold(1, height, 1).unfold(2, width, 1).flip(1, 2)
            self.matrix = windows.reshape(len(kernel), height * width, -1)
        self.target = self._product(kernel) + _central_lags(descent, height, width) / diagonal

    def descent(self, kernel: Tensor) -> Tensor:
        return self.target - self._product(kernel) - self.ridge * kernel

    def solve(self, start: Tensor) -> Tensor:
        """Approach the minimum over kernels ≥ 0 by accelerated projected gradient steps."""
        step = self.inside / (self.peak + self.ridge).clamp(min=1)
        kernel = ahead = start
        for count in range(_STEPS):
            moved = torch.addcmul(ahead, step, self.descent(ahead)).relu()
            kernel, ahead = moved, torch.lerp(moved, kernel, -count / (count + 3))
        return kernel

    def _product(self, kernel: Tensor) -> Tensor:
        if self.matrix is not None:
            return torch.bmm(kernel.reshape(len(kernel), 1, -1), self.matrix).view(kernel.shape)
        full = irfft2(rfft2(kernel, self.grid) * self.spectrum, self.grid)
        return full[:, : kernel.shape[1], : kernel.shape[2]]


def plain_round(
    canvas: Canvas,
    kernel: Tensor,
    weight: Tensor | float,
    ridge: Tensor | float,
    inside: Tensor | None = None,
) -> tuple[Canvas, Tensor]:
    """Fit (B, h, w) kernels to the edges of the cartoon, with no prior but k ≥ 0 and a ridge."""
    transfer = transfer_function(kernel, canvas.shape)[:, None]
    flat = cartoon(canvas, rfft2(canvas.filled), transfer, weight)
    predicted = irfft2(flat * transfer, canvas.shape)
    canvas, rough = canvas.refilled(predicted), roughness(canvas.shape, kernel)
    auto = irfft2(squared_modulus(flat).sum(1) * rough, canvas.shape)
    descent = irfft2((flat.conj() * rfft2(canvas.filled - predicted)).sum(1) * rough, canvas.shape)
    fitted = NormalEquations(auto, descent, kernel, ridge, inside).solve(kernel) + 1e-9 * kernel
    return canvas, fitted / fitted.sum((1, 2), keepdim=True)


def _unpadded_spectra(lags: Tensor, inside: Tensor) -> Tensor:
    """The values of the spectrum that each kernel has on its own support, some of them twice.

    The step follows from them, so with these a padded kernel is improved just as it is alone.
    """
    waves = []
    for profile in (inside.amax(2), inside.amax(1)):
        side, taps = profile.shape[1], profile.sum(1).long().view(-1, 1, 1)
        grids = [fast_length(2 * n, step=4) for n in range(1, side + 1)]
        lag = torch.arange(1 - side, side, device=lags.device)
        turns = torch.arange(grids[-1], device=lags.device)[:, None] * lag
        angles = 2 * math.pi * (turns / uploaded(grids, lags)[taps - 1]).frac()
        waves.append(torch.complex(angles.cos(), angles.sin()) * (lag.abs() < taps))
    return (waves[0] @ lags.to(waves[0]) @ waves[1].mT).real


def _central_lags(correlation: Tensor, height: int, width: int) -> Tensor:
    for dim, side in ((1, height), (2, width)):
        lags = torch.arange(side, device=correlation.device) - side // 2
        correlation = correlation.index_select(dim, lags % correlation.shape[dim])
    return correlation
