"""Generated specimens and skies, and their exposure on a camera that counts photons."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from ppd_torch.operators import (
    airy_kernel,
    confocal_kernel,
    gaussian_kernel,
    moffat_kernel,
    widefield_kernel,
)

Random = np.random.Generator
Shape = tuple[int, ...]


class Exposure(NamedTuple):
    """An observation in counts, with its truth in photons and the camera that made it."""

    name: str
    truth: np.ndarray
    counts: np.ndarray
    psf: np.ndarray
    gain: float
    offset: float
    read_noise: float  # In photons.

    def in_photons(self, counts: np.ndarray) -> np.ndarray:
        return (counts.astype(float) - self.offset) / self.gain

    def psnr(self, photons: np.ndarray) -> float:
        return float(10 * np.log10(self.truth.max() ** 2 / np.mean((photons - self.truth) ** 2)))


def _log_uniform(rng: Random, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _texture(rng: Random, shape: Shape, width: float) -> np.ndarray:
    """A smooth random field with a standard deviation of one."""
    field = ndimage.gaussian_filter(rng.standard_normal(shape), width, mode="wrap")
    return field / field.std()


def _radius(rng: Random, shape: Shape, size: float) -> np.ndarray:
    """The distance from a random point, in a randomly stretched metric in which `size` is 1."""
    axes = np.ogrid[tuple(map(slice, shape))]
    centre = rng.uniform(0.15, 0.85, len(shape)) * shape
    squares = (((a - c) / rng.uniform(0.7, 1.4)) ** 2 for a, c in zip(axes, centre, strict=True))
    return np.sqrt(sum(squares)) / size


def spots(rng: Random, shape: Shape) -> np.ndarray:
    scene, count = np.zeros(shape), int(_log_uniform(rng, 40, 500))
    scene[tuple(rng.integers(0, shape, (count, len(shape))).T)] = rng.lognormal(0, 0.6, count)
    return ndimage.gaussian_filter(scene, rng.uniform(0.4, 1.2))


def fibres(rng: Random, shape: Shape) -> np.ndarray:
    scene = np.zeros(shape)
    for _ in range(int(_log_uniform(rng, 8, 50))):
        heading = rng.standard_normal(len(shape)) + 0.06 * rng.standard_normal(
            (400, len(shape))
        ).cumsum(0)
        heading[:, :-2] *= 0.4  # Cells lie flat.
        path = (0.3 * heading / np.linalg.norm(heading, axis=1, keepdims=True)).cumsum(0)
        points = (path - path[200] + rng.uniform(0, shape)).astype(int)
        inside = ((points >= 0) & (points < shape)).all(1)
        np.add.at(scene, tuple(points[inside].T), rng.lognormal(0, 0.5))
    return scene


def shells(rng: Random, shape: Shape) -> np.ndarray:
    scene = np.zeros(shape)
    for _ in range(rng.integers(3, 9)):
        size, thickness = rng.uniform(5, 22), rng.uniform(0.6, 2)
        distance = size * (_radius(rng, shape, size) - 1)
        scene += rng.lognormal(0, 0.4) * np.exp(-0.5 * (distance / thickness) ** 2)
    return scene * np.exp(rng.uniform(0, 0.7) * _texture(rng, shape, rng.uniform(1, 3)))


def bodies(rng: Random, shape: Shape) -> np.ndarray:
    """Solid shapes with some texture, such as nuclei."""
    scene = np.zeros(shape)
    for _ in range(rng.integers(3, 9)):
        scene = np.maximum(
            scene, rng.lognormal(0, 0.4) * (_radius(rng, shape, rng.uniform(4, 15)) < 1)
        )
    return scene * np.exp(rng.uniform(0.1, 0.5) * _texture(rng, shape, rng.uniform(1, 2.5)))


def networks(rng: Random, shape: Shape) -> np.ndarray:
    """Sheets that wind through a part of the volume, such as membranes."""
    sheets = np.exp(-((_texture(rng, shape, rng.uniform(2.5, 5)) / 0.25) ** 2))
    return sheets * (_texture(rng, shape, 8) + rng.uniform(-0.5, 1)).clip(0, 1)


def rods(rng: Random, shape: Shape) -> np.ndarray:
    """Boxes with sharp edges, such as crystals and test targets."""
    scene = np.zeros(shape)
    for _ in range(rng.integers(8, 25)):
        sides = rng.permutation([rng.integers(8, 30), *rng.integers(2, 6, len(shape) - 1)])
        corner = rng.integers(0, shape)
        scene[tuple(map(slice, corner, corner + sides))] = rng.uniform(0.5, 1)
    return scene


def walls(rng: Random, shape: Shape) -> np.ndarray:
    """The outsides of solid shapes, such as vessels and the outlines of cells."""
    solid = (rods if rng.random() < 0.5 else bodies)(rng, shape)
    solid = ndimage.grey_dilation(solid, rng.integers(1, 4))
    return solid * (ndimage.grey_erosion(solid, 3) == 0)


SPECIMENS: tuple[Callable[[Random, Shape], np.ndarray], ...] = (
    *(spots, fibres, shells, bodies, networks, rods),
)


def microscope_kernel(rng: Random, is_confocal: bool, shape: Shape = (17, 17, 17)) -> np.ndarray:
    na, wavelength = rng.choice([0.8, 1.1, 1.3, 1.4]), rng.uniform(0.45, 0.65)
    pixel = wavelength / na * _log_uniform(rng, 0.1, 0.4)
    voxel = pixel * rng.uniform(1.5, 3.2) * 1.4 / na, pixel, pixel
    if is_confocal:
        return confocal_kernel(na, wavelength, voxel, shape=(13, 9, 9)).numpy()
    mismatch = {"sample_index": 1.4, "depth": 6.0} if na > 1.35 and rng.random() < 0.5 else {}
    return widefield_kernel(na, wavelength, voxel, shape=shape, **mismatch).numpy()


def expose(
    rng: Random, name: str, scene: np.ndarray, psf: np.ndarray, peak: float, sky: np.ndarray | float
) -> Exposure:
    """What the kernel sees wholly of the scene, with `peak` photons at its brightest."""
    blurred = signal.fftconvolve(scene, psf, "valid").clip(0)
    scale = peak / blurred.max()
    middle = tuple(slice(n // 2, n // 2 + m) for n, m in zip(psf.shape, blurred.shape, strict=True))
    gain, offset, read_noise = _log_uniform(rng, 0.5, 4), rng.uniform(50, 400), rng.uniform(0.7, 3)
    photons = rng.poisson(scale * blurred + sky) + read_noise * rng.standard_normal(blurred.shape)
    counts = (offset + gain * photons).round().astype(np.float32)
    return Exposure(name, scale * scene[middle] + sky, counts, psf, gain, offset, read_noise)


def stack(seed: int, size: Shape = (16, 40, 40)) -> Exposure:
    """A fluorescence stack. Some have a far brighter body just outside the field."""
    rng, specimen = np.random.default_rng(seed), SPECIMENS[seed % len(SPECIMENS)]
    is_confocal, has_neighbour = seed // len(SPECIMENS) % 3 == 2, seed % 5 == 4
    psf = microscope_kernel(rng, is_confocal)
    shape = tuple(side + taps - 1 for side, taps in zip(size, psf.shape, strict=True))
    scene = ndimage.gaussian_filter(specimen(rng, shape), rng.uniform(0.3, 0.9))
    name = f"{specimen.__name__}, {'confocal' if is_confocal else 'widefield'}"
    return _stack_of(rng, name, scene, psf, has_neighbour)


def varied_stack(seed: int, size: Shape = (14, 32, 32)) -> Exposure:
    """A small stack of more kinds than `stack` has: with walls, finer detail and deeper kernels."""
    rng, kinds = np.random.default_rng([1, seed]), (*SPECIMENS, walls, fibres)
    psf = microscope_kernel(rng, seed % 3 == 2, (17, 17, 17) if seed % 16 < 8 else (25, 21, 21))
    shape = tuple(side + taps - 1 for side, taps in zip(size, psf.shape, strict=True))
    specimen, in_view = (
        kinds[seed % len(kinds)],
        np.s_[tuple(slice(n // 2, -(n // 2)) for n in psf.shape)],
    )
    while not (scene := specimen(rng, shape))[in_view].max() > 0.2 * scene.max():
        pass
    scene = ndimage.gaussian_filter(scene, rng.uniform(0.1, 0.9))
    return _stack_of(rng, specimen.__name__, scene, psf, seed % 5 == 4)


def _stack_of(
    rng: Random, name: str, scene: np.ndarray, psf: np.ndarray, has_neighbour: bool
) -> Exposure:
    shape = scene.shape
    if rng.random() < 0.5:  # The stack spans the whole specimen.
        scene[: psf.shape[0] // 2] = scene[-(psf.shape[0] // 2) :] = 0
    if has_neighbour:
        axis, body = rng.integers(3), [slice(n // 2 - 6, n // 2 + 6) for n in shape]
        body[axis] = slice(max(psf.shape[axis] // 2 - 7, 0), psf.shape[axis] // 2 - 2)
        scene[tuple(body)] += _log_uniform(rng, 2, 20) * scene.max()
    peak = _log_uniform(rng, 25, 5000)
    sky = peak * rng.choice([0, 0, _log_uniform(rng, 0.01, 0.3)])
    return expose(rng, name + ", bright neighbour" * has_neighbour, scene, psf, peak, sky)


def _plane_kernel(rng: Random) -> np.ndarray:
    width = rng.uniform(2.2, 5)
    kernels = (
        moffat_kernel(width, 3, 21),
        gaussian_kernel(width / 2.35, 21),
        airy_kernel(1.2 * width, 21),
    )
    return kernels[rng.integers(3)].numpy()


def plane(seed: int, size: Shape = (108, 108)) -> Exposure:
    """A thin fluorescent specimen, in focus."""
    rng, specimen = np.random.default_rng(seed), SPECIMENS[seed % len(SPECIMENS)]
    psf, peak = _plane_kernel(rng), _log_uniform(rng, 15, 5000)
    scene = specimen(rng, tuple(side + 20 for side in size))
    scene = ndimage.gaussian_filter(scene, rng.uniform(0.3, 0.9))
    sky = peak * rng.choice([0, _log_uniform(rng, 0.01, 0.5)])
    return expose(rng, specimen.__name__, scene, psf, peak, sky)


def star_field(seed: int, size: Shape = (108, 108)) -> Exposure:
    """Stars over several decades of flux, with galaxies, on a sloping sky."""
    rng, shape = np.random.default_rng(seed), tuple(side + 20 for side in size)
    scene, count = np.zeros(shape), int(_log_uniform(rng, 10, 150))
    scene[tuple(rng.integers(0, shape, (count, 2)).T)] = 10 ** (2.5 * rng.random(count) ** 2)
    for _ in range(rng.integers(0, 3)):
        disk = np.exp(0.3 * _texture(rng, shape, 2) - _radius(rng, shape, rng.uniform(3, 12)))
        scene += _log_uniform(rng, 0.1, 5) * disk
    rows, columns = np.mgrid[: size[0], : size[1]] / max(size)
    level = _log_uniform(rng, 5, 2000)
    sky = level * (1 + rng.uniform(-0.2, 0.2) * rows + rng.uniform(-0.2, 0.2) * columns)
    return expose(
        rng, "stars", scene, _plane_kernel(rng), level**0.5 * _log_uniform(rng, 30, 1500), sky
    )


def lit_photograph(seed: int, photo: np.ndarray, size: Shape = (108, 108)) -> Exposure:
    """A part of a grey photograph in linear light, which stands for any scene without a sky."""
    rng = np.random.default_rng(seed)
    top, left = rng.integers(0, np.subtract(photo.shape, size) - 20)
    scene = photo[top : top + size[0] + 20, left : left + size[1] + 20] ** 2.2 + 1e-3
    return expose(rng, "photograph", scene, _plane_kernel(rng), _log_uniform(rng, 50, 5000), 0.0)
