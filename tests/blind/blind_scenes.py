"""Blurred photographs for the tests, simulated with SciPy alone."""

import io

import numpy as np
from PIL import Image
from scipy import ndimage, signal
from skimage import data


def scene(side=224):
    """A grey portrait with values in [0, 1]."""
    return (
        np.asarray(
            Image.fromarray(data.astronaut()).convert("L").resize((side, side), Image.LANCZOS)
        )
        / 255
    )


def hook(length=15, turns=0.75):
    """Shake along part of an ellipse, which no flip maps to itself."""
    turn = np.linspace(0, 2 * np.pi * turns, 400)
    path = np.stack([0.5 * np.sin(turn), 0.3 * np.cos(turn) + 0.04 * turn]) * (length - 1)
    rows, columns = np.maximum(
        1 - abs((path.T - path.mean(1)).T[..., None] - np.arange(-length + 3, length - 2)), 0
    )
    kernel = rows.T @ columns
    return kernel / kernel.sum()


def blurred(sharp, kernel):
    """(blurred, truth) of one size. The blur sees past the frame."""
    kernel = np.asarray(kernel)
    result = signal.fftconvolve(sharp, kernel, "valid")
    top, left = kernel.shape[0] // 2, kernel.shape[1] // 2
    return result, sharp[top : top + result.shape[0], left : left + result.shape[1]]


def stored(image, noise=0.004, quality=None):
    noisy = image + noise * np.random.default_rng(0).standard_normal(image.shape)
    pixels = (255 * noisy.clip(0, 1)).round().astype(np.uint8)
    if quality is None:
        return pixels
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, "JPEG", quality=quality)
    return np.array(Image.open(file))


def likeness(found, true):
    """The largest correlation of two slightly smoothed kernels over all shifts; 1 if equal."""
    found, true = (
        ndimage.gaussian_filter(np.pad(np.asarray(k, float), 3), 0.7) for k in (found, true)
    )
    return signal.correlate(found, true).max() / np.linalg.norm(found) / np.linalg.norm(true)


def psnr(pixels, truth):
    """Inside a margin, at the best shift of up to a pixel."""
    steps = (-1, -0.5, 0, 0.5, 1)
    moved = (ndimage.shift(pixels / 255, (i, j), order=1) for i in steps for j in steps)
    return max(-10 * np.log10(np.mean((own - truth)[12:-12, 12:-12] ** 2)) for own in moved)
