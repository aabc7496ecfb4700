"""Small scenes, and their exposure on a camera that counts photons."""

import numpy as np
from scipy import ndimage, signal

from ppd_torch.operators import gaussian_kernel, moffat_kernel, widefield_kernel

GAIN, OFFSET, READ_NOISE = 3.0, 250.0, 4.5  # All in counts.
MOFFAT, GAUSSIAN = moffat_kernel(3.2, 3.0, 21).numpy(), gaussian_kernel(1.8, 13).numpy()
WIDEFIELD = widefield_kernel(1.3, 0.55, (0.25, 0.11, 0.11), shape=(13, 13, 13)).numpy()


def expose(scene, kernel, sky=0.0, seed=0):
    """Counts as float32. The scene is dark beyond its faces."""
    rng = np.random.default_rng(seed)
    photons = rng.poisson(signal.fftconvolve(scene, kernel, "same").clip(0) + sky)
    counts = OFFSET + GAIN * photons + READ_NOISE * rng.standard_normal(scene.shape)
    return counts.round().astype(np.float32)


def photons(counts):
    return (np.asarray(counts, float) - OFFSET) / GAIN


def stars(size=150, faintest=2e3, brightest=2e5):
    """A scene with stars on a grid, their places and their fluxes."""
    places = 20 + 27 * np.argwhere(np.ones(((size - 14) // 27,) * 2))
    fluxes = np.random.default_rng(1).permutation(np.geomspace(faintest, brightest, len(places)))
    scene = np.zeros((size, size))
    scene[tuple(places.T)] = fluxes
    return scene, places, fluxes


def membranes(shape, peak, seed=2):
    """Winding sheets that fade towards the first column."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(shape), 3.5)
    ramp = np.linspace(-0.6, 1, shape[-1]).clip(0)
    return peak * ramp * np.exp(-((field / field.std() / 0.3) ** 2))


def error(estimate, truth):
    return float(np.sqrt(np.mean((estimate - truth) ** 2)))
