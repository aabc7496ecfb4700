"""The line, disk and Gaussian that come closest to a kernel of any shape."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ppd_torch.estimate.blur._canvas import roughness, squared_modulus
from ppd_torch.estimate.blur._kernels import centroid, extent, moments, trimmed
from ppd_torch.estimate.blur._notches import disk_spectrum
from ppd_torch.operators import disk_kernel, gaussian_kernel, motion_kernel, transfer_function

_FULL_WIDTH = math.sqrt(8 * math.log(2))  # at half maximum, of a Gaussian of deviation 1
_FREQUENCIES = 24  # each way; more would lie beyond what the kernel lets through


class Shape(NamedTuple):
    """A kernel on the CPU, with its kind and size as in `BlurEstimate`."""

    kernel: Tensor
    kind: str
    size: float


def shake(kernel: Tensor) -> Shape:
    kernel = trimmed(kernel)
    return Shape(kernel, "shake", extent(kernel))


def motion(length: float, angle: float) -> Shape:
    return Shape(motion_kernel(length, angle).float(), "motion", length)


def defocus(radius: float) -> Shape:
    return Shape(disk_kernel(radius).float(), "defocus", 2 * radius)


def gaussian(sigma: float) -> Shape:
    return Shape(gaussian_kernel(sigma).float(), "gaussian", _FULL_WIDTH * sigma)


class ShapeFit:
    """Compares kernels by their spectra, weighted by what an error costs a restoration."""

    def __init__(self, kernel: Tensor) -> None:
        self.side = 2 * max(*kernel.shape, _FREQUENCIES)
        self.low = (
            torch.arange(-_FREQUENCIES, _FREQUENCIES)[:, None],
            torch.arange(_FREQUENCIES + 1),
        )
        self.down, self.right = (index.float() / self.side for index in self.low)
        self.target, self.moments = self._spectrum(kernel), moments(kernel)
        rough = roughness((self.side, self.side), kernel)[self.low]
        self.weight = 1 / ((squared_modulus(self.target) + 0.02) * (rough + 10 / self.side**2))

    def misfit(self, kernel: Tensor) -> float:
        """0 for the kernel itself, and 1 for the kernel that does not blur."""
        return float(self._errors(self._spectrum(kernel)) / (self._errors(torch.ones(())) + 1e-12))

    def gaussian(self) -> Shape:
        squared = 2 * math.pi**2 * (self.down**2 + self.right**2)
        return gaussian(self._best(self._sizes(0.5), lambda sigma: torch.exp(-squared * sigma**2)))

    def defocus(self) -> Shape:
        phase = 2 * math.pi * torch.hypot(self.down, self.right) + 1e-6
        return defocus(self._best(self._sizes(2), lambda radius: disk_spectrum(phase * radius)))

    def motion(self) -> Shape:
        down, right, mixed = self.moments
        angle = math.atan2(2 * mixed, right - down) / 2

        def line(length: Tensor | float, angle: Tensor) -> Tensor:
            return torch.sinc(length * (self.down * angle.sin() + self.right * angle.cos()))

        length = self._best(self._sizes(12), lambda own: line(own, torch.tensor(angle)))
        angle = self._best(angle + torch.linspace(-0.15, 0.15, 61), lambda own: line(length, own))
        length = self._best(self._sizes(12), lambda own: line(own, torch.tensor(angle)))
        return motion(length, -math.degrees(angle))

    def _spectrum(self, kernel: Tensor) -> Tensor:
        """At low frequencies, about the centre of mass."""
        row, column = centroid(kernel)
        ramp = torch.exp(2j * math.pi * (self.down * row + self.right * column))
        return transfer_function(kernel, (self.side, self.side))[self.low] * ramp

    def _sizes(self, per_variance: float) -> Tensor:
        """Sizes around the one that has the kernel's second moment."""
        size = math.sqrt(per_variance * (self.moments[0] + self.moments[1] + 0.01))
        return size * torch.linspace(-0.7, 0.25, 96).exp()

    def _errors(self, spectra: Tensor) -> Tensor:
        return (squared_modulus(self.target - spectra) * self.weight).sum((-2, -1))

    def _best(self, values: Tensor, spectrum: Callable[[Tensor], Tensor]) -> float:
        return float(values[self._errors(spectrum(values[:, None, None])).argmin()])
