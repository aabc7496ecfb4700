"""PSNR against depth for the three variants of UnrolledPPD, untrained and trained, on SIPI.

    python scripts/unrolled_depth.py data/sipi results/unrolled-depth.png

The blur is the paper's 9×9 Gaussian of standard deviation 4, with a symmetric boundary.
"""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torchvision.transforms import v2
from tqdm import tqdm

from ppd_torch.datasets import SIPI
from ppd_torch.nn import UnrolledPPD
from ppd_torch.operators import Blur, gaussian_kernel

TRAINING = ["4.1.01", "4.1.04", "4.1.05", "4.1.06", "4.2.05", "4.2.06", "5.2.08", "5.2.10", "boat"]
TEST = ["splash", "mandrill", "peppers"]
VARIANTS = {"main": "o", "a": "s", "b": "^"}  # With their markers.
WEIGHTS = [1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2]
KERNEL = gaussian_kernel(4.0, 9).float()

Pair = tuple[Tensor, Tensor]
Scores = dict[tuple[str, str], list[float]]


def photograph(sharp: Tensor, noise: float) -> Pair:
    return Blur(KERNEL, "symmetric")(sharp) + noise * torch.randn_like(sharp), sharp


def patches(pictures: list[Tensor], count: int, noise: float) -> Pair:
    chosen, crop = torch.randint(len(pictures), (count,)), v2.RandomCrop(64)
    return photograph(torch.stack([crop(pictures[index]) for index in chosen]), noise)


def psnr(estimate: Tensor, sharp: Tensor) -> Tensor:
    return -10 * (estimate - sharp).square().mean((1, 2, 3)).log10().mean()


@torch.no_grad()
def score(net: UnrolledPPD, pair: Pair) -> float:
    return float(psnr(net(pair[0], KERNEL).clamp(0, 1), pair[1]))


def train(net: UnrolledPPD, pictures: list[Tensor], steps: int, noise: float) -> None:
    torch.manual_seed(1)
    optimizer = torch.optim.Adam(net.parameters(), lr=0.1, betas=(0.8, 0.95))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        blurred, sharp = patches(pictures, 4, noise)
        optimizer.zero_grad()
        (-psnr(net(blurred, KERNEL), sharp)).backward()
        optimizer.step()
        schedule.step()


def plot(depths: list[int], scores: Scores, observed: float, path: Path) -> None:
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    for (variant, state), values in scores.items():
        colour, line = f"C{list(VARIANTS).index(variant)}", "-" if state == "trained" else "--"
        style = colour + VARIANTS[variant] + line
        axes.plot(depths, values, style, fillstyle="none", label=f"{variant}, {state}")
    axes.axhline(observed, color="grey", linestyle=":", label="blurred")
    axes.set(xscale="log", xlabel="stages", ylabel="PSNR on the test pictures (dB)")
    axes.set_xticks(depths, [str(depth) for depth in depths])
    axes.minorticks_off()
    axes.legend(fontsize="small")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sipi", type=Path, help="the folder that holds, or is to receive, SIPI")
    parser.add_argument("plot", type=Path, help="the picture to write")
    parser.add_argument("--depths", type=int, nargs="+", default=[1, 2, 4, 8, 16])
    parser.add_argument("--steps", type=int, default=80, help="of training, for each network")
    parser.add_argument("--noise", type=float, default=0.01)
    args = parser.parse_args()

    training, test = (
        [SIPI(args.sipi, images=[name], mode="gray", download=True)[0] for name in names]
        for names in (TRAINING, TEST)
    )
    torch.manual_seed(0)
    pair, tuning = photograph(torch.stack(test), args.noise), patches(training, 24, args.noise)
    # The untrained networks get a fair start: the best single weight on the training pictures.
    weight = max(WEIGHTS, key=lambda w: score(UnrolledPPD(max(args.depths), weight=w), tuning))
    scores: Scores = {(v, state): [] for state in ("trained", "untrained") for v in VARIANTS}
    for variant, depth in tqdm([(v, depth) for v in VARIANTS for depth in args.depths]):
        net = UnrolledPPD(depth, variant, weight)
        scores[variant, "untrained"].append(score(net, pair))
        train(net, training, args.steps, args.noise)
        scores[variant, "trained"].append(score(net, pair))

    observed = float(psnr(*pair))
    print(f"blurred: {observed:.2f} dB; first weight: {weight:g}")
    print(f"{'stages':16}", *(f"{depth:6}" for depth in args.depths))
    for key, values in scores.items():
        print(f"{', '.join(key):16}", *(f"{value:6.2f}" for value in values))
    plot(args.depths, scores, observed, args.plot)


if __name__ == "__main__":
    main()
