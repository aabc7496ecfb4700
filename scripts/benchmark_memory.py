"""Peak memory and time of `ppd-torch deblur` on large pictures and on long folders.

    python scripts/benchmark_memory.py [--photo FILE] [--device cpu]

Each figure comes from a process of its own, on Linux or macOS. Memory is the peak resident size
of that process; a GPU's own memory is not counted.
"""

import argparse
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

SIGMA = 2.0
SIZES = {"tiny": (96, 128), "medium": (1265, 1897), "large": (4000, 6000)}


class Cost(NamedTuple):
    gigabytes: float
    seconds: float
    cpu_seconds: float


def write_samples(folder: Path, photo: Path | None) -> None:
    """One scene, mirrored to each size, blurred, with noise, as a camera's JPEG."""
    import numpy as np
    import pywt.data
    from PIL import Image, ImageFilter

    if photo:
        scene = np.asarray(Image.open(photo).convert("RGB"))
    else:
        tint = np.dstack([pywt.data.aero(), pywt.data.camera(), pywt.data.ascent()])
        scene = (0.8 * pywt.data.camera()[..., None] + 0.2 * tint).astype(np.uint8)
    rng = np.random.default_rng(0)
    for name, (height, width) in SIZES.items():
        sharp = np.pad(scene, [(0, height), (0, width), (0, 0)], "symmetric")[:height, :width]
        blurred = np.asarray(Image.fromarray(sharp).filter(ImageFilter.GaussianBlur(SIGMA)))
        noisy = blurred + 2.55 * rng.standard_normal(blurred.shape, np.float32)
        picture = Image.fromarray(noisy.round().clip(0, 255).astype(np.uint8))
        picture.save(folder / f"{name}.jpg", quality=95)


def measure(*arguments: str) -> Cost:
    start = time.perf_counter()
    with subprocess.Popen([sys.executable, *arguments], stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"failed: python {' '.join(arguments)}")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Cost(peak / 1e9, time.perf_counter() - start, usage.ru_utime + usage.ru_stime)


def restore(samples: Path, name: str, count: int, flags: str) -> Cost:
    with tempfile.TemporaryDirectory() as work:
        source = Path(work, "in")
        source.mkdir()
        for index in range(count):
            shutil.copy(samples / f"{name}.jpg", source / f"{index}.jpg")
        arguments = str(source), str(Path(work, "out")), "--gaussian", str(SIGMA), *flags.split()
        return measure("-m", "ppd_torch", "deblur", *arguments)


def show(label: str, cost: Cost) -> Cost:
    print(f"{label:32}{cost.gigabytes:8.2f}{cost.seconds:10.1f}{cost.cpu_seconds:8.1f}", flush=True)
    return cost


def quickest(costs: list[Cost]) -> Cost:
    return Cost(*map(min, zip(*costs, strict=True)))


def compare(samples: Path, device: str) -> None:
    def run(name: str, count: int, flags: str = "") -> Cost:
        return restore(samples, name, count, f"--device {device} {flags}")

    run("medium", 1)  # Fills the cache of compiled kernels.
    print(f"{'':32}{'peak GB':>8}{'seconds':>10}{'CPU s':>8}")
    turns = [(measure("-c", "import torch"), run("tiny", 1)) for _ in range(3)]
    bare = show("import torch", quickest([turn[0] for turn in turns]))
    start = show("1 file of 128x96", quickest([turn[1] for turn in turns]))
    medium = show("4 files of 2.4 megapixels", run("medium", 4))
    large = show("1 file of 24 megapixels", run("large", 1))
    # One iteration needs the memory of many, and presses reading and writing harder.
    show("3 of them, one iteration", run("large", 3, "--iterations 1"))
    few = show("200 of 128x96, one iteration", run("tiny", 200, "--iterations 1"))
    many = show("2000 of 128x96, one iteration", run("tiny", 2000, "--iterations 1"))

    wall, cpu = ((large[i] - start[i]) / 24 / ((medium[i] - start[i]) / (4 * 2.4)) for i in (1, 2))
    print(f"\nStart-up beyond import torch: {start.seconds - bare.seconds:.2f} s", end=" ")
    print(f"(CPU {start.cpu_seconds - bare.cpu_seconds:.2f} s)")
    print(f"Time per pixel without start-up, 24 over 2.4 megapixels: {wall:.2f} (CPU {cpu:.2f})")
    print(f"Peak memory, 2000 over 200 files: {many.gigabytes / few.gigabytes:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--photo", type=Path, help="a sharp scene, instead of the built-in one")
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as samples:
        # A child starts with its parent's peak, so the pictures are made in another process.
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            pool.apply(write_samples, (Path(samples), options.photo))
        compare(Path(samples), options.device)


if __name__ == "__main__":
    main()
