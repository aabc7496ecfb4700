"""What real pictures bring, simulated: each trouble, and the option of `deblur` that meets it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ppd_torch.imaging import to_encoded, to_linear
from ppd_torch.operators import disk_kernel, gaussian_kernel, motion_kernel
from restoration.scenes import Case, blurred, demosaiced, eight_bit, noisy, photographed

GAUSSIAN = gaussian_kernel(2.0)
MOTION = motion_kernel(15, 30)


class Trouble(NamedTuple):
    simulate: Callable[[Tensor], Case]
    options: dict[str, Any] | None = None


def _misjudged(true: Tensor, told: Tensor) -> Trouble:
    return Trouble(lambda scene: photographed(scene, true, 0.003)._replace(kernel=told))


def _bayer(scene: Tensor) -> Case:
    case = blurred(scene, GAUSSIAN)
    return case._replace(observed=eight_bit(demosaiced(noisy(case.observed, 0.02))))


def _overexposed(scene: Tensor) -> Case:
    return photographed(scene / scene.flatten()[::7].quantile(0.9), MOTION, 0.005)


def _dead_pixels(scene: Tensor) -> Case:
    case = photographed(scene, GAUSSIAN, 0.01)
    alive = torch.rand(scene.shape[1:])[: case.truth.shape[1], : case.truth.shape[2]] > 0.05
    return case._replace(observed=case.observed * alive, mask=alive)


def _photons(scene: Tensor) -> Case:
    case = blurred(scene**3, GAUSSIAN)  # Mostly dark, as in microscopy and astronomy.
    return case._replace(observed=torch.poisson(50 * case.observed.clamp(min=0)) / 50)


def _blurred_light(scene: Tensor) -> Case:
    light = blurred(to_linear(scene), MOTION).observed
    return blurred(scene, MOTION)._replace(observed=eight_bit(noisy(to_encoded(light), 0.005)))


TROUBLES = {
    "demosaiced noise": Trouble(_bayer),
    "Gaussian 10% too wide": _misjudged(GAUSSIAN, gaussian_kernel(2.2)),
    "disk 10% too large": _misjudged(disk_kernel(4.0), disk_kernel(4.4)),
    "motion 1 pixel and 4° off": _misjudged(MOTION, motion_kernel(16, 34)),
    "a tenth of the values clipped": Trouble(_overexposed),
    "5% dead pixels, `mask`": Trouble(_dead_pixels, {}),
    '50 photons at white, `likelihood="poisson"`': Trouble(_photons, {"likelihood": "poisson"}),
    "blur in linear light, `linear_light=True`": Trouble(_blurred_light, {"linear_light": True}),
}
