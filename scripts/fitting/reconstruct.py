"""Fit the constants of varying blur, enlargement, `reconstruct` and plug-in denoisers.

Each constant is moved in turn, to the peak of the mean PSNR on simulated observations.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from restoration.measurements import (
    Radon,
    bayer,
    inpainting,
    lens_kernels,
    mri,
    phantom,
    shrink_wavelets,
)
from restoration.scenes import eight_bit, noisy, psnr
from torch import Tensor
from torch.nn.functional import interpolate

import ppd_torch as ppd
from fitting.observations import log_uniform, random_scene
from ppd_torch.core.constants import fitted, store
from ppd_torch.imaging import (
    BicubicReduction,
    FramePrior,
    ImageLayout,
    Pixels,
    Subsampled,
    edge_terms,
)
from ppd_torch.operators import Blur, VaryingBlur, gaussian_kernel, motion_kernel
from ppd_torch.restore._inverse_problem import InverseProblem
from ppd_torch.restore._weight_search import best_weight, risk, weight_path

Trial = tuple[Callable[[], Tensor], Tensor]  # A restoration, and the truth.
SIDE = 96
STEP = 1.6
FACTORS = ("weight", "data_delta", "threshold", "coarse_share")


def fit(photos: Path) -> None:
    constants = fitted("reconstruct")
    parts = fit_varying, fit_sampled, fit_reduced, fit_prior_shape, fit_search, fit_denoiser
    for part in parts:
        torch.manual_seed(0)
        part(photos, constants)
    store("reconstruct", constants)


def climb(values: dict[str, Any], names: Sequence[str], score: Callable[[], float]) -> None:
    """Move each value by the vertex of a parabola in its logarithm, if that raises the score."""
    best = score()
    for name in names:
        start, sides = values[name], []
        for factor in (1 / STEP, STEP):
            values[name] = start * factor
            sides.append(score())
        curvature, slope = 2 * best - sum(sides), (sides[1] - sides[0]) / 2
        steps = max(min(slope / curvature, 2), -2) if curvature > 0 else math.copysign(2, slope)
        values[name] = float(f"{start * STEP**steps:.3g}")
        if (moved := score()) > best + 0.002:
            best = moved
        else:
            values[name] = start
    print(f"{best:.2f} dB with {values}")


def mean_psnr(trials: Sequence[Trial]) -> float:
    return fmean(psnr(restore().real, truth) for restore, truth in trials)


def fit_varying(photos: Path, constants: dict[str, Any]) -> None:
    scenes = [random_scene(photos, 7 * number, SIDE, 4.0) for number in range(14)]
    score = partial(mean_psnr, [(varying(scene), scene) for scene in scenes])
    climb(constants["forward_models"]["varying"], FACTORS, score)


def fit_sampled(photos: Path, constants: dict[str, Any]) -> None:
    scenes = [random_scene(photos, 9 * number, SIDE, 5.0) for number in range(12)]
    for scale in (2, 3, 4):
        score = partial(mean_psnr, [(sampled(scene, scale), scene) for scene in scenes])
        climb(constants["forward_models"][f"sampled {scale}"], FACTORS, score)


def fit_reduced(photos: Path, constants: dict[str, Any]) -> None:
    """Fit the enlargement of images that an editor has shrunk, and its correction."""
    scenes = [random_scene(photos, 3 * number, SIDE, 5.0).mean(0, True) for number in range(40)]
    for scale in (2, 3, 4):
        score = partial(corrected_psnr, torch.stack(scenes), scale, constants["edges"])
        climb(constants["forward_models"][f"reduced {scale}"], FACTORS, score)
        score()


def corrected_psnr(scenes: Tensor, scale: int, edges: dict[str, list[float]]) -> float:
    """Fit the coefficients of `edge_terms` by least squares, and return the PSNR that they give."""
    small = eight_bit(interpolate(scenes, SIDE // scale, mode="bicubic", antialias=True))
    unit = small.amax((1, 2, 3), True) - small.amin((1, 2, 3), True) + 1e-3
    images = ppd.deblur(
        small, scale=scale, prior="frame"
    )  # Naming the prior leaves it uncorrected.
    linear = Subsampled(BicubicReduction(scale), scale).linear_estimate(Pixels(small))
    terms = torch.stack([unit * t for t in edge_terms(images / unit, linear / unit, scale)], -1)
    # Relative errors make the sum of squares follow the mean PSNR.
    errors = scenes - images
    weights = (errors.square().mean((1, 2, 3), True) + 1e-5).rsqrt()
    matrix = (terms * weights[..., None]).flatten(0, 3).double()
    found = torch.linalg.solve(matrix.T @ matrix, matrix.T @ (errors * weights).flatten().double())
    edges[str(scale)] = [float(f"{value:.4g}") for value in found.tolist()]
    return fmean(map(psnr, images + terms @ found.float(), scenes))


def varying(scene: Tensor) -> Callable[[], Tensor]:
    centre = log_uniform(0.7, 1.5)
    blur = VaryingBlur(lens_kernels(centre, centre * log_uniform(1.5, 3.5)), "symmetric")
    return partial(ppd.deblur, noisy(blur(scene), log_uniform(0.003, 0.04)), blur)


def sampled(scene: Tensor, scale: int) -> Callable[[], Tensor]:
    """Shrink the scene through a known blur, with noise."""
    kernel = gaussian_kernel(scale * log_uniform(0.3, 0.9))
    small = Blur(kernel, "symmetric")(scene)[:, ::scale, ::scale]
    return partial(ppd.deblur, noisy(small, log_uniform(0.003, 0.05)), kernel, scale=scale)


def colour_scene(photos: Path, number: int) -> Tensor:
    while len(scene := random_scene(photos, number, 64)) < 3:
        pass
    return scene


def fit_prior_shape(photos: Path, constants: dict[str, Any]) -> None:
    """Fit how hard the prior is on chrominance and on its coarse level, at a typical weight."""
    scenes = torch.stack([colour_scene(photos, 13 * number) for number in range(8)])
    trials: list[Trial] = []
    for operator in (bayer(64), inpainting(64)):
        measured = noisy(operator(scenes), 0.01)
        trials.append((partial(ppd.reconstruct, measured, operator, weight=0.002), scenes))

    def score() -> float:
        return fmean(fmean(map(psnr, restore(), truths)) for restore, truths in trials)

    climb(constants["solver"], ["chroma", "coarse_share", "chroma"], score)


def fit_search(photos: Path, constants: dict[str, Any]) -> None:
    """Follow the path of weights once for each case. Its stages give the PSNR of any weight."""
    operators = [inpainting(SIDE), inpainting(SIDE, 0.25), mri(SIDE), Radon(SIDE, 24)]
    paths = []
    for number, operator in enumerate(operators):
        greys = [random_scene(photos, 9 * n + number, SIDE).mean(0, True) for n in range(6)]
        scenes = torch.stack([*greys, phantom(SIDE), phantom(SIDE)])
        clean = operator(scenes)
        noise = (
            torch.tensor([log_uniform(0.003, 0.08) for _ in scenes]) * clean.std() / scenes.std()
        )
        measured = clean + noise.view(-1, 1, 1, 1) * torch.randn_like(clean)
        noise /= 2**0.5 if clean.is_complex() else 1
        problem = InverseProblem(measured, operator, ImageLayout(operator.adjoint(clean), 2), False)
        stages = list(weight_path(problem, FramePrior()))
        errors = [
            (problem.image(stage.x) - scenes).abs().square().mean((1, 2, 3)) for stage in stages
        ]
        paths.append((stages, -10 * torch.stack(errors, 1).log10(), noise / problem.noise_unit))

    def score(knows_noise: bool) -> float:
        """Minus the mean loss against the best stage."""
        losses = []
        for stages, scores, noise in paths:
            risks = torch.stack(
                [risk(stage, noise if knows_noise else None) for stage in stages], 1
            )
            first, ratio = stages[0].weight, stages[0].weight / stages[1].weight
            place = (first / best_weight(first, risks, knows_noise)).log() / ratio.log()
            distance = place.clamp(0, len(stages) - 1)[:, None] - torch.arange(len(stages))
            losses.append(scores.amax(1) - (scores * (1 - distance.abs()).clamp(min=0)).sum(1))
        return -float(torch.cat(losses).mean())

    climb(constants["search"], ["margin", "unknown noise"] * 2, partial(score, False))
    climb(constants["search"], ["known noise"], partial(score, True))


def fit_denoiser(photos: Path, constants: dict[str, Any]) -> None:
    """Fit the sigma and the pull for a denoiser that ships with the scripts."""
    trials: list[Trial] = []
    for number in range(12):
        scene = random_scene(photos, 10 * number, 64)
        kernel = [gaussian_kernel(log_uniform(1, 2.5)), motion_kernel(9, 30), None][number % 3]
        blurred = scene if kernel is None else Blur(kernel, "symmetric")(scene)
        observed = noisy(blurred, log_uniform(0.005, 0.04) * (3 if kernel is None else 1))
        trials.append((partial(ppd.deblur, observed, kernel, prior=shrink_wavelets), scene))
    climb(constants["denoiser"], ["sigma", "pull"], partial(mean_psnr, trials))
