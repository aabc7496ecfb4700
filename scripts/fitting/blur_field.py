"""Fit the constants with which windows are pooled into a field, and the field is trusted.

Each is chosen from a short list, in turn, for the PSNR that `deblur` gains on simulated
photographs with depth, rotation and things that move. These are made from the sharpest of the
photographs that the networks were not trained on.
"""

from itertools import cycle
from pathlib import Path
from statistics import fmean

import torch
from blind.fields import KINDS, varying_photograph
from blind.photographs import photo_paths, read_grey
from torch import Tensor
from torch.nn.functional import avg_pool2d

from fitting.blur import HARM, choose, gain
from ppd_torch.core.constants import fitted, store
from ppd_torch.estimate.blur._cells import Cells
from ppd_torch.estimate.blur._estimate import LONGEST, searched, varying_blur, with_local_kernels
from ppd_torch.estimate.blur._picture import Picture

SIDE, SCENES, CASES = 320, 12, 24
CHOICES = {
    "strongest_veto": (8.0, 4.0),
    "votes": (5.0, 3.0),
    "pooled_cells": (1.3, 0.9),
    "caution": (0.0, 0.15),
    "error_per_noise": (1.8, 1.2),
}


def scenes(photos: Path) -> list[Tensor]:
    """Blur that is already in a scene would count as harm when it is undone."""
    crops = []
    for path in photo_paths(photos, held_out=True):
        scene = read_grey(path, max(0.5, (SIDE + 1) / min(read_grey(path).shape)))
        top, left = ((side - SIDE) // 2 for side in scene.shape)
        crops.append(scene[top : top + SIDE, left : left + SIDE])
    return sorted(crops, key=softness)[:SCENES]


def softness(scene: Tensor) -> float:
    """The usual ratio of coarse steps to fine ones, in the softer blocks of a scene."""
    fine, coarse = (
        avg_pool2d((scene - scene.roll((n, n), (0, 1))).square()[None], 40) for n in (1, 4)
    )
    return float((coarse / (fine + 1e-5)).quantile(0.75))


def fit(photos: Path) -> None:
    """Write the section "blur field" of the constants."""
    torch.manual_seed(0)
    constants = fitted("blur field")
    constants.update({name: own[len(own) // 2] for name, own in CHOICES.items()})
    cases = []
    sharp = scenes(photos)
    for number, kind in zip(range(CASES), cycle(KINDS)):
        # The second time round, each scene gets another kind.
        case = varying_photograph(sharp[(number + number // len(sharp)) % len(sharp)], kind)
        picture = Picture.of(case.observed[None], None)
        trial = searched(picture, Cells(picture), LONGEST)
        cases.append((case, trial, with_local_kernels(trial), kind in ("depth", "lens")))

    def score() -> float:
        gains = [gain(case, varying_blur(*found)) for case, *found in cases]
        print(*(f"{own:.1f}" for own in gains))
        return fmean(min(own, HARM * own) for own in gains)

    choose(CHOICES, score, "blur field")
    store("blur field", dict(constants))
