"""Fit the prior for photon counts, by gradient descent through the whole restoration.

The images are generated specimens and skies, and parts of photographs. The aim is a gain in PSNR
over Richardson-Lucy at its best stopping point: above all on each image, and then in the mean.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from fitting import specimens
from fitting.richardson_lucy import richardson_lucy
from fitting.specimens import Exposure
from ppd_torch.core.constants import fitted, store
from ppd_torch.imaging import Pixels
from ppd_torch.restore import plan
from ppd_torch.restore._model import Tiles

# These are budgets of time, and are not fitted.
SCHEDULES = {
    2: {"updates": 50, "reweightings": 5, "heavy_until": 0},
    3: {"updates": 40, "reweightings": 5, "heavy_until": 37},
}
EPOCHS = 3
# By the number of axes: the gain in dB that every case should reach, and the worth of one beyond.
AIMS = {2: (0.5, 0.3), 3: (1.2, 0.15)}

# Typical values of the logarithms in the power law. The descent works with differences from them.
LEVEL_SLOPE_CURVATURE, LIGHT_COVERAGE = torch.tensor([2.0, 1.5, 1.5]), torch.tensor([2.0, 0.0])
SHARPNESS, PROGRESS = -2.5, 0.4
# A table has a row for the first differences and a row for the second.
FIRST_GUESS = {
    "scale": [[-3.7], [-3.9]],
    "scale_by_sharpness": [[0.4], [1.2]],
    "scale_by_progress": [[3.0], [2.4]],
    "fixed_exponents": [[0.8, 0.5], [0.8, 1.5]],
    "exponents": [[-0.3, 0.7, -0.1], [0.3, 0.0, 0.2]],
    "exponents_by_sharpness": [[-0.3, -0.1, -0.1], [-0.5, -0.2, -0.1]],
    "exponents_by_slope": [[-0.06, 0.02, -0.05], [-0.03, 0.05, 0.05]],
}
POSITIVE = {
    "least_level": 0.33,
    "least_roughness": 0.12,
    "isotropy": [0.04, 0.09],
    "momentum_delay": 1.2,
}


class Case(NamedTuple):
    exposure: Exposure
    best_peer: float


def with_peer(exposure: Exposure) -> Case:
    estimates = richardson_lucy(exposure.in_photons(exposure.counts), exposure.psf)
    return Case(exposure, max(map(exposure.psnr, estimates)))


def restored(exposure: Exposure) -> Tensor:
    """What `deblur` returns, in photons, with the gradient with respect to the constants."""
    pixels = torch.from_numpy(exposure.counts)[None]
    (model,) = plan(pixels, exposure.psf, likelihood="photons", ndim=pixels.ndim - 1).models
    images = model.solver.restore(Tiles(Pixels(pixels[None]), [model])).images
    return (images[0, 0] - exposure.offset) / exposure.gain


def advantage(case: Case) -> tuple[Tensor, Tensor]:
    """The gain in dB over the peer, and the loss."""
    estimate, truth = restored(case.exposure), torch.from_numpy(case.exposure.truth).float()
    gain = 10 * torch.log10(truth.max() ** 2 / (estimate - truth).square().mean()) - case.best_peer
    if case.exposure.name != "stars":
        aim, worth = AIMS[truth.ndim]
        return gain, 3 * torch.nn.functional.softplus(aim - gain, 2) - worth * gain
    # The brightest star alone decides the PSNR. On a scale of roots the faint ones count too.
    roots = (estimate.clamp(min=0) + 1).sqrt() - (truth + 1).sqrt()
    return gain, 2 * torch.log10(roots.square().mean())


def first_guess() -> dict[str, Tensor]:
    free = {name: torch.tensor(value) for name, value in FIRST_GUESS.items()}
    return free | {name: torch.tensor(value).log() for name, value in POSITIVE.items()}


def constants(free: dict[str, Tensor]) -> dict[str, Tensor]:
    """The constants that the free variables stand for, which are centred or logarithms."""
    law = {name: value.exp() if name in POSITIVE else value for name, value in free.items()}
    typical, slope = LEVEL_SLOPE_CURVATURE[:, None], torch.tensor([[0.0, 1.0, 0.0]])
    by_sharpness, by_slope = free["exponents_by_sharpness"], free["exponents_by_slope"]
    exponents = free["exponents"] - SHARPNESS * by_sharpness - typical[1] * by_slope
    law["exponents"] = exponents - by_slope @ typical @ slope
    law["scale_by_sharpness"] = free["scale_by_sharpness"] - by_sharpness @ typical
    law["scale"] = free["scale"] - exponents @ typical - SHARPNESS * free["scale_by_sharpness"]
    law["scale"] -= free["fixed_exponents"] @ LIGHT_COVERAGE[:, None]
    law["scale"] -= PROGRESS * free["scale_by_progress"]
    return law


def descend(cases: list[Case], free: dict[str, Tensor], epochs: int = EPOCHS) -> dict[str, Any]:
    """Improve `free` in place, one case at a time, and return the constants as plain numbers."""
    ndim = cases[0].exposure.psf.ndim
    rates = {
        name: 0.01 if "slope" in name else 0.025 if "exponents" in name else 0.06 for name in free
    }
    groups = [{"params": [v.requires_grad_()], "lr": rates[name]} for name, v in free.items()]
    optimiser, steps = torch.optim.Adam(groups, betas=(0.9, 0.98)), epochs * len(cases)
    decay = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda n: min(1, 1.5 * (1 - n / steps)))
    for epoch in range(epochs):
        gains = []
        for index in np.random.default_rng(epoch).permutation(len(cases)):
            fitted("photons")[f"{ndim}-D"] = SCHEDULES[ndim] | constants(free)
            gain, loss = advantage(cases[index])
            optimiser.zero_grad()
            loss.backward()
            if torch.nn.utils.clip_grad_norm_(free.values(), 15.0).isfinite():
                optimiser.step()
            decay.step()
            gains.append(gain.item())
        print(f"{ndim}-D, epoch {epoch}: mean {np.mean(gains):+.2f} dB, least {min(gains):+.2f} dB")
    law = {
        name: value.detach().double().round(decimals=4) for name, value in constants(free).items()
    }
    return SCHEDULES[ndim] | {name: value.tolist() for name, value in law.items()}


def stack_cases() -> list[Case]:
    return [with_peer(specimens.varied_stack(seed)) for seed in range(144)]


def plane_cases(photos: Path) -> list[Case]:
    paths = sorted(photos.rglob("*.jpg"))[::10]
    grey = (np.asarray(Image.open(path).convert("L")) / 255 for path in paths)
    exposures = [specimens.lit_photograph(seed, photo) for seed, photo in enumerate(grey)]
    exposures += [specimens.plane(seed) for seed in range(42)]
    return [with_peer(e) for e in exposures + [specimens.star_field(seed) for seed in range(24)]]


def fit(photos: Path) -> None:
    """Fit and store the section "photons". It takes about ten minutes on one core."""
    planes = descend(plane_cases(photos), first_guess())
    store("photons", {"2-D": planes, "3-D": descend(stack_cases(), first_guess())})
