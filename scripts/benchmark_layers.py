"""Measure the layers.

    python scripts/benchmark_layers.py speed     a training step, against deepinv's unfolded network
    python scripts/benchmark_layers.py memory    peak memory against the number of iterations
    python scripts/benchmark_layers.py onnx      onnxruntime against PyTorch, at full depth

With no argument, the first two run. `speed` needs the "peers" extra, and `memory` Linux or macOS.
"""

import argparse
import multiprocessing
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ppd_torch.nn import ImplicitDeblur, LearnedDeblur, UnrolledPPD
from ppd_torch.operators import Blur, gaussian_kernel, motion_kernel

STAGES, WEIGHT = 10, 1e-2
KERNEL = gaussian_kernel(4.0, 9).float()[None, None]
MOTION = motion_kernel(15, 20).float()[None, None]


def training_step(
    model: nn.Module, blurred: Tensor, blur: Any, sharp: Tensor
) -> Callable[[], None]:
    optimizer = torch.optim.Adam(model.parameters(), lr=1e-4)

    def step() -> None:
        optimizer.zero_grad()
        nn.functional.mse_loss(model(blurred, blur), sharp).backward()
        optimizer.step()

    return step


def unfolded_peer() -> nn.Module:
    """Proximal gradient with three Haar levels, and a learned step and weight for each stage."""
    from deepinv.optim import L2, PGD, WaveletPrior

    return PGD(
        data_fidelity=L2(),
        prior=WaveletPrior(level=3, wv="haar"),
        stepsize=[1.0] * STAGES,
        lambda_reg=[10 * WEIGHT] * STAGES,  # It thresholds at a tenth of this.
        max_iter=STAGES,
        unfold=True,
        trainable_params=["stepsize", "lambda_reg"],
    )


def median_seconds(steps: list[Callable[[], None]], rounds: int) -> list[float]:
    """Take turns, so that a change in the machine's load meets all alike. The first round warms."""
    seconds: list[list[float]] = [[] for _ in steps]
    clock = time.process_time if torch.get_num_threads() == 1 else time.perf_counter
    for _ in range(rounds + 1):
        for step, record in zip(steps, seconds, strict=True):
            start = clock()
            step()
            record.append(clock() - start)
    return [statistics.median(record[1:]) for record in seconds]


def speed(rounds: int) -> None:
    from deepinv import physics

    sharp = torch.rand(4, 3, 128, 128)
    print(f"A training step: {STAGES} stages, 4x3x128x128, {torch.get_num_threads()} thread(s)")
    print("kernel        boundary  deepinv's physics  ours, ms  deepinv, ms  ratio")
    for title, kernel in [("Gaussian 9x9", KERNEL), ("motion, 15 px", MOTION)]:
        for boundary, name, peer in [
            ("circular", "BlurFFT", physics.BlurFFT(tuple(sharp.shape[1:]), kernel)),
            ("reflect", "Blur", physics.Blur(kernel, padding="reflect")),
            ("reflect", "Blur, use_fft", physics.Blur(kernel, padding="reflect", use_fft=True)),
        ]:
            blurred = Blur(kernel, boundary)(sharp) + 0.01 * torch.randn_like(sharp)
            layer = UnrolledPPD(STAGES, weight=WEIGHT, boundary=boundary)
            steps = [
                training_step(layer, blurred, kernel, sharp),
                training_step(unfolded_peer(), blurred, peer, sharp),
            ]
            ours, theirs = median_seconds(steps, rounds)
            figures = f"{1e3 * ours:9.0f} {1e3 * theirs:12.0f} {theirs / ours:6.2f}"
            print(f"{title:13} {boundary:9} {name:17} {figures}")


def peak_megabytes(implicit: bool, iterations: int) -> float:
    """Of this process, after a forward and a backward pass of exactly `iterations` each."""
    import resource

    warnings.simplefilter("ignore", RuntimeWarning)  # The tolerance is out of reach on purpose.
    layer: nn.Module = UnrolledPPD(iterations)
    if implicit:
        layer = ImplicitDeblur(tol=1e-300, max_iter=iterations, backward_max_iter=iterations)
    torch.manual_seed(0)
    blurred = torch.rand(1, 1, 192, 192, dtype=torch.float64, requires_grad=True)
    layer(blurred, KERNEL.clone().requires_grad_()).square().mean().backward()
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def memory() -> None:
    print(
        "Peak memory of a fresh process: 192x192, float64, gradients for image, kernel and weight"
    )
    print("layer           iterations     MB")
    for implicit, iterations in [(True, 20), (True, 200), (True, 2000), (False, 20), (False, 200)]:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            peak = pool.apply(peak_megabytes, (implicit, iterations))
        print(f"{'ImplicitDeblur' if implicit else 'UnrolledPPD':15} {iterations:10} {peak:6.0f}")


def onnx() -> None:
    """Export with a batch of two, and compare on a batch of three."""
    import onnxruntime

    blurred = Blur(MOTION, "reflect")(torch.rand(3, 3, 16, 16).kron(torch.ones(1, 1, 8, 8)))
    blurred, batch = blurred + 0.01 * torch.randn_like(blurred), {0: torch.export.Dim.DYNAMIC}
    print("layer          export, s  largest difference")
    for layer, noise in [(LearnedDeblur.pretrained(), [0.01]), (UnrolledPPD(STAGES).eval(), [])]:
        rest, start = [MOTION, *map(torch.tensor, noise)], time.process_time()
        shapes = batch, *[None] * len(rest)
        program = torch.onnx.export(
            layer, (blurred[:2], *rest), dynamic_shapes=shapes, verbose=False
        )
        seconds = time.process_time() - start
        session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
        pairs = zip(session.get_inputs(), [blurred, *rest], strict=True)
        (restored,) = session.run(None, {entry.name: value.numpy() for entry, value in pairs})
        difference = (torch.from_numpy(restored) - layer(blurred, *rest)).abs().max().item()
        print(f"{type(layer).__name__:14} {seconds:9.0f} {difference:19.1e}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", nargs="?", choices=["speed", "memory", "onnx"])
    parser.add_argument("--rounds", type=int, default=7, help="timed steps of each network (7)")
    args = parser.parse_args()
    if args.part in (None, "memory"):  # First, because a child inherits its parent's peak.
        memory()
    if args.part in (None, "speed"):
        speed(args.rounds)
    if args.part == "onnx":
        onnx()


if __name__ == "__main__":
    main()
