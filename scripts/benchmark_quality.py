"""PSNR of `deblur` on any folder of sharp pictures, as Markdown tables.

    python scripts/benchmark_quality.py FOLDER            against scikit-image and deepinv
    python scripts/benchmark_quality.py FOLDER weight     the automatic weight against the best
    python scripts/benchmark_quality.py FOLDER jpeg       observations saved as JPEG
    python scripts/benchmark_quality.py FOLDER camera     wrong kernels, clipping and more
    python scripts/benchmark_quality.py FOLDER harm       how often a result is worse, or doubted

The blur sees past the frame, and the noisy result is clipped and rounded to 8 bits. Scores
cover the whole frame. `deblur` is told neither the noise level nor a weight.
"""

import argparse
import warnings
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from restoration import troubles
from restoration.camera import MOTION, TROUBLES
from restoration.peers import PEERS, Peer, with_padding
from restoration.scenes import (
    Case,
    as_jpeg,
    best_score,
    each_psnr,
    mean_psnr,
    photographed,
    print_header,
    print_row,
    psnr,
    read_scenes,
)
from torch import Tensor

import ppd_torch as ppd
from ppd_torch.operators import disk_kernel, gaussian_kernel

KERNELS = {"Gaussian": gaussian_kernel(4.0, 9), "motion": MOTION, "disk": disk_kernel(3.0)}
CONDITIONS = (("Gaussian", 0.01), ("Gaussian", 0.1), ("motion", 0.02))
NOISE_LEVELS = (0.002, 0.005, 0.01, 0.03, 0.1)


def ours(case: Case, **options: Any) -> Tensor:
    return ppd.deblur(case.observed, case.kernel, mask=case.mask, **options)


def unchanged(case: Case) -> Tensor:
    return case.observed


def at_best_strength(cases: list[Case], **options: Any) -> float:
    """The mean PSNR when each picture gets the strength that suits it best."""

    def score(case: Case, strength: float) -> float:
        return psnr(ours(case, strength=strength, **options), case.truth)

    return float(np.mean([best_score(partial(score, case), 1.0) for case in cases]))


def peer_score(peer: Peer, cases: list[Case], noise: float) -> float:
    def score(setting: float) -> float:
        return mean_psnr(partial(with_padding, peer.restore, setting=setting), cases)

    return score(0) if peer.guess is None else best_score(score, peer.guess(noise), factor=1.6)


def compare_with_peers(scenes: list[Tensor]) -> None:
    columns = [
        ([photographed(scene, KERNELS[name], noise) for scene in scenes], noise)
        for name, noise in CONDITIONS
    ]
    print_header("", *(f"{name}, noise {noise}" for name, noise in CONDITIONS))
    print_row("observed", *(mean_psnr(unchanged, cases) for cases, _ in columns))
    for name, peer in PEERS.items():
        print_row(name, *(peer_score(peer, cases, noise) for cases, noise in columns))
    for prior in ("wavelet", "tv", "frame", "learned"):
        scores = (mean_psnr(partial(ours, prior=prior), cases) for cases, _ in columns)
        print_row(f'`deblur`, `prior="{prior}"`', *scores)


def compare_weights(scenes: list[Tensor]) -> None:
    print_header("noise", "automatic", "best for each picture", "loss")
    for noise in NOISE_LEVELS:
        cases = [photographed(scene, k, noise) for scene in scenes for k in KERNELS.values()]
        automatic, best = mean_psnr(ours, cases), at_best_strength(cases)
        print_row(str(noise), automatic, best, best - automatic)


def compare_jpeg(scenes: list[Tensor]) -> None:
    print_header("blur", "quality", "observed", "restored", "least gain")
    kernels = {"Gaussian": KERNELS["Gaussian"], "motion": MOTION, "slight": gaussian_kernel(1.0)}
    for (name, kernel), quality in product(kernels.items(), (75, 90)):
        cases = [photographed(scene, kernel, 0.005) for scene in scenes]
        cases = [case._replace(observed=as_jpeg(case.observed, quality)) for case in cases]
        before, after = each_psnr(unchanged, cases), each_psnr(ours, cases)
        print_row(name, quality, before.mean(), after.mean(), (after - before).min())


def compare_troubles(scenes: list[Tensor]) -> None:
    print_header("", "observed", "default", "with the option", "least gain", "best `strength`")
    for name, (simulate, options) in TROUBLES.items():
        cases = [simulate(scene) for scene in scenes]
        before = each_psnr(unchanged, cases)
        after = each_psnr(partial(ours, **options or {}), cases)
        scores: tuple[object, object] = after.mean(), ""
        if options is not None:
            scores = mean_psnr(ours, [case._replace(mask=None) for case in cases]), after.mean()
        best = at_best_strength(cases, **options or {})
        print_row(name, before.mean(), *scores, (after - before).min(), best)


def count_harm(scenes: list[Tensor]) -> None:
    warnings.simplefilter("ignore")  # They are counted from the notes.
    print_header("", "mean gain", "least gain", "warned", "worse without a warning")
    for name, simulate in troubles.TROUBLES.items():
        gains, warned = [], []
        for number, scene in enumerate(scenes):
            case = simulate(scene.expand(3, -1, -1), troubles.any_kernel(number))
            pixels = (255 * case.observed).round().byte()
            restored, info = ppd.deblur(pixels, case.kernel, return_info=True)
            gains.append(psnr(restored / 255, case.truth) - psnr(case.observed, case.truth))
            warned.append(any(note.is_warning for note in info.notes[0]))
        silent = sum(gain < -0.1 and not told for gain, told in zip(gains, warned, strict=True))
        print_row(name.replace("_", " "), float(np.mean(gains)), min(gains), sum(warned), silent)


def main() -> None:
    tables = {
        "peers": compare_with_peers,
        "weight": compare_weights,
        "jpeg": compare_jpeg,
        "camera": compare_troubles,
        "harm": count_harm,
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("table", nargs="?", choices=tables, default="peers")
    parser.add_argument("--count", type=int, default=6, help="how many pictures (default 6)")
    parser.add_argument("--side", type=int, default=256, help="of the crop taken (default 256)")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    tables[arguments.table](read_scenes(arguments.folder, arguments.count, arguments.side))


if __name__ == "__main__":
    main()
