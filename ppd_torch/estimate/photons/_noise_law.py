"""The straight line that a camera's noise variance follows as the level rises."""

from typing import NamedTuple

import numpy as np

from ppd_torch.estimate.photons._blocks import WEAK, WEAKEST, Blocks

FEWEST_BLOCKS = 12
_ROUNDS = 6
_FURTHER_RISE = 5  # Bilinear interpolation gives 1.3 between those bands, and 3.6 in all.
_OUTLIER = 3.0  # Noise alone takes one block in a million this far above its expected variance.


class NoiseLaw(NamedTuple):
    """variance = dark_variance + gain · (value - dark), in the image's units.

    Attributes:
        significance: The slope, in standard errors.
        rise: The variance at the brightest block over that at the darkest, on the line.
        scatter: How widely the blocks scatter about the line, over what chance explains.
        bend: The logarithm of the factor by which dim blocks lie higher on the line than bright
            ones. Gaussian noise that is clipped at black also rises at first, but then levels off.
    """

    gain: float
    dark: float
    dark_variance: float
    significance: float = 0.0
    rise: float = 1.0
    scatter: float = np.inf
    bend: float = 0.0

    @property
    def pedestal(self) -> float:
        """The value at which the variance would vanish: offset - read_noise² / gain."""
        return self.dark - self.dark_variance / self.gain


def fit_noise_law(
    blocks: Blocks, gain: float | None, anchor: tuple[float, float] | None
) -> NoiseLaw:
    """Fit the line to at least `FEWEST_BLOCKS` blocks, unswayed by those with a stray pixel.

    Args:
        gain: The slope, if it is known.
        anchor: A value and its variance, if those are known.
    """
    is_dark = blocks.level <= np.quantile(blocks.level, 0.25)
    dark, base = anchor or (np.median(blocks.level[is_dark]), np.median(blocks.variance[is_dark]))
    excess, variance = blocks.level - dark, blocks.variance
    # Light cannot raise the deviation by more than it raises the mean. A cosmic ray does.
    is_plausible = variance < _OUTLIER * base + excess.clip(0) ** 2
    excess, variance = excess[is_plausible], variance[is_plausible]
    is_bright = excess >= np.quantile(excess, 1 - min(0.1, 40 / len(excess)))
    slopes = (variance - base)[is_bright] / excess[is_bright].clip(1e-3 * base**0.5)
    slope, error = max(np.median(slopes), 0.0) if gain is None else gain, np.inf

    for _ in range(_ROUNDS):
        expected = (base + slope * excess).clip(base / 4)
        # The sample variance of n independent patterns has the variance 2 expected² / n.
        weights = (variance < _OUTLIER * expected) * (WEAKEST / 2) / expected**2
        if not weights.any():
            break
        pivot = (0.0, base) if anchor else np.average([excess, variance], 1, weights)
        leverage = weights @ (excess - pivot[0]) ** 2
        if gain is None and leverage > 0:
            slope = max(weights @ ((excess - pivot[0]) * (variance - pivot[1])) / leverage, 0.0)
            error = leverage**-0.5
        base = max(pivot[1] - slope * pivot[0], base / 4)

    ratios = np.log(variance / (base + slope * excess).clip(base / 4))
    spread = np.subtract(*np.quantile(ratios, [0.9, 0.1])) / (2.56 * (2 / WEAKEST) ** 0.5)
    height = excess / max(excess.max(), np.finfo(float).tiny)
    groups = ratios[(height > 0.05) & (height < 0.3)], ratios[height > 0.5]
    bend = np.median(groups[0]) - np.median(groups[1]) if min(map(len, groups)) >= 4 else 0.0
    rise, significance = 1 + slope * excess.max() / base, slope / error
    if gain is None:
        # Where the levels span too little to show the slope, any small one serves.
        slope = max(slope, min(error, base**0.5 / 5))
    scale = 1.0 if anchor else _correlation(blocks, is_dark)
    numbers = gain or scale * slope, dark, scale * base, significance, rise, spread, bend
    return NoiseLaw(*map(float, numbers))


def _correlation(blocks: Blocks, is_dark: np.ndarray) -> float:
    """The power of the noise at low frequencies, over that at the high ones where it was measured.

    Registering and demosaicking smooth the noise. It then looks weak from pixel to pixel, but is
    as strong as ever at the scale of a star, and would be restored as false stars. At that scale
    the scene adds to it, so it is believed only as far as the rise between the two weakest bands,
    which the blur has emptied of the scene, can be expected to go on.
    """
    rise = np.median(blocks.coarse_variance / blocks.variance)
    chance = 1.25 * np.sqrt((2 / WEAKEST + 2 / WEAK) / len(blocks.level))  # The error of a median.
    # The median of the mean of five squared normal values is 0.87.
    found = np.median((blocks.coarsest_variance / blocks.variance)[is_dark]) / 0.87
    # Its logarithm falls as the frequency squared, and has a tenth left to rise in that band.
    found **= 1.1
    return float(np.clip(found, rise, rise**_FURTHER_RISE)) if rise > 1.05 + 2 * chance else 1.0
