"""Peak memory and time of `ppd-torch deblur` on large images, on a stack and on long folders.

    python scripts/benchmark_memory.py [--photo FILE] [--device cpu] [--only PART]

Each figure comes from a process of its own, on Linux or macOS. Memory is the peak resident size
of that process; a GPU's own memory is not counted.
"""

import argparse
import contextlib
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

SIGMA = 2.0
FOLDER_FILES = 48
STACK = (64, 1024, 1024)
SIZES = {"tiny": (96, 128), "medium": (1265, 1897), "large": (4000, 6000)}


class Cost(NamedTuple):
    gigabytes: float
    seconds: float
    cpu_seconds: float


def write_samples(folder: Path, photo: Path | None) -> None:
    """One scene, mirrored to each size, blurred, with noise, as a camera's JPEG.

    The PNG files of the long folder are crops of the medium size.
    """
    import numpy as np
    from PIL import Image, ImageFilter
    from timing.shaken import built_in_scene

    scene = np.asarray(Image.open(photo).convert("RGB")) if photo else built_in_scene()
    rng = np.random.default_rng(0)
    for name, (height, width) in SIZES.items():
        sharp = np.pad(scene, [(0, height), (0, width), (0, 0)], "symmetric")[:height, :width]
        blurred = np.asarray(Image.fromarray(sharp).filter(ImageFilter.GaussianBlur(SIGMA)))
        noisy = blurred + 2.55 * rng.standard_normal(blurred.shape, np.float32)
        image = Image.fromarray(noisy.round().clip(0, 255).astype(np.uint8))
        image.save(folder / f"{name}.jpg", quality=95)
        if name == "medium":
            (folder / "png").mkdir()
            for index, (left, top) in enumerate(rng.integers(0, 750, (FOLDER_FILES, 2))):
                image.crop((left, top, left + 512, top + 512)).save(folder / "png" / f"{index}.png")


def write_shaken(path: Path, photo: Path | None) -> None:
    """24 megapixels under a shake of 35 pixels."""
    import numpy as np
    import torch
    from PIL import Image
    from timing.shaken import built_in_scene, mirrored_under, shake_of

    scene = np.asarray(Image.open(photo).convert("RGB")) if photo else built_in_scene()
    torch.manual_seed(0)
    pixels = mirrored_under(scene, shake_of(35), SIZES["large"])
    Image.fromarray(pixels.movedim(0, -1).numpy()).save(path, quality=95)


def write_stack(path: Path) -> None:
    """Blurred spots on a faint background, through a camera that counts photons."""
    import numpy as np
    import tifffile

    rng = np.random.default_rng(0)
    centres = rng.uniform(0, STACK, (1500, 3))
    along_z, along_y, along_x = (
        np.exp(-0.5 * ((np.arange(side)[:, None] - centres[:, axis]) / 2.5) ** 2)
        for axis, side in enumerate(STACK)
    )
    planes = (20 + 500 * (along_y * weights) @ along_x.T for weights in along_z)
    counts = ((2 * rng.poisson(plane) + 100).astype(np.uint16) for plane in planes)
    tifffile.imwrite(path, counts, shape=STACK, dtype=np.uint16)


def time_folder(samples: Path, device: str) -> None:
    """Time a folder of PNG files and its solves alone, in turns and without the start-up."""
    import numpy as np
    import torch
    from PIL import Image

    import ppd_torch as ppd
    from ppd_torch.cli import main as command
    from ppd_torch.operators import gaussian_kernel

    arrays = [np.array(Image.open(path)) for path in (samples / "png").iterdir()]
    images = [torch.from_numpy(array).to(device).permute(2, 0, 1) for array in arrays]
    kernel = gaussian_kernel(SIGMA)
    ppd.deblur(images[0], kernel)  # This loads the compiled code.

    def solves() -> None:
        for image in images:
            ppd.deblur(image, kernel)

    def folder() -> None:
        with tempfile.TemporaryDirectory() as out, contextlib.redirect_stdout(None):
            if command(
                ["deblur", f"{samples}/png", out, f"--gaussian={SIGMA}", f"--device={device}"]
            ):
                raise RuntimeError("the folder of PNG files failed")

    def timed(work: Callable[[], None]) -> Cost:
        wall, cpu = time.perf_counter(), time.process_time()
        work()
        return Cost(0, time.perf_counter() - wall, time.process_time() - cpu)

    turns = [(timed(solves), timed(folder)) for _ in range(3)]
    alone, whole = (quickest(list(costs)) for costs in zip(*turns, strict=True))
    wall, cpu = whole.seconds / alone.seconds, whole.cpu_seconds / alone.cpu_seconds
    print(f"{FOLDER_FILES} PNG files of 512x512 in {whole.seconds:.2f} s,", end=" ")
    print(f"over their solves alone: {wall:.2f} (CPU {cpu:.2f})", flush=True)


def in_own_process(function: Callable[..., None], *arguments: object) -> None:
    """A child starts with its parent's peak of memory, so the parent must stay small."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        pool.apply(function, arguments)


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

    run("medium", 1)  # This fills the cache of compiled code.
    print(f"{'':32}{'peak GB':>8}{'seconds':>10}{'CPU s':>8}")
    turns = [(measure("-c", "import torch"), run("tiny", 1)) for _ in range(3)]
    bare = show("import torch", quickest([turn[0] for turn in turns]))
    start = show("1 file of 128x96", quickest([turn[1] for turn in turns]))
    medium = show("4 files of 2.4 megapixels", run("medium", 4))
    large = show("1 file of 24 megapixels", run("large", 1))
    unknown = f"{samples}/large.jpg", f"{samples}/restored.jpg", f"--device={device}"
    show("the same, with the blur unknown", measure("-m", "ppd_torch", "deblur", *unknown))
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
    parser.add_argument("--only", choices=("photos", "shaken", "folder", "stack"))
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        samples = Path(name)
        if options.only in (None, "photos", "folder"):
            in_own_process(write_samples, samples, options.photo)
        if options.only in (None, "photos"):
            compare(samples, options.device)
        if options.only in (None, "shaken"):
            in_own_process(write_shaken, samples / "shaken.jpg", options.photo)
            words = f"{samples}/shaken.jpg", f"{samples}/steady.jpg", f"--device={options.device}"
            show("24 megapixels, shaken, unknown", measure("-m", "ppd_torch", "deblur", *words))
        if options.only in (None, "folder"):
            in_own_process(time_folder, samples, options.device)
        if options.only in (None, "stack"):
            in_own_process(write_stack, samples / "stack.tif")
            flags = f"--widefield 1.4,0.52 --voxel 0.3,0.1,0.1 --device {options.device}".split()
            paths = f"{samples}/stack.tif", f"{samples}/restored.tif"
            show("1 stack of 64x1024x1024", measure("-m", "ppd_torch", "deblur", *paths, *flags))


if __name__ == "__main__":
    main()
