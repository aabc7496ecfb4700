"""Train the unrolled iteration, with a small learned prox, for undersampled multi-coil MRI.

It is compared with deepinv's unfolded proximal gradient network, which gets the same prox network,
stages, scenes and optimiser, and with total variation at its best weight. This needs deepinv.

python examples/unrolled_mri.py [--steps 1000] [--side 48]
"""

import argparse
import math
import statistics
import time
from collections.abc import Callable

import deepinv
import torch
from torch import Tensor, nn

from ppd_torch.functions import GroupL1
from ppd_torch.nn import UnrolledPPD
from ppd_torch.nn.interop import SolverReconstructor
from ppd_torch.operators import GaussianBlur, Gradient

STAGES, WIDTH, BATCH = 8, 16, 2
COILS, ACCELERATION, NOISE = 16, 4, 0.02


def scenes(count: int, side: int) -> Tensor:
    """Shaded ellipses in a head, under a smooth phase. The channels are real and imaginary."""
    axis = torch.linspace(-1, 1, 2 * side)
    place = torch.complex(axis, axis[:, None])

    def uniform(low: float, high: float) -> Tensor:
        return low + (high - low) * torch.rand(count, 1, 1, 1)

    def ellipse(reach: float, least: float, most: float) -> Tensor:
        centre = torch.complex(uniform(-reach, reach), uniform(-reach, reach))
        turned = (place - centre) * torch.exp(1j * uniform(0, math.pi))
        return (turned.real / uniform(least, most)).hypot(turned.imag / uniform(least, most)) < 1

    def ramp(steepest: float) -> Tensor:
        return uniform(-steepest, steepest) * place.real + uniform(-steepest, steepest) * place.imag

    tissue = uniform(0.3, 0.7) + ramp(0.2)
    for _ in range(14):
        tissue = torch.where(ellipse(0.6, 0.04, 0.35), uniform(0.1, 0.9) + ramp(0.3), tissue)
    texture = GaussianBlur(13, 3.0)(torch.randn(count, 1, 2 * side, 2 * side))
    image = (tissue + 0.3 * texture).clamp(0, 1) * ellipse(0.05, 0.7, 0.95)
    image = image * torch.exp(1j * (uniform(-1, 1) + ramp(1.0)))
    return nn.functional.avg_pool2d(torch.cat([image.real, image.imag], dim=1), 2)


def scanner(side: int) -> deepinv.physics.MultiCoilMRI:
    """A ring of coils, and a quarter of the lines of k-space, the central ones among them."""
    axis, angles = torch.linspace(-1, 1, side), 2 * math.pi * torch.arange(COILS) / COILS
    maps = 1 / (torch.complex(axis, axis[:, None]) - 1.5 * torch.exp(1j * angles)[:, None, None])
    maps = maps / torch.linalg.vector_norm(maps, dim=0)
    chances = torch.where(axis.abs() < 0.1, 1e6, 1 / axis.abs().sqrt())
    lines = torch.zeros(side).index_fill(0, chances.multinomial(side // ACCELERATION), 1)
    noise = deepinv.physics.GaussianNoise(NOISE)
    return deepinv.physics.MultiCoilMRI(lines.repeat(side, 1), maps[None], noise_model=noise)


class Prox(nn.Module):
    """Three convolutions that correct their input. Untrained, they leave it as it is."""

    def __init__(self) -> None:
        super().__init__()
        sizes = (2, WIDTH), (WIDTH, WIDTH), (WIDTH, 2)
        first, middle, last = (nn.Conv2d(*size, 3, padding=1, bias=False) for size in sizes)
        nn.init.zeros_(last.weight)
        self.layers = nn.Sequential(first, nn.ReLU(), middle, nn.ReLU(), last)

    def forward(self, x: Tensor, _sigma: object = None) -> Tensor:
        return x + self.layers(x.contiguous(memory_format=torch.channels_last))


def unrolled() -> nn.Module:
    network = UnrolledPPD(STAGES, "b", prior=None, prox=Prox())
    # The published β = 2, 3, ... shows the prox a point far ahead, which suits shrinkage. A
    # network learns sooner from nearer points, so training starts at β = 0.3 and δ = 0.1.
    with torch.no_grad():
        network.log_beta += (0.3 / (2 + torch.arange(STAGES))).log()
        network.log_delta += math.log(0.1)
    return network


def unfolded() -> nn.Module:
    return deepinv.optim.PGD(
        data_fidelity=deepinv.optim.L2(),
        prior=deepinv.optim.PnP(Prox()),
        stepsize=[1.6] * STAGES,
        max_iter=STAGES,
        unfold=True,
        trainable_params=["stepsize"],
    )


def trainer(
    network: nn.Module, physics: nn.Module, steps: int
) -> Callable[[Tensor, Tensor], float]:
    """A function that takes one training step, and returns its seconds of CPU time."""
    filters = [p for p in network.parameters() if p.ndim > 1]
    numbers = [p for p in network.parameters() if p.ndim <= 1]
    optimiser = torch.optim.Adam([{"params": filters}, {"params": numbers}])
    rates = torch.optim.lr_scheduler.OneCycleLR(optimiser, [1e-2, 3e-2], steps, pct_start=0.1)

    def step(y: Tensor, x: Tensor) -> float:
        start = time.process_time()
        optimiser.zero_grad()
        (network(y, physics) - x).square().mean().log().backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
        rates.step()
        return time.process_time() - start

    return step


@torch.no_grad()
def psnr(model: Callable[..., Tensor], physics: nn.Module, y: Tensor, x: Tensor) -> float:
    """The mean over the images, from the error of the complex values and a peak of 1."""
    return float(-10 * (model(y, physics) - x).square().sum(1).mean((1, 2)).log10().mean())


def total_variation(weight: float) -> nn.Module:
    return SolverReconstructor(GroupL1(weight, dim=(1, 2)), Gradient(), max_iter=100, tol=1e-3)


def main() -> None:
    parser = argparse.ArgumentParser(description=(__doc__ or "").splitlines()[0])
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--side", type=int, default=48)
    args = parser.parse_args()
    torch.manual_seed(0)
    physics = scanner(args.side)
    training, truth = scenes(512, args.side), scenes(16, args.side)
    test = physics, physics(truth), truth

    networks = {}
    for name, build in {"UnrolledPPD": unrolled, "deepinv PGD": unfolded}.items():
        torch.manual_seed(1)
        networks[name] = build()
    steps = [trainer(network, physics, args.steps) for network in networks.values()]
    seconds = []
    for _ in range(args.steps):
        x = training[torch.randint(len(training), (BATCH,))]
        y = physics(x)
        seconds.append([step(y, x) for step in steps])

    print(f"{'zero filling':16} {psnr(lambda y, _: physics.A_adjoint(y), *test):.2f} dB")
    # The weight is tuned on the test scenes themselves, which favours total variation.
    score, weight = max((psnr(total_variation(w), *test), w) for w in (0.005, 0.007, 0.01))
    print(f"{'total variation':16} {score:.2f} dB at weight {weight}")
    for (name, network), times in zip(networks.items(), zip(*seconds, strict=True), strict=True):
        size = sum(p.numel() for p in network.parameters())
        print(
            f"{name:16} {psnr(network, *test):.2f} dB, {size} parameters, "
            f"{1000 * statistics.median(times):.0f} ms a step"
        )


if __name__ == "__main__":
    main()
