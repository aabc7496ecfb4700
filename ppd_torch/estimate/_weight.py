"""From the statistics of an image to the weight, the prior's shape and ADMM's steps.

Every rule is a power law in ratios, so none depends on units. `scripts/fit_constants.py` fits
the factors and the exponents to the mean PSNR on simulated observations of photographs.
"""

import math
from typing import NamedTuple

from ppd_torch.core.constants import fitted
from ppd_torch.estimate.sensor._spectrum import wiener_gain
from ppd_torch.estimate.sensor._statistics import ImageStatistics
from ppd_torch.imaging import Prior

_LEAST_NOISE = 1e-3  # This share of the contrast keeps the weight above zero on clean images.


class ImageParameters(NamedTuple):
    """The fields of `ModelParameters` for one image, and the updates that should suffice.

    `weight` is in the image's units, and the rest has none.
    """

    weight: float
    coarse_share: float
    chroma: float
    data_delta: float
    prior_delta: float
    updates: int


def choose_parameters(
    found: ImageStatistics, channels: int, prior: Prior, weight: float | None, strength: float
) -> ImageParameters:
    """Choose the parameters for one image. A `weight` that is given replaces the automatic one."""
    noise = _noise_and_ratio(found)[0]
    features = law_features(found, channels)
    chroma = coupling = 1.0
    if prior.couples_channels:
        if channels == 3:
            # The limit treats unrelated channels alike.
            chroma = _within(_law("chroma", features), 1, 5 / features["colourfulness"])
        if found.copies == 1 and channels > 1:  # Noise lengthens a group as it gains members.
            coupling = _law("coupling", features | {"chroma": chroma})

    automatic = noise * _law("weight", features) * prior.weight_factor * coupling
    weight = strength * (automatic if weight is None else weight)
    # ADMM shrinks coefficients by δ times the weight, and is quickest when that suits the image.
    threshold = noise * _law("threshold", features) * prior.threshold_factor * coupling
    return ImageParameters(
        weight=weight,
        coarse_share=min(_law("coarse_share", features), 1),
        chroma=chroma,
        data_delta=_law("data_delta", features),
        prior_delta=threshold / _within(weight, automatic / 1e3, automatic * 30) if noise else 1.0,
        updates=round(fitted("photographs")["updates"][update_class(found)]),
    )


def law_features(found: ImageStatistics, channels: int) -> dict[str, float]:
    """The ratios that the laws depend on. Each is divided by its value in a typical image."""
    ratio = _noise_and_ratio(found)[1]
    return {
        "noisiness": ratio / 0.3,
        # This lets a law bend, since one power does not suit both clean and very noisy images.
        "extremity": math.exp(math.log(_within(ratio, 0.03, 10) / 0.3) ** 2),
        "band": _within(float(wiener_gain(found.blur, ratio).mean()), 0.005, 1) / 0.25,
        "sharpness": _within(found.blur.energy, 1e-3, 1) / 0.05,
        "fineness": _within(found.fineness, 0.2, 1.6) / 0.6,
        "colourfulness": _within(found.colourfulness, 0.05, 1) / 0.2,
        "channels": channels,
    }


def _noise_and_ratio(found: ImageStatistics) -> tuple[float, float]:
    """The noise in the luminance, where copies of a channel add up, and its ratio to contrast."""
    noise = max(found.noise * found.copies**0.5, _LEAST_NOISE * found.contrast)
    return noise, _within(noise / found.contrast, 0.01, 30) if found.contrast else 1.0


def _law(name: str, features: dict[str, float]) -> float:
    law = fitted("photographs")["laws"][name]
    return law["factor"] * math.prod(features[k] ** law[k] for k in law if k != "factor")


def update_class(found: ImageStatistics) -> str:
    """Images are classed by how many updates they need. The unseen rim converges last."""
    radius, ratio = found.blur.radius, _noise_and_ratio(found)[1]
    if radius > 3.6:
        return "widest" if radius > 8 else "wide"
    if ratio > 1.5:
        return "noisy"
    if radius <= 2:
        return "narrow"
    return "medium" if ratio > 0.1 else "quiet"


def _within(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
