"""Fit the constants with which an estimated kernel is polished and trusted.

Each is chosen from a short list, in turn, for the PSNR that `deblur` gains on simulated
photographs. These are made from the photographs that the network was not trained on.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import cycle, islice, starmap
from pathlib import Path
from statistics import fmean

import torch
from blind.blurs import random_blur
from blind.photographs import Photograph, page, photo_paths, photograph, read_grey
from blind.scores import aligned_psnr
from training.kernels import log_uniform, uniform

import ppd_torch as ppd
from ppd_torch.core.constants import fitted, store
from ppd_torch.estimate.blur import BlurEstimate
from ppd_torch.estimate.blur._candidates import best_candidate
from ppd_torch.estimate.blur._cells import Cells
from ppd_torch.estimate.blur._estimate import LONGEST, merit
from ppd_torch.estimate.blur._picture import Picture
from ppd_torch.estimate.blur._pyramid import Pyramid
from ppd_torch.estimate.blur._regions import Regions, read_regions
from ppd_torch.estimate.blur._shapes import shake

SIDE, MARGIN = 320, 20
HARM = 3.0  # A decibel that is lost counts this many times as much as one that is gained.
CHANCE = 0.03  # dB, by which the mean gain may differ by chance
POLISH = {
    "polish_rounds": (2, 3),
    "polish_weight": (0.15, 0.3),
    "polish_weight_per_noise": (1.0, 3.0),
    "polish_ridge_per_noise": (0.1, 0.3),
}
STRENGTH = {
    "shake_error": (0.04, 0.08, 0.14),
    "shape_error": (0.02, 0.05, 0.1),
    "error_per_phase": (4.0, 8.0, 14.0),
    "most_strength": (4.0, 6.5),
}


def simulated(photos: Path, kinds: Sequence[str], count: int) -> Iterator[Photograph]:
    """Photographs with these kinds of blur in turn. One in 21 is a printed page."""
    sources = [*photo_paths(photos, held_out=True), None]
    for source, kind in islice(zip(cycle(sources), cycle(kinds)), count):
        reach = round(log_uniform(4, 12 if kind in ("defocus", "gaussian") else 18))
        blur = random_blur(reach, kind)
        # A hand also rolls the camera, so real shake is not the same across the frame.
        drift = uniform(0, 0.15) * reach * torch.randn(2) if kind == "shake" else torch.zeros(2)
        kernel, right = (blur.drifted(sign * drift).kernel(2 * reach + 7) for sign in (-1, 1))
        side = SIDE + len(kernel) - 1
        scene = page(side) if source is None else read_grey(source)
        if source is not None:
            scene = read_grey(source, max(uniform(0.4, 1), (side + 1) / min(scene.shape)))
        top, left = ((length - side) // 2 for length in scene.shape)
        yield photograph(scene[top : top + side, left : left + side], kernel, 0.008, right)


def regions_of(case: Photograph) -> Regions:
    regions = read_regions([case.observed[None]], [None])
    assert regions is not None
    return regions


def gain(case: Photograph, estimate: BlurEstimate) -> float:
    restored = ppd.deblur((255 * case.observed).round().byte(), estimate) / 255
    before, after = (
        aligned_psnr(x[None], case.truth[None], MARGIN) for x in (case.observed, restored)
    )
    return after - before


def choose(
    choices: dict[str, tuple[float, ...]], score: Callable[[], float], section: str = "blur"
) -> None:
    """Set each constant in turn to its best value, in the dictionary that the estimator reads."""
    constants = fitted(section)

    @cache
    def scored(values: tuple[float, ...]) -> float:
        return score()

    for name in choices:
        scores = {}
        for value in choices[name]:
            constants[name] = value
            scores[value] = scored(tuple(constants.values()))
        start = choices[name][len(choices[name]) // 2]  # It stays unless another is clearly better.
        constants[name] = max(scores, key=lambda value: scores[value] + CHANCE * (value == start))
        print(name, {value: round(own, 2) for value, own in scores.items()}, flush=True)


def fit_polish(photos: Path) -> None:
    searches = []
    for case in simulated(photos, ["shake"], 12):
        pyramid = Pyramid(regions_of(case), LONGEST)
        searches.append((case, pyramid, *pyramid.search()))

    def score() -> float:
        return fmean(
            gain(case, BlurEstimate(*shake(pyramid.polished(found, linear).at(0)), (), 1.5, linear))
            for case, pyramid, found, linear in searches
        )

    choose(POLISH, score)


def fit_strength(photos: Path) -> None:
    cases = []
    for case in simulated(photos, ["shake", "defocus", "shake", "gaussian", "motion"], 40):
        weigh = partial(merit, cells=Cells(Picture.of(case.observed[None], None)))
        if best := best_candidate(regions_of(case), "auto", SIDE / 3, weigh):
            cases.append((case, best))

    @cache
    def worth(index: int, steps: int) -> float:
        case, best = cases[index]
        own = gain(case, replace(best.estimate(), strength=1.6**steps))
        return min(own, HARM * own)

    def score() -> float:
        # Strengths are rounded, so that most restorations can be looked up.
        steps = (round(math.log(best.estimate().strength, 1.6)) for _, best in cases)
        return fmean(starmap(worth, enumerate(steps)))

    choose(STRENGTH, score)


def fit(photos: Path) -> None:
    """Write the section "blur" of the constants."""
    torch.manual_seed(0)
    fitted("blur").update({name: own[len(own) // 2] for name, own in (POLISH | STRENGTH).items()})
    with torch.no_grad():
        fit_polish(photos)
        fit_strength(photos)
    store("blur", dict(fitted("blur")))
