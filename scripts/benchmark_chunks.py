"""Memory, time and quality of restoring a volume chunk by chunk.

    python scripts/benchmark_chunks.py [--only growth|quality]

Each run of the command is a process of its own, on Linux or macOS. This one imports nothing large
until those have ended, since a child starts with its parent's peak of memory.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

from benchmark_memory import in_own_process, measure

OPTICS = 1.2, 0.52, (0.4, 0.15, 0.15)
SMALL, CHUNK = (16, 192, 192), (16, 64, 64)
REPEATS = {"small": (1, 1, 1), "large": (1, 2, 5)}


def exposure(size: tuple[int, ...], is_confocal: bool) -> Any:
    """Fibres, shells and spots, which go on past every face of the volume."""
    import numpy as np
    from fitting import specimens
    from scipy import ndimage

    from ppd_torch.operators import confocal_kernel, haze_shape, widefield_kernel

    if is_confocal:
        psf = confocal_kernel(*OPTICS, shape=(9, 11, 11)).numpy()
    else:
        psf = widefield_kernel(*OPTICS, shape=haze_shape(size, *OPTICS)).numpy()
    rng = np.random.default_rng(0)
    shape = tuple(side + taps - 1 for side, taps in zip(size, psf.shape, strict=True))
    kinds = (specimens.fibres, specimens.shells, specimens.spots) * 2
    scene = sum((part := kind(rng, shape)) / part.max() for kind in kinds)
    return specimens.expose(rng, "", ndimage.gaussian_filter(scene, 0.6), psf, 1000, 0.0)


def write_volumes(folder: Path) -> None:
    import numpy as np
    import zarr

    import ppd_torch as ppd

    taken = exposure(SMALL, is_confocal=True)
    np.save(folder / "psf.npy", taken.psf)
    counts = taken.counts.astype(np.uint16)
    for name, repeats in REPEATS.items():
        zarr.create_array(folder / f"{name}.zarr", data=np.tile(counts, repeats), chunks=CHUNK)
    ppd.deblur(counts[:, :32, :32], taken.psf, ndim=3)  # This fills the cache of compiled code.


def growth(folder: Path) -> None:
    in_own_process(write_volumes, folder)
    command = "-m", "ppd_torch", "deblur", f"--psf={folder}/psf.npy"
    small, large = (
        measure(*command, f"{folder}/{name}.zarr", f"{folder}/{name}-sharp.zarr")
        for name in REPEATS
    )
    ratio = [b / a for a, b in zip(small, large, strict=True)]
    print("| volume | GB | seconds | CPU seconds |\n|---|---|---|---|")
    for name, row in {"one": small, "ten times as large": large, "ratio": ratio}.items():
        print("| {} | {:.2f} | {:.2f} | {:.2f} |".format(name, *row))


def quality() -> None:
    import dask.array

    import ppd_torch as ppd

    print("| kernel | one piece, dB | chunks, dB |\n|---|---|---|")
    for name in ("confocal", "widefield"):
        taken = exposure((16, 128, 256), name == "confocal")
        whole = ppd.deblur(taken.counts, taken.psf, ndim=3, tile=0)
        lazy = ppd.deblur(dask.array.from_array(taken.counts, CHUNK), taken.psf, ndim=3, tile=160)
        results = whole, lazy.compute(scheduler="synchronous")
        scores = (taken.psnr(taken.in_photons(result)) for result in results)
        print("| {} | {:.2f} | {:.2f} |".format(name, *scores))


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
