"""From what was measured in a picture to the weight, the prior's shape and ADMM's steps.

Every rule is a power law in ratios, so none depends on units. The exponents maximise the mean
PSNR on simulated observations of the training photographs of BSDS500.
"""

from typing import NamedTuple

import numpy as np

from ppd_torch.restore._survey import Survey

_LEAST_NOISE = 1e-3  # of the contrast

# Against the frame prior's: the weight, and the δ of the prior's block.
_PRIOR_FACTORS = {"frame": (1.0, 1.0), "tv": (0.55, 4.0), "wavelet": (1.0, 1.0)}


class Tuning(NamedTuple):
    """`weight` is in the picture's units; the rest has none."""

    weight: float
    coarse_share: float
    chroma: float
    data_delta: float
    prior_delta: float


def tune(found: Survey, channels: int, prior: str, weight: float | None, strength: float) -> Tuning:
    """The settings for one picture. A `weight` that is given replaces the automatic one."""
    # Copies of one channel add their noise up in the luminance.
    noise = max(found.noise * found.copies**0.5, _LEAST_NOISE * found.contrast)
    ratio = float(np.clip(noise / found.contrast, 0.01, 30)) if found.contrast else 1.0
    passed = found.blur.quantiles
    recoverable = float(np.mean(passed / (passed + ratio**2)))  # A Wiener filter's mean gain.

    # Each of these is 1 for a typical picture.
    noisiness = ratio / 0.3
    band = max(recoverable, 0.005) / 0.25
    sharpness = float(np.clip(found.blur.energy, 1e-3, 1)) / 0.05
    density = float(np.clip(found.density, 0.2, 0.9)) / 0.7
    colour = float(np.clip(found.colourfulness, 0.05, 1.5)) / 0.2

    automatic = 0.143 * noise * noisiness ** (0.66 - 0.07 * np.log(sharpness))
    automatic *= band**0.35 * sharpness**0.27 * density**-0.67
    prior_delta = 40 * noisiness**-1.34 * sharpness**-0.5 * density**-0.43
    if channels == 3:
        automatic, prior_delta = 1.04 * automatic, 1.3 * prior_delta
    elif found.copies == 1:
        automatic *= channels**0.25
    weight_factor, delta_factor = _PRIOR_FACTORS[prior]
    automatic *= weight_factor
    weight = strength * (automatic if weight is None else weight)
    excess = float(np.clip(weight / automatic, 1e-3, 1e3)) if automatic else 1.0
    coloured = channels == 3 and prior != "wavelet"
    return Tuning(
        weight=float(weight),
        coarse_share=0.078 * band**0.13 * sharpness**-0.47,
        chroma=max(4.2 * noisiness**-0.11 * colour**-0.35, 1) if coloured else 1.0,
        data_delta=5.2 * noisiness**-0.4 * band**0.62 * sharpness**-0.42,
        prior_delta=delta_factor * prior_delta / excess,
    )
