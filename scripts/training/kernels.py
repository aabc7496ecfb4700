"""Random blur kernels, drawn from torch's global generator."""

import math

import torch
from torch import Tensor
from torch.nn.functional import affine_grid, avg_pool2d, conv2d, grid_sample, pad
from torchvision.transforms.v2 import InterpolationMode, functional


def uniform(low: float, high: float) -> float:
    return low + (high - low) * torch.rand(()).item()


def log_uniform(low: float, high: float) -> float:
    return math.exp(uniform(math.log(low), math.log(high)))


def chance(probability: float) -> bool:
    return uniform(0, 1) < probability


def random_kernel(size: int) -> Tensor:
    """Camera shake, a line, a Gaussian, a disk or no blur, as (size, size) of sum 1."""
    draws = [shake, _line, _gaussian, _disk, _identity]
    odds = [0.36, 0.05, 0.45, 0.08, 0.06] if size <= 11 else [0.8, 0.07, 0.07, 0.05, 0.01]
    kernel = draws[int(torch.multinomial(torch.tensor(odds), 1))](size)
    return kernel / kernel.sum()


def mismeasure(kernel: Tensor) -> Tensor:
    """The kernel a little turned, stretched, smeared and uneven, as a measured one is."""
    warp = torch.eye(2, 3) + pad(0.05 * torch.randn(2, 2), (0, 1))
    grid = affine_grid(warp[None], [1, 1, *kernel.shape], align_corners=False)
    wrong = grid_sample(kernel[None, None], grid, align_corners=False)[0, 0]
    wrong = _soften(wrong, uniform(0.1, 0.55)) * (uniform(0, 0.2) * torch.randn_like(wrong)).exp()
    return wrong / wrong.sum()


def misjudge(kernel: Tensor) -> Tensor:
    """The kernel turned by some degrees and scaled by some percent, or roughly measured."""
    if chance(0.3):
        return mismeasure(kernel)
    angle, zoom = uniform(-7, 7), log_uniform(0.92, 1.15)
    wrong = functional.affine(kernel[None], angle, [0, 0], zoom, [0, 0], InterpolationMode.BILINEAR)
    return wrong[0] / wrong.sum()


def guessed_kernel(size: int) -> tuple[Tensor, Tensor]:
    """A line or a disk, and the one that a user gives who has judged it by eye.

    The zeros of their spectra differ, which is what makes a restoration ring.
    """
    zooms = 1.0, log_uniform(0.9, 1.13)
    if chance(0.65):
        angle, reach = uniform(0, math.pi), uniform(0.55, 0.88) * (size // 2)
        angles = angle, angle + math.radians(uniform(-6, 6))
        true, told = (_line_to(size, a, z * reach) for a, z in zip(angles, zooms, strict=True))
    else:
        radius = uniform(0.2, 0.44) * size
        true, told = (_disk_of(size, zoom * radius) for zoom in zooms)
    return true / true.sum(), told / told.sum()


def _soften(kernel: Tensor, sigma: float) -> Tensor:
    taps = (-0.5 * (torch.arange(-2, 3) / sigma) ** 2).exp()
    return conv2d(kernel[None], taps.outer(taps)[None, None], padding=2)[0]


def _trace(path: Tensor, dwell: Tensor, size: int) -> Tensor:
    """Expose a path of (row, column) offsets from the centre, with linear interpolation."""
    offsets = torch.arange(size) - size // 2
    rows, columns = (1 - (path.T[..., None] - offsets).abs()).clamp_min(0)
    return (rows * dwell[:, None]).T @ columns


def shake(size: int) -> Tensor:
    """A hand's path: a few harmonics with falling amplitudes, travelled at an uneven pace."""
    harmonics = torch.arange(1, 9)
    waves = (math.pi * torch.linspace(0, 1, 200)[:, None] * harmonics).cos()
    path = waves @ (torch.randn(8, 2) / harmonics[:, None] ** uniform(1.0, 2.0))
    dwell = (waves @ (0.5 * torch.randn(8) / harmonics.sqrt())).exp()
    middle = (path.amax(0) + path.amin(0)) / 2
    path -= middle.lerp(dwell @ path / dwell.sum(), uniform(0, 1))
    path *= uniform(0.6, 1.0) * (size // 2 - 0.5) / path.abs().max()
    return _soften(_trace(path, dwell, size), uniform(0.2, 0.65))


def _line(size: int) -> Tensor:
    angle = uniform(0, math.pi) if chance(0.7) else math.pi / 2 * chance(0.5)
    return _line_to(size, angle, uniform(0.5, 1.0) * (size // 2))


def _line_to(size: int, angle: float, reach: float) -> Tensor:
    end = reach * torch.tensor([math.sin(angle), math.cos(angle)])
    return _trace(torch.linspace(-1, 1, 200)[:, None] * end, torch.ones(200), size)


def _gaussian(size: int) -> Tensor:
    """Round or oval; the small ones may be cut off so early that they are nearly boxes."""
    sigma = log_uniform(size / 10, size * (0.8 if size <= 11 else 0.2))
    offsets = torch.cartesian_prod(*2 * [torch.arange(size) - float(size // 2)])
    if chance(0.3):
        offsets = offsets @ (torch.eye(2) + 0.25 * torch.randn(2, 2))
    return (-0.5 * offsets.square().sum(1) / sigma**2).exp().reshape(size, size)


def _disk(size: int) -> Tensor:
    return _disk_of(size, uniform(0.25, 0.5) * size)


def _disk_of(size: int, radius: float) -> Tensor:
    offsets = (torch.arange(4 * size) + 0.5) / 4 - size / 2
    inside = offsets[:, None].hypot(offsets) <= radius
    return avg_pool2d(inside[None].float(), 4)[0]


def _identity(size: int) -> Tensor:
    return pad(torch.ones(1, 1), 4 * [size // 2])
