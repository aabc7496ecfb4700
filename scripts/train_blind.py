"""Train the network that estimates blur kernels, on photographs with simulated blur.

Each episode follows a batch of blurs from coarse to fine, as the estimator does, and every round
starts from the network's own last kernel. It thus learns to mend the mistakes that it makes.
"""

import math
import time
from collections.abc import Iterator

import torch
from blind.blurs import random_blur
from blind.options import start_training
from blind.photographs import Scenes, photo_paths, photograph
from torch import Tensor
from training.kernels import chance, log_uniform, mismeasure, uniform
from training.soap import Soap

from ppd_torch.estimate.blur._canvas import on_canvas, roughness, squared_modulus
from ppd_torch.estimate.blur._kernels import point, resampled
from ppd_torch.estimate.blur._least_squares import plain_round
from ppd_torch.estimate.blur._network import CARTOON_WEIGHT, FORMAT, WEIGHTS, KernelRound
from ppd_torch.operators import transfer_function

# The sides of the kernel and of the grid at each level, and how many blurs go that far.
LEVELS = ((13, 72, 8), (15, 96, 6), (19, 120, 4), (25, 144, 3), (33, 192, 2), (45, 256, 1))
ZOOM = math.sqrt(2)
FIRST_REACH = 3.5
NOISE_TO_SIGNAL = 0.01
LOST = 0.9  # the loss beyond which a kernel is of little use to the next level


def kernel_loss(kernel: Tensor, truth: Tensor) -> Tensor:
    """For each kernel at its best shift: the log of the error that it adds to a Wiener filter's.

    Mass in the wrong place costs extra, since finer levels would not find a lost arm again.
    """
    side = 16 * math.ceil(kernel.shape[-1] / 10)
    found, wanted = (transfer_function(taps, (side, side)) for taps in (kernel, truth))
    rough = roughness((side, side), truth)
    passed = squared_modulus(wanted) + NOISE_TO_SIGNAL * rough
    weight = 1 / ((passed + 0.01) * (rough + 0.003))
    difference = found * _alignment((found * wanted.conj() * weight).detach()) - wanted
    error = (squared_modulus(difference) * weight).mean((1, 2))
    unavoidable = (NOISE_TO_SIGNAL / passed).mean((1, 2))
    misplaced = torch.fft.irfft2(difference * torch.exp(-rough / 2)).abs().sum((1, 2))
    return torch.log1p(error / (0.2 * unavoidable + 0.02)) / 2 + misplaced


def _alignment(cross: Tensor) -> Tensor:
    """The phase ramp that moves the peak of a correlation to zero, to a quarter of a pixel."""
    side = cross.shape[1]
    gap = cross.new_zeros(len(cross), 3 * side, cross.shape[2])
    cross = torch.cat([cross[:, : side // 2], gap, cross[:, side // 2 :]], 1)
    best = torch.fft.irfft2(cross, s=(4 * side, 4 * side)).flatten(1).argmax(1)[:, None, None]
    rows, columns = best // (4 * side) / 4, best % (4 * side) / 4
    turns = rows * torch.fft.fftfreq(side)[:, None] + columns * torch.fft.rfftfreq(side)
    return torch.exp(2j * math.pi * turns)


def episodes(network: KernelRound, scenes: Scenes) -> Iterator[tuple[int, Tensor]]:
    """For ever: the level and the loss of one round."""
    while True:
        blurs = [
            random_blur(
                FIRST_REACH * 8 * (uniform(0.55, 1.1) if chance(0.7) else log_uniform(0.2, 0.55))
            )
            for _ in range(LEVELS[0][2])
        ]
        kernel = point((1, 1), torch.zeros(())).expand(len(blurs), -1, -1)
        for level, (support, grid, count) in enumerate(LEVELS):
            truth = torch.stack([blur.kernel(support, ZOOM**level / 8) for blur in blurs[:count]])
            kernel = resampled(kernel[:count], (support, support), ZOOM if level else 1.0)
            if level:  # Whole images fail less often than these small regions, so most get help.
                for item in (kernel_loss(kernel, truth) > LOST).nonzero()[:, 0]:
                    if chance(0.4):
                        kernel[item] = kernel[item].lerp(mismeasure(truth[item]), uniform(0.5, 1))
            side = grid - 2 * support // 3
            observed, clipped = regions(scenes, truth, side, min(0.004 * ZOOM**level, 0.02))
            canvas = on_canvas(observed[:, None], clipped[:, None], None, (grid, grid))
            for _ in range(3):
                canvas, kernel = network(canvas, kernel, CARTOON_WEIGHT * log_uniform(0.8, 1.25))
                yield level, kernel_loss(kernel, truth).mean()
                kernel = resampled(kernel.detach(), (support, support))
                if chance(0.3):
                    canvas, kernel = plain_round(canvas, kernel, 1.0, 0.005)


def regions(scenes: Scenes, kernels: Tensor, side: int, most_noise: float) -> list[Tensor]:
    """Blurred regions, of which some are taken back to linear light, and their clipped pixels."""
    rows = []
    for kernel in kernels:
        _, observed, has_curve = photograph(scenes.crop(side + len(kernel) - 1), kernel, most_noise)
        rows.append((observed ** (2.2 if has_curve and chance(0.7) else 1.0), observed > 0.98))
    return [torch.stack(column) for column in zip(*rows, strict=True)]


def main() -> None:
    args = start_training(__doc__.splitlines()[0], 0.004, WEIGHTS)
    network, scenes = KernelRound(), Scenes(photo_paths(args.photos, held_out=False))
    if args.start_from:
        network.load_state_dict(torch.load(args.start_from, weights_only=True)["weights"])
    else:
        for last_layer in (network.edges.leave, network.cleaner[-1]):
            last_layer.weight.data *= 0.03
            last_layer.bias.data.zero_()
        network.cleaner[-1].bias.data[1] = -0.15  # It starts as a threshold.
    optimizer = Soap(network.parameters(), lr=args.lr)
    streams = [episodes(network, scenes) for _ in range(5)]
    for head_start, stream in enumerate(streams):  # Neighbouring steps then see different levels.
        for _ in range(4 * head_start):
            next(stream)
    losses: list[list[float]] = [[] for _ in LEVELS]
    for step in range(1, args.steps + 1):
        optimizer.param_groups[0]["lr"] = args.lr * min(step / 30, 1, 2 - 2 * step / args.steps)
        level, loss = next(streams[step % len(streams)])
        optimizer.zero_grad()
        loss.backward()
        if torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0).isfinite():
            optimizer.step()
        losses[level].append(loss.item())
        if step % 360 == 0 or step == args.steps:
            means = " ".join(f"{sum(own) / max(len(own), 1):.3f}" for own in losses)
            print(f"step {step}, {time.process_time():.0f} s, loss by level: {means}", flush=True)
            losses = [[] for _ in LEVELS]
            torch.save({"format": FORMAT, "weights": network.state_dict()}, args.out)


if __name__ == "__main__":
    main()
