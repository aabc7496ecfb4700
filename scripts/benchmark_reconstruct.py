"""Measure `reconstruct`, varying blur and enlargement.

    python scripts/benchmark_reconstruct.py operators PHOTOS   against deepinv's total variation
    python scripts/benchmark_reconstruct.py varying PHOTOS     against the best single kernel
    python scripts/benchmark_reconstruct.py scale PHOTOS       against bicubic enlargement

PHOTOS is a folder of sharp images. `operators` needs the "peers" extra.
"""

import argparse
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from restoration.measurements import lens_kernels, mri_mask, phantom
from restoration.scenes import (
    best_score,
    eight_bit,
    noisy,
    print_header,
    print_row,
    psnr,
    read_scenes,
)
from timing.clock import Clock
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

import ppd_torch as ppd
from ppd_torch.operators import Blur, VaryingBlur, gaussian_kernel

PEER_UPDATES = 200


def problems(scenes: Sequence[Tensor], side: int) -> Iterator[tuple[str, Any, list[Tensor]]]:
    """Each of deepinv's physics, with the images that it measures."""
    from deepinv import physics

    greys = [scene.mean(0, keepdim=True) for scene in scenes]
    colours = [scene.expand(3, -1, -1) for scene in scenes]
    bodies = [*greys, phantom(side)]
    yield "Inpainting, 50%", physics.Inpainting((1, side, side), mask=0.5), greys
    yield "Demosaicing", physics.Demosaicing((3, side, side)), colours
    scanner = physics.MRI(mri_mask(side).float(), (2, side, side))
    yield "MRI, 4×", scanner, [torch.cat([body, 0 * body]) for body in bodies]
    yield "CT, 30 views", physics.Tomography(30, side, normalize=True), bodies


def total_variation(y: Tensor, physics: Any, step: float, weight: float) -> Tensor:
    from deepinv import optim

    prior = optim.TVPrior(n_it_max=20)
    return optim.FISTA(optim.L2(), prior, lambda_reg=weight, stepsize=step, max_iter=PEER_UPDATES)(
        y, physics
    )


def best_psnr(restore: Callable[..., Tensor], truth: Tensor, guess: float) -> float:
    return best_score(lambda weight: psnr(restore(weight=weight)[0], truth), guess, factor=2)


def operators(scenes: Sequence[Tensor], noise: float, clock: Clock) -> None:
    print_header(
        *("Problem", "Automatic, dB", "Best weight", "Worst loss", "deepinv's best"),
        *("Ours, s", "deepinv, s"),
    )
    for title, physics, truths in problems(scenes, scenes[0].shape[-1]):
        rows = []
        for truth in truths:
            y = physics.A(truth[None])
            y = noisy(y, noise) * (physics.A(torch.rand_like(truth[None])) != 0)
            step = 1 / float(physics.compute_sqnorm(torch.rand_like(truth[None]), verbose=False))
            ours, peer = (
                partial(ppd.reconstruct, y, physics),
                partial(total_variation, y, physics, step),
            )
            image, info = ours(return_info=True)
            weight, automatic = float(info.weight), psnr(image[0], truth)
            best = max(best_psnr(partial(ours, prior=info.prior[0]), truth, weight), automatic)
            seconds = clock.once(ours), clock.once(partial(peer, weight))
            rows.append((automatic, best, best_psnr(peer, truth, weight / 2), *seconds))
        automatic, best, *rest = map(fmean, zip(*rows, strict=True))
        figures = automatic, best, max(row[1] - row[0] for row in rows), *rest
        print_row(title, *(f"{figure:.2f}" for figure in figures))


