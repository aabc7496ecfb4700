"""Memory, time and quality of `ppd-torch deblur` from one OME-Zarr to another.

    python scripts/benchmark_chunks.py [--only growth|quality]

Each run of the command is a process of its own, on Linux or macOS.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import dask.array
import numpy as np
import zarr
from fitting import specimens
from scipy import ndimage

import ppd_torch as ppd
from ppd_torch.operators import confocal_kernel, haze_shape, widefield_kernel

OPTICS = 1.2, 0.52, (0.4, 0.15, 0.15)
SMALL, CHUNK = (16, 128, 128), (16, 64, 64)


def exposure(seed: int, size: tuple[int, ...], psf: np.ndarray) -> specimens.Exposure:
    rng = np.random.default_rng(seed)
    shape = tuple(side + taps - 1 for side, taps in zip(size, psf.shape, strict=True))
    kinds = specimens.fibres, specimens.shells, specimens.spots
    scene = sum((part := kind(rng, shape)) / part.max() for kind in kinds)
    return specimens.expose(rng, "", ndimage.gaussian_filter(scene, 0.6), psf, 1000, 0.0)


def cost(*words: object) -> tuple[float, float, float]:
    """The peak memory in GB, the seconds and the CPU seconds of one run."""
    start = time.perf_counter()
    line = [sys.executable, "-m", "ppd_torch", "deblur", *map(str, words)]
    process = subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{' '.join(line)} failed")
    unit = 1e-9 if sys.platform == "darwin" else 1024e-9
    return usage.ru_maxrss * unit, time.perf_counter() - start, usage.ru_utime + usage.ru_stime


def growth(folder: Path) -> None:
    psf = confocal_kernel(*OPTICS, shape=(9, 11, 11)).numpy()
    np.save(folder / "psf.npy", psf)
    counts, rows = exposure(0, SMALL, psf).counts.astype(np.uint16), []
    # The first run only fills the cache of compiled code.
    for name, repeats in ("warm", (1, 1, 1)), ("small", (1, 1, 1)), ("large", (1, 2, 5)):
        zarr.create_array(folder / f"{name}.zarr", data=np.tile(counts, repeats), chunks=CHUNK)
        paths = folder / f"{name}.zarr", folder / f"{name}-out.zarr"
        rows.append(cost(*paths, "--psf", folder / "psf.npy", "--tile", 112))
    print("| volume | GB | seconds | CPU seconds |\n|---|---|---|---|")
    table = {"one": rows[1], "ten times as large": rows[2], "ratio": np.divide(rows[2], rows[1])}
    for name, row in table.items():
        print("| {} | {:.2f} | {:.2f} | {:.2f} |".format(name, *row))


def quality() -> None:
    size = (16, 128, 192)
    kernels = {
        "confocal": confocal_kernel(*OPTICS, shape=(9, 11, 11)),
        "widefield": widefield_kernel(*OPTICS, shape=haze_shape(size, *OPTICS)),
    }
    print("| kernel | one piece, dB | chunks, dB |\n|---|---|---|")
    for name, kernel in kernels.items():
        taken = exposure(1, size, kernel.numpy())
        whole = ppd.deblur(taken.counts, kernel, ndim=3, tile=0)
        lazy = ppd.deblur(dask.array.from_array(taken.counts, CHUNK), kernel, ndim=3, tile=128)
        results = whole, lazy.compute(scheduler="synchronous")
        print(
            "| {} | {:.2f} | {:.2f} |".format(
                name, *(taken.psnr(taken.in_photons(x)) for x in results)
            )
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", choices=("growth", "quality"))
    only = parser.parse_args().only
    if only != "quality":
        with tempfile.TemporaryDirectory() as folder:
            growth(Path(folder))
    if only != "growth":
        quality()


if __name__ == "__main__":
    main()
