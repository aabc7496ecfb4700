"""Time the PSF from the stars against the restoration, and measure the result with photutils.

    python scripts/benchmark_stars.py [SIDE ...]

The fields are generated: a star for each 2,000 pixels over a galaxy, under a Moffat of 3.5 pixels.
Times are of the CPU, summed over its threads.
"""

import sys
import time
from functools import partial

import numpy as np
import torch
from photutils.psf import fit_2dgaussian
from scipy import signal, spatial
from timing.clock import Clock

import ppd_torch as ppd
from ppd_torch.operators import moffat_kernel

FWHM, BETA, RESOLUTION, SKY, REACH = 3.5, 3.0, 2.0, 300.0, 20
PIXEL = 0.68  # photutils takes the FWHM of a square pixel out of its widths.


def field(side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An exposure, its light without the stars and the blur, and rows of (y, x, flux)."""
    rng, count = np.random.default_rng(side), side**2 // 2000
    table = np.c_[rng.uniform(8, side - 9, (count, 2)), np.geomspace(5e3, 5e5, count)]
    axis = np.arange(side + 2 * REACH) - REACH - side / 2
    galaxy = SKY + 2000 * np.exp(-np.hypot(np.hypot(axis[:, None], 1.4 * axis), 15) / 50)
    light = signal.fftconvolve(galaxy, moffat_kernel(FWHM, BETA, 2 * REACH + 1).numpy(), "same")
    core, offsets = FWHM**2 / (4 * (2 ** (1 / BETA) - 1)), np.arange(-REACH, REACH + 1)
    for y, x, flux in table:
        squares = (offsets[:, None] - y % 1) ** 2 + (offsets - x % 1) ** 2
        stamp = flux * (BETA - 1) / (np.pi * core) * (1 + squares / core) ** -BETA
        light[int(y) :, int(x) :][: len(offsets), : len(offsets)] += stamp
    inner = np.s_[REACH:-REACH, REACH:-REACH]
    return rng.poisson(light[inner]).astype(np.float32), galaxy[inner], table


def errors(light: np.ndarray, table: np.ndarray) -> tuple[float, float, float]:
    """The medians over 100 lone stars at most: of flux and FWHM in percent, of place in pixels."""
    is_alone = spatial.KDTree(table[:, :2]).query(table[:, :2], 2)[0][:, 1] > 8
    y, x, flux = table[is_alone][:: 1 + len(table) // 100].T
    fit = fit_2dgaussian(light, xypos=np.c_[x, y], fwhm=RESOLUTION, fix_fwhm=False, fit_shape=7)
    found = fit.results
    return (
        100 * np.median(np.abs(found["flux_fit"] / flux - 1)),
        100 * np.median(np.abs(np.hypot(found["fwhm_fit"], PIXEL) / RESOLUTION - 1)),
        np.median(np.hypot(found["y_fit"] - y, found["x_fit"] - x)),
    )


def main() -> None:
    clock = Clock(torch.device("cpu"), time.process_time)
    titles = "restoration, s", "stars and PSF", "with `resolution`", "flux", "FWHM", "place"
    print("| side | " + " | ".join(titles) + " |\n" + "|---" * 7 + "|")
    for side in map(int, sys.argv[1:] or (256, 1024)):
        image, ground, table = field(side)
        estimate = partial(ppd.estimate_psf, image, kind="stars")
        restore = partial(ppd.deblur, image, estimate())
        rounded = partial(restore, resolution=RESOLUTION)
        plain, *others = clock.medians(restore, estimate, rounded, rounds=3)
        line = "| {} | {:.2f} | × {:.2f} | × {:.1f} | {:.1f}% | {:.1f}% | {:.3f} |"
        ratios = (seconds / plain for seconds in others)
        print(line.format(side, plain, *ratios, *errors(rounded() - ground, table)))


if __name__ == "__main__":
    main()
