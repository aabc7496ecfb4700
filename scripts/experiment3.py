"""Experiment 3: min ‖Mx - b‖²/2 + ω‖Wx‖₁ on three SIPI images."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from paper.output import arguments, reference, write_curves, write_table
from paper.problems import observed, wavelet_restoration
from torch import Tensor

import ppd_torch as ppd
from ppd_torch.datasets import SIPI

NAMES = "peppers", "splash", "mandrill"
WEIGHTS = 1.0, 10.0
NOISE = 0.1  # Of the range of the pixels.


def psnr(estimate: Tensor, truth: Tensor, scale: float) -> list[float]:
    error = (estimate.clamp(0, scale) - truth) / scale
    return (-10 * error.square().mean((1, 2, 3)).log10()).tolist()


def draw_images(sharp: Tensor, b: Tensor, args: argparse.Namespace) -> None:
    columns = {"original": sharp, "observed": b}
    scores = {"observed": psnr(b, sharp, args.scale)}
    for weight in WEIGHTS:
        problem = wavelet_restoration(b, weight, args.wavelet)
        for variant in ("main", "a", "b"):
            # The paper counts the start as an iteration.
            x = ppd.solve(problem, ppd.PPD(variant), b, max_iter=args.iterations - 1, tol=0).x
            scores[f"ω = {weight:g}, {variant}"] = psnr(x, sharp, args.scale)
            if variant == "a":
                columns[f"ω = {weight:g}"] = x
    figure = Figure(figsize=(12, 9.4), layout="constrained")
    for column, (title, batch) in zip(figure.subplots(3, 4).T, columns.items(), strict=True):
        column[0].set_title(title)
        for axes, image in zip(column, batch, strict=True):
            axes.imshow((image / args.scale).clamp(0, 1).permute(1, 2, 0).numpy())
            axes.set_axis_off()
    figure.savefig(args.out / "pictures.png", dpi=150)
    write_table(args.out / "psnr.csv", ["", *NAMES], ([k, *row] for k, row in scores.items()))
    for label, row in scores.items():
        print(f"{label:14}", *(f"{score:7.2f}" for score in row))


def curves(b: Tensor, weight: float, args: argparse.Namespace) -> dict[str, ppd.Result]:
    problem = wavelet_restoration(b, weight, args.wavelet)
    solution = reference(problem, 1e-8, x0=b)
    return {
        variant: ppd.solve(
            problem,
            ppd.PPD(variant),
            x0=b,
            max_iter=3 * args.iterations - 1,
            tol=0,
            record=("phi", "gamma", "change"),
            solution=solution,
        )
        for variant in ("main", "a")
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path, help="the folder for the SIPI images")
    parser.add_argument("--download", action="store_true", help="fetch the missing ones")
    parser.add_argument("--scale", type=float, default=255, help="the value of white: 255 or 1")
    parser.add_argument("--wavelet", default="haar")
    args = arguments(parser, "experiment3")
    try:
        sipi = SIPI(args.root, images=NAMES, download=args.download)
    except OSError as error:
        parser.error(str(error))
    sharp = args.scale * torch.stack([sipi[name] for name in NAMES]).double()
    b = observed(sharp, NOISE * args.scale)
    draw_images(sharp, b, args)
    for weight in WEIGHTS:
        write_curves(curves(b[-1:], weight, args), args.out, f"mandrill-weight-{weight:g}")


if __name__ == "__main__":
    main()
