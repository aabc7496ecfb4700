"""The perceptron that judges how far an image obeys the model.

Each simulated observation gives its features and the truth about its kernel and its tone curve.
Some of the troubled ones are also restored at a range of noise levels, which shows the PSNR of any
answer that the perceptron could give. Training maximises that PSNR directly.
"""

from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from restoration import troubles
from restoration.scenes import Case, as_jpeg, blurred, eight_bit, noisy, photographed
from restoration.troubles import any_kernel, below, resized
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, relu, softplus
from training.kernels import chance, log_uniform, mismeasure, uniform

from fitting.observations import (
    drawn_scene,
    measured,
    modelled,
    random_kernel,
    random_scene,
    restored,
)
from ppd_torch.core.constants import store
from ppd_torch.estimate import Doubts
from ppd_torch.estimate.sensor._doubts import LARGEST_NOISE_FACTOR, perceptron
from ppd_torch.estimate.sensor._features import ring_features
from ppd_torch.estimate.sensor._spectrum import RINGS
from ppd_torch.imaging import FramePrior
from ppd_torch.operators import disk_kernel, gaussian_kernel, motion_kernel

FACTORS = np.geomspace(1, LARGEST_NOISE_FACTOR, 6)
CROP = 120  # Only a part of this side is restored.
WIDTHS, STEPS = (24, 32), 2000
JITTER, DECAY = 0.04, 0.3
# In dB. Going part of the way leaves blur in the image, so it is kept for when it matters.
PRICE_OF_CAUTION = 0.8
SOURCES = {
    "obedient": 0.34,
    "camera": 0.22,
    "night": 0.06,
    "clean": 0.12,  # These always get a wrong kernel.
    "enlarged": 0.08,
    "smoothed_grain": 0.06,
    "bayer_noise": 0.03,
    "compressed": 0.04,
    **dict.fromkeys(("bars", "rotated_scan", "caption", "faulty_sensor"), 0.0125),
}


class Example(NamedTuple):
    """`errors` has a row for each noise factor, and is NaN if the image was not restored.

    With d for the change that the restoration makes and e for the change that it should make, a
    row holds ‖d‖² and <d, e>, both over ‖e‖². They give the error of any share of d.
    """

    features: np.ndarray
    errors: np.ndarray
    obeys: bool
    wrong_kernel: bool
    linear_light: bool
    source: str


def obedient(scene: Tensor, kernel: Tensor) -> Case:
    """White noise of any level, in an image that may be faint, overexposed or in floats."""
    scene = drawn_scene(scene.shape[1]) if chance(0.12) else scene
    scene = scene * uniform(1, 1.3) if chance(0.15) else scene
    case = blurred(scene, kernel)
    observed = noisy(case.observed, log_uniform(0.002, 0.12))
    return case._replace(observed=observed if chance(0.2) else eight_bit(observed))


def observation(source: str, scene: Tensor, kernel: Tensor) -> tuple[Case, bool]:
    """The case, and whether its kernel is wrong."""
    simulate = obedient if source == "obedient" else troubles.TROUBLES[source]
    odds = {"obedient": 0.0, "clean": 1.0, "camera": 0.35}.get(source, 0.15)
    if not chance(odds):
        return simulate(scene, kernel), False
    draw = uniform(0, 1)
    if draw < 0.12:
        return simulate(scene, torch.ones(1, 1))._replace(kernel=kernel), True
    if draw < 0.3:
        told = mismeasure(torch.nn.functional.pad(kernel, [1] * 4))
    elif draw < 0.45:
        told = any_kernel(below(4))
    else:
        told = resized(kernel, log_uniform(0.85, 1.4) if draw < 0.85 else uniform(1.4, 2.4))
    return simulate(scene, kernel)._replace(kernel=told), True


def broad_draw(photos: Path, number: int) -> tuple[Case, str, bool] | None:
    """Any trouble under any kernel: the case, its source, and whether its kernel is wrong."""
    source = list(SOURCES)[int(torch.multinomial(torch.tensor(list(SOURCES.values())), 1))]
    side = round(log_uniform(110, 520 if source == "obedient" else 420))
    scene, kernel = random_scene(photos, number, side), random_kernel(side)
    if source in ("bars", "rotated_scan", "caption"):
        scene = scene.expand(3, -1, -1)
    if side - max(kernel.shape) < 70:
        return None
    case, is_wrong = observation(source, scene, kernel)
    return case, source, is_wrong


