"""Train the network that estimates blur kernels, on photographs with simulated blur.

Each episode follows a batch of blurs from coarse to fine, as the estimator does, and every round
starts from the network's own last kernel. It thus learns to mend the mistakes that it makes.
"""

import argparse
import math
import time
from collections.abc import Iterator
from pathlib import Path

import torch
from blind.blurs import random_blur
from blind.photographs import Scenes, photo_paths, photograph
from torch import Tensor
from training.kernels import chance, log_uniform, uniform
from training.soap import Soap

from ppd_torch.estimate.blur._gradients import faded_gradients, laplacian_spectrum, squared_modulus
from ppd_torch.estimate.blur._kernels import point, resampled
from ppd_torch.estimate.blur._network import FORMAT, WEIGHTS, KernelRound
from ppd_torch.operators import Gradient, transfer_function

# The sides of the kernel and of the region at each level, and how many blurs go that far.
LEVELS = ((13, 64, 10), (17, 80, 10), (23, 96, 7), (31, 128, 4), (43, 192, 2))
ZOOM = math.sqrt(2)
NOISE_TO_SIGNAL = 0.01


def kernel_loss(kernel: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    """The log of how much the kernel's error adds to a Wiener filter's, at the best shift.

    Also returns that shift, in rows and columns.
    """
    side = 16 * math.ceil(kernel.shape[-1] / 10)
    found, wanted = (transfer_function(taps, (side, side)) for taps in (kernel, truth))
    roughness = laplacian_spectrum((side, side), truth)
    passed = squared_modulus(wanted) + NOISE_TO_SIGNAL * roughness
    weight = 1 / (passed * (roughness + 0.01))
    with torch.no_grad():
        cross = found * wanted.conj() * weight
        gap = cross.new_zeros(len(cross), 3 * side, cross.shape[2])
        cross = torch.cat([cross[:, : side // 2], gap, cross[:, side // 2 :]], 1)
        best = torch.fft.irfft2(cross, s=(4 * side, 4 * side)).flatten(1).argmax(1)
        shift = (torch.stack([best // (4 * side), best % (4 * side)], 1) / 4 + side / 2) % side
        shift -= side / 2
    error = (squared_modulus(found - wanted * phase_ramp(shift, side)) * weight).mean((1, 2))
    unavoidable = (NOISE_TO_SIGNAL / passed).mean((1, 2))
    return torch.log1p(error / (unavoidable + 0.02)), shift


def phase_ramp(shift: Tensor, side: int) -> Tensor:
    rows, columns = shift.T[..., None, None]
    turns = rows * torch.fft.fftfreq(side)[:, None] + columns * torch.fft.rfftfreq(side)
    return torch.exp(-2j * math.pi * turns)


def edge_loss(edges: Tensor, sharp: Tensor, shift: Tensor) -> Tensor:
    """One minus the cosine to the true gradients, which guides the first steps."""
    moved = torch.fft.irfft2(torch.fft.rfft2(sharp) * phase_ramp(-shift, sharp.shape[-1]))
    return 1 - torch.cosine_similarity(edges.flatten(1), Gradient()(moved).flatten(1))


def episodes(network: KernelRound, scenes: Scenes) -> Iterator[tuple[int, Tensor, Tensor]]:
    """For ever: the level, the kernels' loss and the edges' loss of one round."""
    while True:
        # A blur's reach is drawn for the last level that it gets to, and is smaller before.
        blurs, lasts = [], []
        for item in range(LEVELS[0][2]):
            last = max(level for level, (*_, count) in enumerate(LEVELS) if item < count)
            share = uniform(0.6, 1) if chance(0.75) else log_uniform(0.2, 0.6)
            blurs.append(random_blur(max(share * (LEVELS[last][0] // 2), 2)))
            lasts.append(last)
        kernel = point((13, 13), torch.zeros(())).expand(len(blurs), -1, -1)
        for level, (support, side, count) in enumerate(LEVELS):
            pairs = zip(blurs[:count], lasts, strict=False)
            truth = torch.stack([b.kernel(support, ZOOM ** (level - last)) for b, last in pairs])
            kernel = resampled(kernel[:count], (support, support), ZOOM if level else 1.0)
            sharp, observed, clipped = regions(scenes, truth, side, 0.008 * ZOOM**level)
            blurred = faded_gradients(observed[:, None], clipped[:, None], support // 2 + 2)
            for _ in range(2 + chance(0.4)):
                edges = network.sharp_edges(blurred, kernel)
                kernel = network.solve(network.equations(blurred, edges, kernel), kernel)
                loss, shift = kernel_loss(kernel, truth)
                yield level, loss.mean(), edge_loss(edges, sharp, shift).mean()
                kernel = resampled(kernel.detach(), (support, support))


def regions(scenes: Scenes, kernels: Tensor, side: int, most_noise: float) -> list[Tensor]:
    """The sharp regions, the blurred ones and their clipped pixels."""
    rows = []
    for kernel in kernels:
        truth, observed, has_curve = photograph(scenes.crop(side + len(kernel) - 1), kernel, most_noise)
        gamma = 2.2 if has_curve and chance(0.5) else 1.0
        rows.append((truth**gamma, observed**gamma, observed > 0.98))
    return [torch.stack(column) for column in zip(*rows, strict=True)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("photos", type=Path, help="a folder of sharp JPEG photographs")
    parser.add_argument("--steps", type=int, default=6000)
    parser.add_argument("--lr", type=float, default=0.004)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--start-from", type=Path, help="weights to go on from")
    parser.add_argument("--out", type=Path, default=WEIGHTS)
    args = parser.parse_args()
    torch.manual_seed(args.seed)
    torch.set_flush_denormal(True)
    network, scenes = KernelRound(), Scenes(photo_paths(args.photos, held_out=False))
    if args.start_from:
        network.load_state_dict(torch.load(args.start_from, weights_only=True)["weights"])
    else:
        for last_layer in (network.edges.leave, network.cleaner[-1]):
            last_layer.weight.data *= 0.1
            last_layer.bias.data.zero_()
    optimizer = Soap(network.parameters(), lr=args.lr)
    streams = [episodes(network, scenes) for _ in range(5)]
    for head_start, stream in enumerate(streams):  # Neighbouring steps then see different levels.
        for _ in range(2 * head_start):
            next(stream)
    losses: list[list[float]] = [[] for _ in LEVELS]
    for step in range(1, args.steps + 1):
        optimizer.param_groups[0]["lr"] = args.lr * min(step / 30, 1, 2 - 2 * step / args.steps)
        level, loss, guide = next(streams[step % len(streams)])
        optimizer.zero_grad()
        (loss + (0 if args.start_from else 3 * max(1 - step / 600, 0)) * guide).backward()
        if torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0).isfinite():
            optimizer.step()
        losses[level].append(loss.item())
        if step % 200 == 0 or step == args.steps:
            means = " ".join(f"{sum(own) / max(len(own), 1):.3f}" for own in losses)
            print(f"step {step}, {time.process_time():.0f} s, loss by level: {means}", flush=True)
            losses = [[] for _ in LEVELS]
            torch.save({"format": FORMAT, "weights": network.state_dict()}, args.out)


if __name__ == "__main__":
    main()