def varying(scenes: Sequence[Tensor], noise: float, clock: Clock) -> None:
    blur, rows = VaryingBlur(lens_kernels(1.0, 3.0), "symmetric"), []
    for scene in scenes:
        observed = eight_bit(noisy(blur(scene), noise))
        singles = [gaussian_kernel(sigma, 19) for sigma in (1.25, 1.5, 1.75, 2.0, 2.25)]
        single = max(psnr(ppd.deblur(observed, kernel), scene) for kernel in singles)
        calls = [partial(ppd.deblur, observed, psf) for psf in (blur, singles[3])]
        ours, one = clock.medians(*calls, rounds=3)
        rows.append((psnr(observed, scene), single, psnr(calls[0](), scene), ours / one))
    print_header("Observed, dB", "Best single kernel", "VaryingBlur", "Time, in single kernels")
    print_row(*(f"{fmean(column):.2f}" for column in zip(*rows, strict=True)))


def scale(scenes: Sequence[Tensor], noise: float, _: Clock) -> None:
    print_header("Scale", "Reduced by", "Bicubic, dB", "deblur")
    for factor in (2, 3, 4):
        kernel, rows = gaussian_kernel(0.6 * factor), []
        for whole in scenes:
            height, width = (side // factor for side in whole.shape[1:])
            scene = whole[:, : factor * height, : factor * width]
            edited = interpolate(scene[None], (height, width), mode="bicubic", antialias=True)[0]
            sampled = noisy(Blur(kernel, "symmetric")(scene)[:, ::factor, ::factor], noise)
            edited, sampled = eight_bit(edited), eight_bit(sampled)
            blocks = noisy(avg_pool2d(scene, factor), noise / 2)
            images = [
                interpolate(edited[None], scale_factor=factor, mode="bicubic")[0],
                ppd.deblur(edited, scale=factor),
                bicubic_through_samples(sampled, factor),
                ppd.deblur(sampled, kernel, scale=factor),
                interpolate(blocks[None], scale_factor=factor, mode="bicubic")[0],
            ]
            rows.append([*(psnr(image, scene) for image in images), from_blocks(blocks, scene)])
        means = [f"{fmean(column):.2f}" for column in zip(*rows, strict=True)]
        print_row(factor, "Bicubic, with no kernel given", *means[:2])
        print_row(factor, f"Gaussian of {0.6 * factor:.1f}, with noise", *means[2:4])
        print_row(factor, "Means of blocks, with half the noise", *means[4:])


def from_blocks(blocks: Tensor, scene: Tensor) -> float:
    """The PSNR of `deblur`, whose grid starts at the kernel's middle tap in the first block."""
    factor = scene.shape[1] // blocks.shape[1]
    truth = scene[:, (factor - 1) // 2 :, (factor - 1) // 2 :]
    enlarged = ppd.deblur(blocks, torch.ones(factor, factor), scale=factor)
    return psnr(enlarged[:, : truth.shape[1], : truth.shape[2]], truth)


def bicubic_through_samples(image: Tensor, factor: int) -> Tensor:
    """Enlarge so that pixel i lands on the index `factor` i, where it was sampled."""
    padded = torch.nn.functional.pad(image[None], (0, 1, 0, 1), "replicate")
    size = [factor * side + 1 for side in image.shape[1:]]
    return interpolate(padded, size, mode="bicubic", align_corners=True)[0, :, :-1, :-1]


PARTS = {"operators": (operators, 3, 128), "varying": (varying, 12, 512), "scale": (scale, 12, 512)}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("photos", type=Path)
    parser.add_argument("--count", type=int, help="how many images (3 for operators, else 12)")
    parser.add_argument("--side", type=int, help="of their middles (128 for operators, else 512)")
    parser.add_argument("--noise", type=float, default=0.01, help="its standard deviation (0.01)")
    args = parser.parse_args()
    measure, count, side = PARTS[args.part]
    read = time.process_time if torch.get_num_threads() == 1 else time.perf_counter
    torch.manual_seed(0)
    with torch.no_grad():
        scenes = read_scenes(args.photos, args.count or count, args.side or side)
        measure(scenes, args.noise, Clock(torch.device("cpu"), read))


if __name__ == "__main__":
    main()