def smooth_draw(photos: Path, number: int) -> tuple[Case, str, bool]:
    """Like `broad_draw`, but told a Gaussian: the usual guess, and one that no zeros can refute."""
    source = ("obedient", "clean", "enlarged", "clean", "smoothed_grain")[below(5)]
    scene, sigma = random_scene(photos, number, 150 + below(110)), log_uniform(1.1, 3.5)
    true = told = gaussian_kernel(sigma).float()
    if source == "obedient":
        return troubles.clean(scene, true), source, False
    if source != "clean":
        return troubles.TROUBLES[source](scene, true), source, False
    size = sigma * log_uniform(0.65, 1.15)
    true = [gaussian_kernel(size), disk_kernel(2 * size), motion_kernel(4 * size, uniform(0, 180))][
        below(5) // 2
    ]
    case = photographed(scene, true.float(), log_uniform(0.002, 0.015))
    return case._replace(kernel=told), source, True


def harmless_draw(photos: Path, number: int) -> tuple[Case, str, bool]:
    """What looks odd but obeys a model: drawings, stars, and either tone curve with plain noise.

    Half of the photographs are blurred as light, so that neither the noise nor the compression of
    a camera can stand in for the evidence of its tone curve.
    """
    side = round(log_uniform(130, 360))
    kernel, kind = random_kernel(side), below(6)
    if kind < 2:
        scene = drawn_scene(side)
        if kind == 0:
            stars = torch.rand(side, side) < log_uniform(3e-4, 5e-3)
            brightness = uniform(0.1, 1) / kernel.max() * torch.rand(side, side) ** uniform(1, 4)
            scene = (uniform(0, 0.1) + stars * brightness).expand(1 + 2 * below(2), -1, -1)
        case = blurred(scene, kernel)
        observed = noisy(case.observed, log_uniform(3e-4, 0.02))
        return (
            case._replace(observed=eight_bit(observed) if chance(0.7) else observed),
            "obedient",
            False,
        )
    gamma = 2.2 if kind > 3 or chance(0.3) else 1.0
    case = blurred(random_scene(photos, number, side) ** gamma, kernel)
    observed = eight_bit(
        noisy(case.observed.clamp(min=0) ** (1 / gamma), log_uniform(0.002, 0.015))
    )
    sources = ("obedient", "obedient light")
    if chance(0.35):
        observed, sources = as_jpeg(observed, 80 + below(18)), ("compressed", "compressed light")
    return case._replace(observed=observed), sources[gamma > 1], False


# The number at which each series ends, how it is drawn, and the odds of restoring a troubled case.
SERIES = {3800: (broad_draw, 0.6), 5400: (smooth_draw, 1.0), 7000: (harmless_draw, 0.0)}


def example(photos: Path, number: int) -> Example | None:
    torch.manual_seed(number)
    draw, odds = next(series for stop, series in SERIES.items() if number < stop)
    if not (drawn := draw(photos, number)):
        return None
    case, source, is_wrong = drawn
    is_linear = source in ("camera", "night") or "light" in source
    image = measured((255 * case.observed).round().clamp(0, 255).byte(), case.kernel)
    if image.photograph.features is None:
        return None
    errors = np.full((len(FACTORS), 2), np.nan)
    if source != "obedient" and (odds == 1 or chance(odds)):
        starts = [below(max(length - CROP, 0) + 1) for length in case.truth.shape[1:]]
        region = tuple(
            range(s, min(s + CROP, n)) for s, n in zip(starts, case.truth.shape[1:], strict=True)
        )
        box = (..., *(slice(span.start, span.stop) for span in region))
        wanted = case.truth[box].clamp(0, 1) - case.observed[box]
        for row, factor in enumerate(FACTORS):
            model = modelled(image, FramePrior(), Doubts(factor, linear_light=is_linear))
            change = restored(case, model, region) - case.observed[box]
            errors[row] = torch.stack([change * change, change * wanted]).sum((1, 2, 3))
            errors[row] /= float(wanted.square().sum()) + 1e-9
            remaining = errors[:, 0] - 2 * errors[:, 1]
            if row and remaining[row] > remaining[row - 1] + 0.01:
                break
    return Example(
        image.photograph.features, errors, "obedient" in source, is_wrong, is_linear, source
    )


