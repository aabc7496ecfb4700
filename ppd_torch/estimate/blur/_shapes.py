"""The line, disk and Gaussian that come closest to a kernel of any shape."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.fft import fftfreq, rfftfreq

from ppd_torch.estimate.blur._canvas import roughness, squared_modulus
from ppd_torch.estimate.blur._kernels import centroid, extent, offsets, trimmed
from ppd_torch.operators import disk_kernel, gaussian_kernel, motion_kernel, transfer_function

_FULL_WIDTH = math.sqrt(8 * math.log(2))  # at half maximum, of a Gaussian of deviation 1
_FREQUENCIES = 24  # each way; more would lie beyond what the kernel lets through


class Candidate(NamedTuple):
    """A blur that the image may have. The fields are those of `BlurEstimate`."""

    kernel: Tensor
    kind: str
    size: float


def no_blur() -> Candidate:
    return Candidate(torch.ones(1, 1, dtype=torch.float32), "none", 0.0)


def shake(kernel: Tensor) -> Candidate:
    kernel = trimmed(kernel).cpu()
    return Candidate(kernel, "shake", extent(kernel))


def motion(length: float, angle: float) -> Candidate:
    return Candidate(motion_kernel(length, angle).float(), "motion", length)


def defocus(radius: float) -> Candidate:
    return Candidate(disk_kernel(radius).float(), "defocus", 2 * radius)


def gaussian(sigma: float) -> Candidate:
    return Candidate(gaussian_kernel(sigma).float(), "gaussian", _FULL_WIDTH * sigma)


class ShapeFit:
    """Compares kernels by their spectra, weighted by what an error costs a restoration."""

    def __init__(self, kernel: Tensor) -> None:
        side = 2 * max(*kernel.shape, _FREQUENCIES)
        rows = torch.arange(-_FREQUENCIES, _FREQUENCIES)
        low = (rows[:, None], torch.arange(_FREQUENCIES + 1))
        self.down, self.right = fftfreq(side)[low[0]].float(), rfftfreq(side)[low[1]].float()
        middle = centroid(kernel)
        turns = self.down * middle[0] + self.right * middle[1]
        self.target = transfer_function(kernel, (side, side))[low] * torch.exp(2j * math.pi * turns)
        rough = roughness((side, side), kernel)[low]
        self.weight = 1 / ((squared_modulus(self.target) + 0.02) * (rough + 10 / side**2))
        down = offsets(kernel.shape[0], kernel)[:, None] - middle[0]
        right = offsets(kernel.shape[1], kernel) - middle[1]
        self.moments = [float((kernel * m).sum()) for m in (down**2, right**2, down * right)]

    def gaussian(self) -> tuple[Candidate, float]:
        """The closest Gaussian and its misfit, which is 0 for a match and 1 for no blur."""
        squared = 2 * math.pi**2 * (self.down**2 + self.right**2)
        sigma, misfit = self._best(self._sizes(0.5), lambda s: torch.exp(-squared * s**2))
        return gaussian(sigma), misfit

    def defocus(self) -> tuple[Candidate, float]:
        phase = 2 * math.pi * torch.hypot(self.down, self.right) + 1e-6
        radius, misfit = self._best(
            self._sizes(2), lambda r: 2 * torch.special.bessel_j1(phase * r) / (phase * r)
        )
        return defocus(radius), misfit

    def motion(self) -> tuple[Candidate, float]:
        down, right, mixed = self.moments
        angle = math.atan2(2 * mixed, right - down) / 2

        def line(length: Tensor | float, angle: Tensor) -> Tensor:
            return torch.sinc(length * (self.down * angle.sin() + self.right * angle.cos()))

        length, _ = self._best(self._sizes(12), lambda n: line(n, torch.tensor(angle)))
        angle, _ = self._best(angle + torch.linspace(-0.15, 0.15, 61), lambda a: line(length, a))
        length, misfit = self._best(self._sizes(12), lambda n: line(n, torch.tensor(angle)))
        return motion(length, -math.degrees(angle)), misfit

    def _sizes(self, per_variance: float) -> Tensor:
        """Sizes around the one that has the kernel's second moment."""
        size = math.sqrt(per_variance * (self.moments[0] + self.moments[1] + 0.01))
        return size * torch.linspace(-0.7, 0.25, 96).exp()

    def _best(self, values: Tensor, spectrum: Callable[[Tensor], Tensor]) -> tuple[float, float]:
        errors = squared_modulus(self.target - spectrum(values[:, None, None])) * self.weight
        scale = (squared_modulus(self.target - 1) * self.weight).sum() + 1e-12
        least, index = errors.sum((1, 2)).min(0)
        return float(values[index]), float(least / scale)
