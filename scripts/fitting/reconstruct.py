"""Fit the constants of varying blur, enlargement, `reconstruct` and plug-in denoisers.

Each constant is moved in turn, to the peak of the mean PSNR on simulated observations.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any
from unittest import mock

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
from fitting.observations import chance, log_uniform, random_scene
from ppd_torch.core.constants import fitted, store
from ppd_torch.imaging import CurvaturePrior, EdgeCorrection, FramePrior, ImageLayout
from ppd_torch.operators import Blur, Mask, VaryingBlur, gaussian_kernel, motion_kernel
from ppd_torch.restore._inverse_problem import InverseProblem
from ppd_torch.restore._weight_search import best_weight, risk, search, weight_path

Trial = tuple[Callable[[], Tensor], Tensor]  # A restoration, and the truth.
SIDE = 96
STEP = 1.6
TERMS, PASSES = 32, 2  # Of the correction of an enlargement.
RIDGE, LEAST_ERROR = 1e-3, 1e-4  # They keep nearly flat scenes from ruling its fit.
FACTORS = ("weight", "data_delta", "threshold", "coarse_share")


def fit(photos: Path) -> None:
    constants = fitted("reconstruct")
    parts = (
        fit_varying,
        fit_sampled,
        fit_reduced,
        fit_prior_shape,
        fit_search,
        fit_choice,
        fit_denoiser,
    )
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
    print(f"{best:.2f} dB with", {name: values[name] for name in names})


def mean_psnr(trials: Sequence[Trial]) -> float:
    return fmean(psnr(restore().real, truth) for restore, truth in trials)


def fit_varying(photos: Path, constants: dict[str, Any]) -> None:
    scenes = [random_scene(photos, 7 * number, SIDE, 4.0) for number in range(14)]
    score = partial(mean_psnr, [(varying(scene), scene) for scene in scenes])
    climb(constants["forward_models"]["varying"], FACTORS, score)


def fit_sampled(photos: Path, constants: dict[str, Any]) -> None:
    """Fit the enlargement through a known blur, and its correction."""
    scenes = [random_scene(photos, number, SIDE, 5.0) for number in range(120)]
    for scale in (3, 2, 4):
        name, common = f"sampled {scale}", constants["enlargement"]
        trials = [(sampled(scene, scale), scene) for scene in scenes]
        score = partial(corrected_psnr, trials[::3], name, common["edges"], passes=1)
        if scale == 3:
            climb(common, ["calm", "noise"], score)
        climb(constants["forward_models"][name], ["weight"], score)
        corrected_psnr(trials, name, common["edges"])


def fit_reduced(photos: Path, constants: dict[str, Any]) -> None:
    """Fit the enlargement of images that an editor has shrunk, and its correction."""
    scenes = [random_scene(photos, number, SIDE, 5.0).mean(0, True) for number in range(120)]
    for scale in (2, 3, 4):
        small = interpolate(torch.stack(scenes), SIDE // scale, mode="bicubic", antialias=True)
        enlarged = [partial(ppd.deblur, image, scale=scale) for image in eight_bit(small)]
        name, trials = f"reduced {scale}", list(zip(enlarged, scenes, strict=True))
        edges = constants["enlargement"]["edges"]
        score = partial(corrected_psnr, trials[::3], name, edges, passes=1)
        climb(constants["forward_models"][name], FACTORS, score)
        corrected_psnr(trials, name, edges)


def corrected_psnr(
    trials: Sequence[Trial], name: str, edges: dict[str, Any], passes: int = PASSES
) -> float:
    """Fit the coefficients of each pass of the correction by least squares. Return the PSNR."""
    edges[name], cases = [[]], []
    for restore, truth in trials:
        with mock.patch.object(
            EdgeCorrection, "applied", autospec=True, side_effect=lambda _, *given: given[:2]
        ) as spy:
            image = restore()
        correction, solved, residual, _ = spy.call_args.args
        unit = image.std() / solved.std().clamp(min=1e-6)  # The solver has units of its own.
        cases.append([correction, solved, residual, solved + (truth - image) / unit, unit])

    edges[name] = []
    for _ in range(passes):
        gram, pull = RIDGE * torch.eye(2 * TERMS).double(), torch.zeros(2 * TERMS).double()
        for correction, image, residual, truth, unit in cases:
            terms = correction.agreeing(torch.cat(list(correction.terms(image))), 0.0).flatten(1)
            clearness = float(correction.clearness)
            terms = torch.cat([(1 - clearness) * terms, clearness * terms])
            errors = (truth - image - correction.agreeing(0 * image, residual)).flatten()
            # Relative errors make the sum of squares follow the mean PSNR.
            weight = 1 / (errors.square().sum() + LEAST_ERROR * len(errors) / unit**2)
            gram += weight * terms.double() @ terms.double().T
            pull += weight * terms.double() @ errors.double()
        pairs = torch.linalg.solve(gram, pull).view(2, -1).T.tolist()
        edges[name].append([[float(f"{value:.4g}") for value in pair] for pair in pairs])
        for case in cases:
            case[1:3] = case[0].applied(*case[1:3], edges[name][-1])
    return fmean(
        -10 * math.log10(((x - truth) * unit).square().mean()) for _, x, _, truth, unit in cases
    )


def varying(scene: Tensor) -> Callable[[], Tensor]:
    centre = log_uniform(0.7, 1.5)
    blur = VaryingBlur(lens_kernels(centre, centre * log_uniform(1.5, 3.5)), "symmetric")
    return partial(ppd.deblur, noisy(blur(scene), log_uniform(0.003, 0.04)), blur)


def sampled(scene: Tensor, scale: int) -> Callable[[], Tensor]:
    """Shrink the scene through a lens, or through the area of a pixel alone, with noise."""
    lens, area = gaussian_kernel(scale * log_uniform(0.3, 0.9)), torch.ones(scale, scale)
    kernel = area / area.sum() if chance(0.3) else lens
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
        problem = InverseProblem(measured, operator, ImageLayout(operator.adjoint(clean), 2))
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


def fit_choice(photos: Path, constants: dict[str, Any]) -> None:
    """Fit by how much the frame prior must predict better than the curvature prior to be taken."""
    greys = [random_scene(photos, 5 * number, 64).mean(0, True) for number in range(18)]
    greys += [phantom(64) for _ in range(6)]
    colours = [
        *(colour_scene(photos, 7 * n) for n in range(9)),
        *(phantom(64, 3) for _ in range(3)),
    ]
    found = []
    for scenes in torch.stack(greys), torch.stack(colours):
        shares = 0.2 + 0.7 * torch.rand(len(scenes), 1, 1, 1)
        operator = Mask(torch.rand(len(scenes), 1, 64, 64) < shares)
        measured = torch.stack([noisy(scene, log_uniform(0.002, 0.04)) for scene in scenes])
        problem, rows = InverseProblem(operator(measured), operator, ImageLayout(scenes, 2)), []
        for prior in FramePrior(), CurvaturePrior():
            stage = search(problem, prior, None)[1]
            images = problem.image(problem.colours(prior).undo(stage.x))
            rows += [stage.error, torch.tensor([*map(psnr, images, scenes)])]
        found.append(torch.stack(rows))
    frame_error, frame, curvature_error, curvature = torch.cat(found, 1)
    handicaps = constants["search"]["handicaps"]

    def score(handicap: float) -> float:
        return float(frame.where(handicap * frame_error < curvature_error, curvature).mean())

    handicaps["frame"] = max((round(1.05**n, 2) for n in range(-10, 20)), key=score)
    print(f"{score(handicaps['frame']):.2f} dB with {handicaps}")
    print(f"always frame {frame.mean():.2f}, always curvature {curvature.mean():.2f}")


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
