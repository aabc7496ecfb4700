"""Quality, time and memory of `merge` on simulated bursts, beside `deblur` on single frames.

    python scripts/benchmark_merge.py PHOTOS [--only quality|cost] [--side 1500]

PHOTOS is a folder of sharp .jpg photographs. Times are of the CPU, summed over its threads. Memory
is the peak resident size of a process that does nothing else, on Linux.
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
import warnings
from pathlib import Path
from statistics import fmean

import numpy as np
import torch
from blind.blurs import convolved, random_blur
from blind.photographs import read_grey
from blind.scores import aligned_psnr
from PIL import Image
from restoration.scenes import print_header, print_row
from torch import Tensor

import ppd_torch as ppd
from ppd_torch.operators import Blur, gaussian_kernel

TAPS = 31


def shaken(scene: Tensor, noise: float, gain: float = 1.0) -> tuple[Tensor, Tensor]:
    """An 8-bit frame whose shake changes a little from left to right, and its mean kernel."""
    blur = random_blur(float(torch.empty(()).uniform_(5, 12)), "shake")
    kernels = blur.kernel(TAPS), blur.drifted(0.35 * torch.randn(2)).kernel(TAPS)
    left, right = (Blur(kernel, "valid")(scene) for kernel in kernels)
    frame = gain * left.lerp(right, torch.linspace(0, 1, left.shape[-1]))
    frame += noise * torch.randn_like(frame)
    return (255 * frame.clamp(0, 1)).round().byte(), sum(kernels) / 2


def quality(paths: list[Path]) -> None:
    rows, rim = [], TAPS // 2
    for number, path in enumerate(paths[3::13][:8]):
        torch.manual_seed(number)
        photo = read_grey(path, 0.6)
        top, left = (max(side - 300, 0) // 2 for side in photo.shape)
        lens = gaussian_kernel((0.4, 0.6)[number % 2]).float()
        scene = convolved(photo[top : top + 300, left : left + 300], lens)
        noise = (0.004, 0.01)[number // 2 % 2]
        frames, kernels = zip(*(shaken(scene, noise, g) for g in (1, 0.97, 1.03, 1)), strict=True)
        results = [
            frames,
            [ppd.deblur(frame) for frame in frames],
            [ppd.merge(frames)],
            [ppd.merge(frames, kernels)],
        ]
        truth = scene[None, rim:-rim, rim:-rim]
        rows.append([max(aligned_psnr(x[None] / 255, truth, 20) for x in own) for own in results])
    print_header("best frame", "best by `deblur`", "`merge`", "`merge`, told the kernels")
    print_row(*map(fmean, zip(*rows, strict=True)))


def measured(folder: Path, count: int) -> tuple[float, float]:
    """Seconds and gigabytes. One frame is restored as by `deblur`."""
    warnings.simplefilter("ignore")
    frames = [torch.from_numpy(np.load(folder / f"{number}.npy")) for number in range(count)]
    ppd.merge([frame[:, :200, :200] for frame in frames[:2]])  # This loads the compiled code.
    start = time.process_time()
    ppd.merge(frames)
    return time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def cost(path: Path, side: int) -> None:
    torch.manual_seed(0)
    photo = np.pad(Image.open(path).convert("RGB"), [(0, side), (0, side), (0, 0)], "symmetric")
    scene = torch.from_numpy(photo[: side + TAPS - 1, : side + TAPS - 1]).movedim(2, 0) / 255
    print_header("frames", "s", "over `deblur`, for each frame", "peak, GB", "the frames, GB")
    with tempfile.TemporaryDirectory() as folder:
        for number in range(8):
            np.save(Path(folder, f"{number}.npy"), shaken(scene, 0.01)[0])
        alone = 0.0
        for count in (1, 2, 4, 8):
            with multiprocessing.get_context("spawn").Pool(1) as process:
                seconds, peak = process.apply(measured, (Path(folder), count))
            alone = alone or seconds
            print_row(count, seconds, seconds / alone / count, peak, 3e-9 * count * side**2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("photos", type=Path)
    parser.add_argument("--only", choices=("quality", "cost"))
    parser.add_argument("--side", type=int, default=1500, help="of the frames that are timed")
    options = parser.parse_args()
    paths = sorted(options.photos.glob("*.jpg"))
    warnings.simplefilter("ignore")
    if options.only != "cost":
        quality(paths)
    if options.only != "quality":
        cost(paths[0], options.side)


if __name__ == "__main__":
    main()
