"""Richardson-Lucy in SciPy, the peer for photon counts. It estimates the unseen margin too."""

from collections.abc import Iterator

import numpy as np
from scipy import fft

STOPS = 5, 10, 20, 35, 50, 100, 200


def richardson_lucy(
    photons: np.ndarray, psf: np.ndarray, stops: tuple[int, ...] = STOPS, workers: int = 1
) -> Iterator[np.ndarray]:
    """Yield the estimate after each of these numbers of iterations."""
    sides = zip(photons.shape, psf.shape, strict=True)
    grid = [fft.next_fast_len(side + taps - 1, real=True) for side, taps in sides]
    # With the kernel in a corner of the grid, the image of a point lies half a kernel further on.
    sides = zip(photons.shape, psf.shape, strict=True)
    sensor = tuple(slice(taps // 2, taps // 2 + side) for side, taps in sides)
    blur = fft.rfftn(psf.astype(np.float32), grid)
    back, counts, seen = blur.conj(), np.zeros(grid, np.float32), np.zeros(grid, np.float32)
    counts[sensor], seen[sensor] = photons.clip(0), 1

    def filtered(values: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
        return fft.irfftn(spectrum * fft.rfftn(values, workers=workers), grid, workers=workers)

    normaliser = 1 / np.maximum(filtered(seen, back), 1e-3)
    x = np.full(grid, counts[sensor].mean(), np.float32)
    for iteration in range(1, max(stops) + 1):
        ratio = counts / np.maximum(filtered(x, blur), 1e-6)
        x = np.maximum(x * normaliser * filtered(ratio, back), 0)
        if iteration in stops:
            yield x[tuple(map(slice, photons.shape))]
