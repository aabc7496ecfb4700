"""PSNR of prior="learned" against "frame", on photographs that it has not seen.

    python scripts/benchmark_learned.py FOLDER
    python scripts/benchmark_learned.py FOLDER --kernels KERNELS   under each .npy file in KERNELS

The pictures are evenly spread over the folder, which must not be the one that was trained on.
Observations are clipped and rounded to 8 bits, and `deblur` is not told their noise level.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import torch
from benchmark_quality import ours, unchanged
from restoration.scenes import mean_psnr, photographed, print_header, print_row, read_scenes
from torch import Tensor
from torchvision.transforms.v2 import InterpolationMode, functional
from training.kernels import shake

from ppd_torch.operators import Blur, disk_kernel, gaussian_kernel, motion_kernel


def conditions() -> list[tuple[str, float, Tensor, Tensor]]:
    """A name, the noise level, the true kernel and the kernel that `deblur` is given."""
    torch.manual_seed(0)
    wide, disk, line = gaussian_kernel(4.0, 9), disk_kernel(4.0), motion_kernel(15, 30)
    shaken = shake(19)
    shaken /= shaken.sum()
    turned = functional.rotate(shaken[None], 5, InterpolationMode.BILINEAR)[0]
    smeared = Blur(gaussian_kernel(0.5), "zeros")(shaken)
    grainy = (shaken + 0.03 * shaken.max() * torch.randn_like(shaken) * (smeared > 1e-4)).relu()
    return [
        *(("Gaussian 9×9", noise, wide, wide) for noise in (0.002, 0.01, 0.1)),
        *(("shake", noise, shaken, shaken) for noise in (0.002, 0.01, 0.03)),
        ("disk", 0.01, disk, disk),
        ("straight motion", 0.01, line, line),
        ("shake, kernel turned by 5°", 0.01, shaken, turned),
        ("shake, kernel smeared", 0.01, shaken, smeared),
        ("shake, kernel noisy", 0.01, shaken, grainy),
        ("motion, 1 pixel and 4° off", 0.003, line, motion_kernel(16, 34)),
        ("disk, 10% too large", 0.003, disk, disk_kernel(4.4)),
    ]


def under_measured_kernels(scenes: list[Tensor], folder: Path) -> None:
    torch.manual_seed(0)
    kernels = [torch.from_numpy(np.load(path)).float() for path in sorted(folder.glob("*.npy"))]
    print_header("noise", "observed", "frame", "learned")
    for noise in (0.01, 0.03):
        cases = [photographed(scene, k / k.sum(), noise) for scene in scenes for k in kernels]
        restorers = unchanged, ours, partial(ours, prior="learned")
        print_row(str(noise), *(mean_psnr(restore, cases) for restore in restorers))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--count", type=int, default=8, help="how many pictures (default 8)")
    parser.add_argument("--side", type=int, default=256, help="of the crop taken (default 256)")
    parser.add_argument("--kernels", type=Path, help="a folder of measured kernels")
    args = parser.parse_args()
    scenes = read_scenes(args.folder, args.count, args.side)
    if args.kernels:
        return under_measured_kernels(scenes, args.kernels)
    print_header("blur", "noise", "frame", "learned", "gain")
    for name, noise, true, told in conditions():
        cases = [photographed(scene, true, noise)._replace(kernel=told) for scene in scenes]
        default = mean_psnr(ours, cases)
        learned = mean_psnr(lambda case: ours(case, prior="learned"), cases)
        print_row(name, str(noise), default, learned, f"{learned - default:+.2f}")


if __name__ == "__main__":
    main()
