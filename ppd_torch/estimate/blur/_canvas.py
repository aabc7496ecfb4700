"""Blurred regions on a periodic grid, and a first guess at their sharp edges."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from ppd_torch.operators import laplacian_spectrum

_SPECTRUM_LAGS = 4.0  # The power spectrum is smoothed by a Gaussian window of lags this wide.
_PENALTIES = (0.004, 0.016, 0.06, 0.25, 1.0, 4.0)  # of the half-quadratic splitting
_CELL = 8


@dataclass(frozen=True)
class Canvas:
    """B separate problems, each with N regions that share one kernel, as (B, N, H, W).

    The grid is larger than a region. What was not seen, in that margin, in holes and above the
    clipping level, is filled in from the current estimate, so the blur can be taken as circular.

    Attributes:
        observed: The regions, scaled so that their gradients have a mean square of 1.
        filled: The same with the latest guess at what was not seen.
        seen: True where a pixel was measured, if only as a lower bound.
        exact: True where it was measured and not clipped.
        contrast: The typical size of the gradients near each pixel, drawn towards 1.
        power: The smoothed spectrum of the gradients, of mean 1, as (B, H, W // 2 + 1).
    """

    observed: Tensor
    filled: Tensor
    seen: Tensor
    exact: Tensor
    contrast: Tensor
    power: Tensor

    @property
    def shape(self) -> tuple[int, int]:
        return self.observed.shape[-2], self.observed.shape[-1]

    def refilled(self, predicted: Tensor) -> "Canvas":
        hidden = torch.where(self.seen, predicted.maximum(self.observed), predicted)
        return replace(self, filled=torch.where(self.exact, self.observed, hidden))

    def noise_share(self) -> float:
        """Roughly the share of the squared gradients that white noise accounts for."""
        power = self.power.cpu()
        rough = roughness(self.shape, power)
        return 4 * float((power / rough)[:, rough > 2][:, ::5].quantile(0.3))

    def exact_gradients(self) -> Tensor:
        """True where both pixels of a difference are exact, as (B, N, 2, H, W)."""
        return torch.stack([self.exact & self.exact.roll(-1, dim) for dim in (-2, -1)], -3)


def on_canvas(
    regions: Tensor, clipped: Tensor, usable: Tensor | None, grid: tuple[int, int]
) -> Canvas:
    """Place (B, N, h, w) regions on a grid with even sides. The masks are boolean."""
    margins = 0, grid[1] - regions.shape[3], 0, grid[0] - regions.shape[2]
    seen = pad(torch.ones_like(clipped) if usable is None else usable, margins)
    exact = seen & ~pad(clipped, margins)
    observed = _bridged(_bridged(regions, grid[0], -2), grid[1], -1)
    observed = observed - observed.mean((2, 3), keepdim=True)
    gradients = differences(observed) * seen[:, :, None]
    energy = gradients.square().sum(2)
    mean = (energy.sum((1, 2, 3)) / seen.sum((1, 2, 3)).clamp(min=1)).view(-1, 1, 1, 1) + 1e-20
    local = avg_pool2d(avg_pool2d(energy / mean, _CELL, ceil_mode=True), 5, 1, 2, False, False)
    contrast = interpolate((local + 0.05) ** 0.25, grid, mode="bilinear")
    observed = observed / mean.sqrt()
    spectrum = squared_modulus(torch.fft.rfft2(observed)).sum(1) * roughness(grid, observed)
    correlation = torch.fft.irfft2(spectrum, s=grid)
    window = _bell(grid[0], observed)[:, None] * _bell(grid[1], observed)
    power = torch.fft.rfft2(correlation * window / (correlation[:, :1, :1] + 1e-20)).real.relu()
    return Canvas(observed, observed, seen, exact, contrast, power)


def cartoon(canvas: Canvas, blurred: Tensor, transfer: Tensor, weight: Tensor | float) -> Tensor:
    """The spectrum of a piecewise flat image x that lowers ‖k ∗ x - b‖² + weight ‖∇x‖₀.

    This is the half-quadratic splitting of Xu, Zheng and Jia (CVPR 2013). `blurred` is the
    spectrum of b, and the weight follows the local contrast so that shadows keep their edges.
    """
    passed, rough = squared_modulus(transfer), roughness(canvas.shape, canvas.observed)
    data, price = blurred * transfer.conj(), weight * canvas.contrast.square()
    spectrum = data * (passed + _PENALTIES[0] * rough).reciprocal()
    for penalty in _PENALTIES[1:]:
        image = torch.fft.irfft2(spectrum, s=canvas.shape)
        down, right = image.roll(-1, -2).sub_(image), image.roll(-1, -1).sub_(image)
        kept = (down * down).addcmul_(right, right).sub_(price, alpha=1 / penalty).sign_().relu_()
        down, right = down.mul_(kept), right.mul_(kept)
        pull = down.roll(1, -2).sub_(down).add_(right.roll(1, -1)).sub_(right)
        spectrum = torch.add(data, torch.fft.rfft2(pull), alpha=penalty)
        spectrum *= (passed + penalty * rough).reciprocal()
    return spectrum


def differences(images: Tensor) -> Tensor:
    """The circular gradient of (..., H, W) images, as (..., 2, H, W)."""
    shifted = torch.stack([images.roll(-1, dim) for dim in (-2, -1)], -3)
    return shifted.sub_(images.unsqueeze(-3))


def squared_modulus(spectrum: Tensor) -> Tensor:
    return torch.addcmul(spectrum.real.square(), spectrum.imag, spectrum.imag)


def roughness(shape: tuple[int, int], like: Tensor) -> Tensor:
    """How much the gradient multiplies the power at each frequency of `rfft2`."""
    return laplacian_spectrum(like.new_empty(()).expand(shape), 2)


def _bridged(images: Tensor, length: int, dim: int) -> Tensor:
    """Lengthen one axis by a ramp from its last line back to its first."""
    images = images.movedim(dim, -1)
    ramp = torch.linspace(0, 1, length - images.shape[-1] + 2).to(images)[1:-1]
    bridge = torch.lerp(images[..., -1:], images[..., :1], ramp)
    return torch.cat([images, bridge], -1).movedim(-1, dim)


def _bell(length: int, like: Tensor) -> Tensor:
    lags = torch.fft.fftfreq(length, 1 / length).to(like)
    return torch.exp(-0.5 * (lags / _SPECTRUM_LAGS).square().clamp(max=60))
