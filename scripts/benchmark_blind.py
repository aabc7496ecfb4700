"""Score blind deblurring on real shaken photographs, and time the estimate of the kernel.

Each data set is a folder with the sub-folders `blurred` and `sharp`. A blurred file has the name
of its sharp file, to which an underscore and more may be added.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from statistics import fmean

import torch
from blind.scores import aligned_psnr
from torch import Tensor

import ppd_torch as ppd
from ppd_torch.datasets import read_image
from ppd_torch.restore import RestorationWarning

MARGINS = {"levin": 20, "kohler": 60, "pairs": 20}  # pixels along the frame that are not scored


def read_bytes(path: Path) -> Tensor:
    return (255 * read_image(path)).round().byte()


def quality(name: str, folder: Path, psf: str) -> None:
    sharp = {path.stem: path for path in (folder / "sharp").iterdir()}
    before, after = [], []
    for path in sorted((folder / "blurred").iterdir()):
        truth, blurred = read_image(sharp[path.stem.split("_")[0]]), read_bytes(path)
        before.append(aligned_psnr(blurred / 255, truth, MARGINS[name]))
        after.append(aligned_psnr(ppd.deblur(blurred, psf) / 255, truth, MARGINS[name]))
    least = min(new - old for old, new in zip(before, after, strict=True))
    print(
        f"{name}: {fmean(before):.2f} dB before, {fmean(after):.2f} after, least gain {least:.2f}"
    )


def speed(folder: Path, clock: Callable[[], float]) -> None:
    def seconds(call: Callable[..., object], image: Tensor) -> float:
        start = clock()
        call(image)
        return clock() - start

    def round_trip(image: Tensor) -> Tensor:
        return torch.fft.irfft2(torch.fft.rfft2(image), s=image.shape[-2:])

    images = [read_bytes(path) for path in sorted((folder / "blurred").iterdir())][::3]
    ppd.estimate_psf(images[0][:, :128, :128])
    estimate = fmean(seconds(ppd.estimate_psf, image) for image in images)
    fft = sorted(seconds(round_trip, images[0] / 255) for _ in range(31))[15]
    print(
        f"estimate: {estimate:.2f} s, or {estimate / fft:.0f} FFT round trips of {fft * 1e3:.1f} ms"
    )
    mirrored = torch.cat(
        [images[0], images[0].flip(1)], 1
    )  # Plain copies would meet in sharp seams.
    mirrored = torch.cat([mirrored, mirrored.flip(2)], 2)
    height, width = mirrored.shape[1:]
    large = mirrored.tile(1, 4000 // height + 1, 6000 // width + 1)[:, :4000, :6000].contiguous()
    elapsed = seconds(ppd.estimate_psf, large)
    print(f"24 megapixels: {elapsed:.2f} s, or {elapsed / estimate:.2f} times as long")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--levin", type=Path, help="the images of Levin et al., CVPR 2009")
    parser.add_argument("--kohler", type=Path, help="the images of Köhler et al., ECCV 2012")
    parser.add_argument("--pairs", type=Path, help="any blurred images with sharp twins")
    parser.add_argument("--field", action="store_true", help='pass psf="field"')
    parser.add_argument("--speed", action="store_true", help="only time the estimate, on --kohler")
    parser.add_argument("--cpu-time", action="store_true", help="for a machine that is busy")
    args = parser.parse_args()
    if not (args.kohler or ((args.levin or args.pairs) and not args.speed)):
        parser.error("give --levin, --pairs or --kohler; --speed needs --kohler")
    warnings.simplefilter("ignore", RestorationWarning)
    for name in MARGINS:
        if getattr(args, name) and not args.speed:
            quality(name, getattr(args, name), "field" if args.field else "auto")
    if args.kohler:
        speed(args.kohler, time.process_time if args.cpu_time else time.perf_counter)


if __name__ == "__main__":
    main()
