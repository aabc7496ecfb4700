"""Random blurs that can be drawn at any resolution, from torch's global generator."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import conv2d, pad
from training.kernels import chance, log_uniform, uniform

from ppd_torch.operators import disk_kernel, gaussian_kernel

_SAMPLES = 300  # along a path
KINDS = {"shake": 0.57, "motion": 0.1, "defocus": 0.11, "gaussian": 0.1, "none": 0.12}


class RandomBlur(NamedTuple):
    """A path of (row, column) offsets with the time spent at each, seen through a lens."""

    kind: str
    path: Tensor
    dwell: Tensor
    radius: float = 0.0  # of the lens's disk
    sigma: float = 0.0  # of its Gaussian
    rim: float = 0.0  # how much brighter the disk's edge is than its middle

    def kernel(self, side: int, zoom: float = 1.0) -> Tensor:
        """As (side, side) taps, in an image that is enlarged `zoom` times."""
        offsets = torch.arange(side) - side // 2
        rows, columns = (1 - (zoom * self.path.T[..., None] - offsets).abs()).clamp_min(0)
        kernel = (rows * self.dwell[:, None]).T @ columns
        if self.radius:
            disk = disk_kernel(zoom * self.radius).float()
            lags = (torch.arange(len(disk)) - len(disk) // 2) / max(len(disk) // 2, 1)
            kernel = convolved(kernel, disk * (self.rim * (lags[:, None] ** 2 + lags**2)).exp())
        if self.sigma:
            kernel = convolved(kernel, gaussian_kernel(zoom * self.sigma).float())
        return kernel / kernel.sum()

    def drifted(self, drift: Tensor) -> "RandomBlur":
        """The path as another part of the frame sees it, if the camera also turned."""
        path = self.path + torch.linspace(-1, 1, len(self.path))[:, None] * drift
        return self._replace(path=path - self.dwell @ path / self.dwell.sum())


def convolved(image: Tensor, symmetric: Tensor) -> Tensor:
    padded = pad(image[None], 4 * [len(symmetric) // 2], "replicate")
    return conv2d(padded, symmetric[None, None])[0]


def random_blur(reach: float, kind: str | None = None) -> RandomBlur:
    """A blur whose mass lies within `reach` pixels of its centre, along both axes."""
    kind = kind or list(KINDS)[int(torch.multinomial(torch.tensor(list(KINDS.values())), 1))]
    still = RandomBlur(kind, torch.zeros(1, 2), torch.ones(1))
    if kind == "none":
        return still
    if kind == "gaussian":
        return still._replace(sigma=reach * uniform(0.15, 0.33))
    if kind == "defocus":
        disk = still._replace(radius=reach * uniform(0.5, 0.9))
        return disk if chance(0.5) else disk._replace(sigma=reach / 14, rim=uniform(-0.7, 0.7))
    path, dwell = _line() if kind == "motion" else _tremor() if chance(0.6) else _jerks()
    if kind == "shake":
        dwell = _uneven(dwell)
    path = path - dwell @ path / dwell.sum()
    blur = RandomBlur(kind, path * (reach - 1) / path.abs().max(), dwell)
    if chance(0.12):
        return blur._replace(path=0.8 * blur.path, radius=reach * uniform(0.1, 0.25))
    return blur._replace(sigma=reach * log_uniform(0.015, 0.06) if chance(0.5) else 0.0)


def _line() -> tuple[Tensor, Tensor]:
    angle = uniform(0, math.pi) if chance(0.7) else math.pi / 2 * chance(0.5)
    direction = torch.tensor([math.sin(angle), math.cos(angle)])
    return torch.linspace(-1, 1, _SAMPLES)[:, None] * direction, torch.ones(_SAMPLES)


def _tremor() -> tuple[Tensor, Tensor]:
    """A few harmonics with falling amplitudes, travelled at an uneven pace."""
    harmonics = torch.arange(1, 9)
    phases = math.pi * torch.linspace(0, 1, _SAMPLES)[:, None] * harmonics
    waves = (phases + chance(0.5) * 2 * math.pi * torch.rand(8)).cos()
    path = waves @ (torch.randn(8, 2) / harmonics[:, None] ** uniform(1.0, 2.4))
    return path, (waves @ (uniform(0, 0.6) * torch.randn(8) / harmonics.sqrt())).exp()


def _jerks() -> tuple[Tensor, Tensor]:
    """A velocity that drifts, and now and then changes at once."""
    jolts = 1 + 15 * (torch.rand(_SAMPLES, 1) < 0.008)
    velocity = (jolts * torch.randn(_SAMPLES, 2)).cumsum(0)
    velocity = velocity - uniform(0.3, 1) * velocity.mean(0)
    return velocity.cumsum(0), torch.ones(_SAMPLES)


def _uneven(dwell: Tensor) -> Tensor:
    """A hand may rest, mostly at one end of its path, and lamps flicker."""
    time = torch.linspace(0, 1, _SAMPLES)
    if chance(0.3):
        dwell = dwell * (1 + uniform(0.2, 0.8) * (uniform(15, 70) * time).sin())
    if chance(0.3):
        rest = (-(((time - (0 if chance(0.6) else uniform(0, 1))) / 0.03) ** 2)).exp()
        dwell = dwell + log_uniform(0.15, 1.0) * dwell.sum() * rest / rest.sum()
    return dwell
