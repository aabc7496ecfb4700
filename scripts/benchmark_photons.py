"""Compare `deblur` with Richardson-Lucy on generated fluorescence stacks and star fields.

    python scripts/benchmark_photons.py [--stacks N] [--large]

`deblur` is told only the kernel. Richardson-Lucy is told the gain and the offset too, and is shown
after 20 iterations and at the stop that is best against the truth. The seeds were not fitted on.
"""

import argparse
import resource
import time
from collections.abc import Callable

import numpy as np
import torch
from fitting import specimens
from fitting.richardson_lucy import STOPS, richardson_lucy
from fitting.specimens import Exposure

import ppd_torch as ppd
from ppd_torch.operators import widefield_kernel

FIRST_SEED = 900


def compare(exposure: Exposure, clock: Callable[[], float]) -> list[float]:
    """Four PSNRs, and the time of `deblur` in iterations of Richardson-Lucy."""
    photons, psf, start = exposure.in_photons(exposure.counts), exposure.psf, clock()
    estimates = list(richardson_lucy(photons, psf, workers=torch.get_num_threads()))
    middle = clock()
    ours = exposure.in_photons(ppd.deblur(exposure.counts, psf, ndim=psf.ndim))
    cost = (clock() - middle) / (middle - start) * STOPS[-1]
    peer = [exposure.psnr(estimate) for estimate in estimates]
    return [exposure.psnr(photons), peer[STOPS.index(20)], max(peer), exposure.psnr(ours), cost]


def table(exposures: list[Exposure], clock: Callable[[], float]) -> None:
    ppd.deblur(exposures[0].counts, exposures[0].psf, ndim=exposures[0].psf.ndim)  # Compiles.
    print("\n| scene | observed | RL, 20 | RL, best | `deblur` | time in RL iterations |")
    print("|---" * 6 + "|")
    rows, line = [], "| {} | {:.2f} | {:.2f} | {:.2f} | {:.2f} | {:.0f} |"
    for exposure in exposures:
        rows.append(compare(exposure, clock))
        print(line.format(exposure.name, *rows[-1]))
    print(line.format("mean", *np.mean(rows, 0)))


def large_stack(clock: Callable[[], float], iterations: int | None) -> None:
    """The time for each voxel of a tiled stack and of a smaller one, and the peak memory."""
    kernel = widefield_kernel(1.3, 0.52, (0.25, 0.1, 0.1), shape=(25, 25, 25))
    part = specimens.stack(FIRST_SEED + 2, (64, 128, 128)).counts.astype(np.uint16)
    for repeats in (2, 8):
        stack, start = np.tile(part, (1, repeats, repeats)), clock()
        ppd.deblur(stack, kernel, ndim=3, iterations=iterations)
        seconds, peak = clock() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(
            f"{stack.shape}: {seconds:.1f} s, {1e9 * seconds / stack.size:.0f} ns a voxel", end=""
        )
        print(f", peak memory {peak:.2f} GB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--stacks", type=int, default=18, help="how many stacks to compare")
    parser.add_argument("--large", action="store_true", help="measure a tiled stack instead")
    parser.add_argument("--iterations", type=int, help="for --large")
    parser.add_argument("--cpu-time", action="store_true", help="time on a shared machine")
    arguments = parser.parse_args()
    clock = time.process_time if arguments.cpu_time else time.perf_counter
    if arguments.large:
        return large_stack(clock, arguments.iterations)
    seeds = range(FIRST_SEED, FIRST_SEED + arguments.stacks)
    table([specimens.stack(seed, (24, 56, 56)) for seed in seeds], clock)
    table([specimens.star_field(seed, (236, 236)) for seed in seeds[:6]], clock)


if __name__ == "__main__":
    main()
