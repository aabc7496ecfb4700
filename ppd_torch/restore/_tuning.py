"""From what was measured in a picture to the weight, the prior's shape and ADMM's steps.

Every rule is a power law in ratios, so none depends on units. The exponents maximise the mean
PSNR on simulated observations of the training photographs of BSDS500.
"""

from typing import NamedTuple

from ppd_torch.restore._spectrum import Response, wiener_gain
from ppd_torch.restore._survey import Survey

_LEAST_NOISE = 1e-3  # of the contrast

# Against the frame prior's: the weight, and ADMM's threshold.
_PRIOR_FACTORS = {"frame": (1.0, 1.0), "tv": (0.6, 2.2), "wavelet": (0.9, 2.8)}


class Tuning(NamedTuple):
    """`weight` is in the picture's units; the rest has none."""

    weight: float
    coarse_share: float
    chroma: float
    data_delta: float
    prior_delta: float
    updates: int  # that should suffice


def tune(found: Survey, channels: int, prior: str, weight: float | None, strength: float) -> Tuning:
    """The settings for one picture. A `weight` that is given replaces the automatic one."""
    # Copies of one channel add their noise up in the luminance.
    noise = max(found.noise * found.copies**0.5, _LEAST_NOISE * found.contrast)
    ratio = _within(noise / found.contrast, 0.01, 30) if found.contrast else 1.0

    # Each of these is 1 for a typical picture.
    noisiness = ratio / 0.3
    band = _within(float(wiener_gain(found.blur, ratio).mean()), 0.005, 1) / 0.25
    sharpness = _within(found.blur.energy, 1e-3, 1) / 0.05
    fineness = _within(found.fineness, 0.2, 1.6) / 0.6
    chroma = coupling = 1.0
    if prior != "wavelet":  # Its norm takes each coefficient alone.
        chroma = _chroma(found.colourfulness, noisiness, fineness) if channels == 3 else 1.0
        # Noise lengthens a group as it gains members.
        coupling = channels**0.55 * chroma**-0.25 if found.copies == 1 else 1.0

    weight_factor, threshold_factor = _PRIOR_FACTORS[prior]
    automatic = 0.154 * noise * noisiness**0.69 * sharpness**0.36 * band**0.2 * fineness**-0.97
    automatic *= weight_factor * coupling
    weight = strength * (automatic if weight is None else weight)
    # ADMM shrinks coefficients by δ times the weight, and is quickest when that suits the picture.
    threshold = 5.2 * noise * noisiness**-0.68 * sharpness**-0.23 * band**0.35
    threshold *= threshold_factor * coupling
    return Tuning(
        weight=weight,
        coarse_share=min(0.15 * noisiness**0.29 * sharpness**-0.5, 1),
        chroma=chroma,
        data_delta=2.1 * noisiness**-0.4 * band**0.62 * sharpness**-0.42,
        prior_delta=threshold / _within(weight, automatic / 1e3, automatic * 30) if noise else 1.0,
        updates=_updates(found.blur, ratio),
    )


def _chroma(colourfulness: float, noisiness: float, fineness: float) -> float:
    colourfulness = _within(colourfulness, 0.05, 1)
    chroma = 3.7 * noisiness**-0.24 * fineness**0.58 * (colourfulness / 0.2) ** -0.35
    return _within(chroma, 1, 1 / colourfulness)  # Unrelated channels are treated alike.


def _updates(blur: Response, noise_to_contrast: float) -> int:
    """Enough to come within about 0.1 dB of the limit. The unseen rim converges last."""
    if blur.radius > 3.6:
        return 30 if blur.radius > 8 else 20
    updates = int(_within(0.8 / noise_to_contrast, 7, 16)) if blur.radius > 2 else 8
    return updates + 3 if noise_to_contrast > 1.5 else updates


def _within(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
