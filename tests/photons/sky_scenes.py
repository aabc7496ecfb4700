"""Stars between the pixels, drawn from Moffat's formula, and galaxies."""

import numpy as np
from scipy import signal

SKY = 300.0
STAR = np.array([[15.0, 15.0, 1.0]])


def star_table(size, count, faintest=1e4, brightest=3e5, seed=0):
    """Rows of (y, x, flux), at random places."""
    places = np.random.default_rng(seed).uniform(6, size - 7, (count, 2))
    return np.c_[places, np.geomspace(faintest, brightest, count)]


def star_grid(size, seed=0):
    """The same, about 20 pixels apart."""
    rng = np.random.default_rng(seed)
    places = 14 + 20 * np.argwhere(np.ones(((size - 8) // 20,) * 2))
    fluxes = rng.permutation(np.geomspace(2e4, 3e5, len(places)))
    return np.c_[places + rng.uniform(-2, 2, places.shape), fluxes]


def drawn(table, size, fwhm, stretch=1.0):
    """β is 3. `fwhm` may be one for each star."""
    y, x = np.ogrid[:size, :size]
    cores = np.broadcast_to(fwhm, len(table)) ** 2 / (4 * (2 ** (1 / 3) - 1))
    image = np.zeros((size, size))
    for (row, column, flux), core in zip(table, cores, strict=True):
        radius = ((x - column + y - row) ** 2 / stretch + (x - column - y + row) ** 2 * stretch) / 2
        image += flux * 2 / (np.pi * core) * (1 + radius / core) ** -3
    return image


def psf(fwhm, stretch=1.0):
    return drawn(STAR, 31, fwhm, stretch)


def galaxies(size, count, fwhm, seed=0):
    rng, (y, x) = np.random.default_rng(seed), np.ogrid[:size, :size]
    scene = np.zeros((size, size))
    for row, column, flux in star_table(size, count, seed=seed + 100):
        disk = np.exp(-np.hypot(y - row, (x - column) * rng.uniform(1, 2)) / rng.uniform(1.5, 4))
        scene += flux * disk / disk.sum()
    return signal.fftconvolve(scene, psf(fwhm), "same").clip(0)


def counted(light, seed=0):
    return np.random.default_rng(seed).poisson(light + SKY).astype(np.float32)
