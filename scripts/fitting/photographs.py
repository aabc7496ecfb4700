"""The power laws behind the weight, the prior's shape and ADMM's steps.

A round restores each observation with every parameter a step higher and a step lower. That gives a
parabola of PSNR in the parameter's logarithm, and one Newton step on the sum of those parabolas
moves the law's factor and exponents. The rounds start from the constants that are stored.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from restoration.scenes import Case, photographed, psnr
from training.kernels import chance, log_uniform

from fitting.observations import measured, modelled, random_kernel, random_scene, restored
from ppd_torch.core.choices import PRIORS, instantiate
from ppd_torch.core.constants import fitted, store
from ppd_torch.estimate import Doubts
from ppd_torch.estimate._weight import law_features, update_class
from ppd_torch.restore._model import ImageModel

CASES, CASES_PER_PRIOR, SIDE = 240, 16, 224
STEP = 1.5
# In dB for each case and squared change. It holds what the PSNR hardly depends on.
DAMPING = 0.1
# A class of images gets more updates, or fewer, by what they change its mean PSNR in dB.
WORTH_MORE, WORTH_NOTHING = 0.1, 0.005
LAWS = ("weight", "coarse_share", "chroma", "threshold", "data_delta")


class Trial(NamedTuple):
    case: Case
    model: ImageModel
    features: dict[str, float]
    update_class: str

    def score(self, law: str = "weight", factor: float = 1.0) -> float:
        """The PSNR if one law gave `factor` times as much."""
        own = self.model.parameters
        name = "prior_delta" if law == "threshold" else law
        own = own._replace(**{name: getattr(own, name) * factor})
        if law == "weight":  # The threshold is their product.
            own = own._replace(prior_delta=own.prior_delta / factor)
        own = own._replace(updates=round(own.updates))
        whole = range(self.case.truth.shape[1]), range(self.case.truth.shape[2])
        return psnr(
            restored(self.case, replace(self.model, parameters=own), whole), self.case.truth
        )

    def parabola(self, law: str, middle: float) -> tuple[float, float]:
        """The slope and the curvature, turned positive, in the logarithm of the law's value."""
        lower, higher = self.score(law, 1 / STEP), self.score(law, STEP)
        step = math.log(STEP)
        return (higher - lower) / (2 * step), max((2 * middle - lower - higher) / step**2, 0)


def trials(photos: Path, count: int, prior: str = "frame") -> Iterator[Trial]:
    for number in range(count):
        torch.manual_seed(number)
        scene = random_scene(photos, number, SIDE, reduction=1.5)
        kernel = torch.ones(1, 1) if chance(0.08) else random_kernel(SIDE)
        case = photographed(scene, kernel, log_uniform(0.005, 0.15))
        image = measured(case.observed, kernel)
        model = modelled(image, instantiate(PRIORS, prior), Doubts())
        features = law_features(image.photograph.statistics, len(scene)) | {
            "chroma": model.parameters.chroma
        }
        yield Trial(case, model, features, update_class(image.photograph.statistics))


def newton_step(rows: list[tuple[list[float], float, float]]) -> np.ndarray:
    """From each case's regressors, slope and curvature."""
    regressors, slopes, curvatures = map(np.array, zip(*rows, strict=True))
    hessian = regressors.T @ (curvatures[:, None] * regressors)
    hessian += DAMPING * len(rows) * (np.eye(len(hessian)) + regressors.T @ regressors / len(rows))
    # The parabolas say nothing about what lies beyond the step that measured them.
    return np.linalg.solve(hessian, regressors.T @ slopes).clip(-math.log(STEP), math.log(STEP))


def fit(photos: Path) -> None:
    constants = fitted("photographs")
    laws, rows, gains = constants["laws"], defaultdict(list), defaultdict(list)
    # The coupling of the channels multiplies the weight, so the two are fitted as one law.
    terms = {law: [(law, name) for name in laws[law]] for law in LAWS}
    terms["weight"] += [("coupling", "channels"), ("coupling", "chroma")]
    for trial in trials(photos, CASES):
        middle, own = trial.score(), trial.model.parameters
        logs = {name: math.log(value) for name, value in trial.features.items()} | {"factor": 1.0}
        is_capped = own.chroma <= 1 or own.chroma >= 5 / trial.features["colourfulness"]
        for law in LAWS:
            if not (
                (law == "chroma" and is_capped) or (law == "coarse_share" and own.coarse_share >= 1)
            ):
                rows[law].append(
                    ([logs[name] for _, name in terms[law]], *trial.parabola(law, middle))
                )
        gains[trial.update_class].append(
            [trial.score("updates", f) - middle for f in (0.75, 4 / 3)]
        )

    for law in LAWS:
        for (owner, name), change in zip(terms[law], newton_step(rows[law]), strict=True):
            value = laws[owner][name]
            laws[owner][name] = round(
                value * math.exp(change) if name == "factor" else value + change, 3
            )
    for name, rows_of_class in gains.items():
        fewer, more = np.mean(rows_of_class, axis=0)
        factor = 4 / 3 if more > WORTH_MORE else 0.75 if fewer > -WORTH_NOTHING else 1
        constants["updates"][name] = round(constants["updates"][name] * factor)

    for prior, factors in constants["priors"].items():
        scored = [(trial, trial.score()) for trial in trials(photos, CASES_PER_PRIOR, prior)]
        for index, law in enumerate(("weight", "threshold")):
            change = newton_step(
                [([1.0], *trial.parabola(law, middle)) for trial, middle in scored]
            )
            factors[index] = round(factors[index] * math.exp(change[0]), 3)
    store("photographs", constants)