def gains(errors: Tensor, boost: Tensor, share: Tensor) -> Tensor:
    """The gain in dB for a noise factor of 2^boost, interpolated between those that were tried."""
    tried = errors[..., 0].isfinite().sum(1, keepdim=True).clamp(min=1) - 1
    knots = torch.arange(len(FACTORS)).expand(len(errors), -1)
    rows = errors.nan_to_num().gather(1, knots.minimum(tried)[..., None].expand(-1, -1, 2))
    remaining = 1 + share[:, None] ** 2 * rows[..., 0] - 2 * share[:, None] * rows[..., 1]
    at_knots = -10 * remaining.clamp(min=1e-3).log10() - 1.0 * relu(knots - tried)
    place = boost / np.log2(FACTORS[1])
    lower = place.detach().long().clamp(0, len(FACTORS) - 2)[:, None]
    return at_knots.gather(1, lower)[:, 0].lerp(
        at_knots.gather(1, lower + 1)[:, 0], place - lower[:, 0]
    )


def _clamped(values: Tensor, top: float) -> Tensor:
    """Clamp to [0, top], but let the gradient through, so that an output can come back."""
    return values + (values.clamp(0, top) - values).detach()


def loss(outputs: Tensor, errors: Tensor, obeys: Tensor, wrong: Tensor, linear: Tensor) -> Tensor:
    boost, caution, doubt, blames_kernel, finds_light = outputs.T
    is_restored = errors[:, 0, 0].isfinite()
    boosted = _clamped(boost, np.log2(LARGEST_NOISE_FACTOR))
    gain = gains(errors, boosted, 1 - _clamped(caution, 1))
    # Harm counts twice up to a point, and beyond it no more, or sharp images would rule the fit.
    worth = torch.where(gain < 0, 4 * (gain / 2).asinh(), gain)
    stray = relu(-boost - 0.3) ** 2 + relu(-4 * caution - 0.3) ** 2 + relu(4 * caution - 4.2) ** 2
    meddling = softplus(boost + 0.1, 6) + 4 * softplus(caution + 0.03, 20)
    is_harmed = is_restored & (gains(errors, boosted.detach(), torch.ones_like(boost)) < 0.1)

    def mistakes(logits: Tensor, truth: Tensor) -> Tensor:
        return binary_cross_entropy_with_logits(logits, truth.float(), reduction="none")

    total = (
        is_restored * (stray + PRICE_OF_CAUTION * relu(caution) - worth) + obeys * 1.5 * meddling
    )
    total = total + (is_restored | obeys) * mistakes(doubt, is_harmed)
    return (
        total + 0.5 * mistakes(blames_kernel, wrong) + (1 + obeys) * mistakes(finds_light, linear)
    ).mean()


def train(examples: list[Example]) -> list[Tensor]:
    features, errors, *labels = (
        torch.tensor(np.array(c)) for c in list(zip(*examples, strict=True))[:5]
    )
    torch.manual_seed(0)
    rings, others = (part.shape[-1] for part in ring_features(features[0]))
    inputs, outputs = (rings, 2 * WIDTHS[0] + others, WIDTHS[1]), (*WIDTHS, len(Doubts._fields))
    linears = torch.nn.ModuleList(map(torch.nn.Linear, inputs, outputs))
    mean, spread = features.mean(0), features.std(0) + 0.05
    # The same scale for every ring keeps differences between rings meaningful.
    for start, stop in pairwise([0, 3 * RINGS, 6 * RINGS, 9 * RINGS, 10 * RINGS]):
        mean[start:stop], spread[start:stop] = mean[start:stop].mean(), spread[start:stop].mean()
    layers = [mean, spread, *linears.parameters()]
    optimiser = torch.optim.AdamW(linears.parameters(), weight_decay=DECAY)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 1e-2, total_steps=STEPS)
    for _ in range(STEPS):
        batch = torch.randint(len(features), (256,))
        jittered = features[batch] + JITTER * spread * torch.randn_like(features[batch])
        optimiser.zero_grad()
        answers = perceptron(jittered, layers)
        loss(answers, errors[batch].float(), *(label[batch] for label in labels)).backward()
        torch.nn.utils.clip_grad_norm_(linears.parameters(), 1.0)
        optimiser.step()
        schedule.step()
    return [layer.detach() for layer in layers]


def fit(photos: Path) -> None:
    examples = [one for number in range(max(SERIES)) if (one := example(photos, number))]
    store("doubts", {"layers": [x.double().numpy().round(3).tolist() for x in train(examples)]})
