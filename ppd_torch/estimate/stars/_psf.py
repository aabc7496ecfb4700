"""The PSF that the stars of one plane show: Moffat's profile, plus what they all depart from it."""

from typing import NamedTuple

import numpy as np

from ppd_torch.estimate._points import recentred, robust_mean, smoothed
from ppd_torch.estimate.stars._locus import Locus, find_locus
from ppd_torch.estimate.stars._moffat import CURVED, SLOPING, MoffatFits, fit_moffats, moffat
from ppd_torch.estimate.stars._sources import NARROWEST, sources

FEWEST_STARS = 4
_USUAL_WINGS = 1 / 3
_MOST_ERROR, _MOST_JOINT_ERROR = 0.25, 0.06  # Of the width, as shares: of one star, and of all.
_CLEAR_ERROR = 0.03
_MOST_MISFIT = 0.08  # A disk with a sharp rim, such as a cell's nucleus, departs by twice as much.
_MOST_NARROWER = 0.3  # The weight that narrower sources may have against that of the stars.
# A few galaxies may be alike by chance. So a group that scatters by more than this must be large,
# and hold most of the sources.
_TIGHT, _LARGE = 0.02, 20
_NODES = 5  # Each way, of a field of kernels.
_REACH = 4  # Of a kernel, in widths.


class StarPsf(NamedTuple):
    """What the stars show.

    Attributes:
        kernels: (rows, columns, h, w), each of sum 1, as `VaryingBlur` places them. Rows and
            columns are 1 if the stars are alike all over the field.
        widths: (rows, columns), the FWHM of each.
        places: (n, 2), of the stars that were used.
    """

    kernels: np.ndarray
    widths: np.ndarray
    places: np.ndarray


def psf_from_stars(image: np.ndarray, is_sky: bool = True) -> StarPsf | None:
    """The PSF of an (H, W) image with NaN at its missing pixels, or None with too few stars.

    Unless the image `is_sky`, a few of its stars must be bright enough to prove what they are.
    """
    groups = (own for own in sources(image) if len(own[0]) >= FEWEST_STARS)
    # A curved sky costs precision, but without it the stars on a nebula seem to differ.
    for places, width, sky in ((*own, sky) for own in groups for sky in (SLOPING, CURVED)):
        fits = fit_moffats(image, places, [np.log(width), 0, 0], _USUAL_WINGS, sky, 7)
        narrow_axis = np.exp(fits.shapes[:, 0] - np.arcsinh(np.hypot(*fits.shapes[:, 1:].T)) / 2)
        is_sound = (fits.errors[:, 0] < _MOST_ERROR) & (fits.misfits < _MOST_MISFIT)
        is_sound &= (narrow_axis > NARROWEST) & (
            np.hypot(*(fits.places - places).T) < width / 2 + 1
        )
        if is_sound.sum() < FEWEST_STARS:
            continue
        fits = fits.pick(is_sound)
        locus = _locus(fits, image.shape)
        if _are_stars(fits, locus, is_sky):
            return _distilled(image, fits.pick(locus.is_star), sky)
    return None


def _are_stars(fits: MoffatFits, locus: Locus, is_sky: bool) -> bool:
    """Whether the group is measured well enough, and is more than the smallest galaxies."""
    errors, count = fits.errors[:, 0], locus.is_star.sum()
    evidence = 1 / (errors**2 + _MOST_JOINT_ERROR**2)
    needed = max(_MOST_JOINT_ERROR**-2, evidence[locus.is_narrower].sum() / _MOST_NARROWER)
    are_most = count > 0.6 * len(errors)
    # Faint sources agree within their errors whatever they are, so only a sky can do with them.
    are_clear = (errors[locus.is_star] < _CLEAR_ERROR).sum() >= FEWEST_STARS - 1
    return bool(
        count >= FEWEST_STARS
        and evidence[locus.is_star].sum() > needed
        and (are_clear or (are_most and is_sky))
        and (locus.scatter < _TIGHT or (are_most and count > _LARGE))
        and np.median(fits.misfits[locus.is_star]) < 0.75 * _MOST_MISFIT
    )


def _locus(fits: MoffatFits, size: tuple[int, ...]) -> Locus:
    return find_locus(2 * fits.places / np.subtract(size, 1) - 1, fits.shapes, fits.errors)


def _distilled(image: np.ndarray, stars: MoffatFits, sky: int) -> StarPsf:
    """Find the wings on the best stars, and then the shapes under those wings on all of them."""
    best = stars.pick(np.argsort(stars.errors[:, 0])[: max(len(stars.places) // 4, 8)])
    best = fit_moffats(image, best.places, best.shapes, _USUAL_WINGS, sky, 5, free_wings=True)
    # Faint stars do not show their wings, and then the usual ones are assumed.
    trust = 1 / (1 + (np.median(best.errors[:, 0]) / 0.05) ** 2)
    wings = float(trust * np.median(best.wings) + (1 - trust) * _USUAL_WINGS)
    stars = fit_moffats(image, (guesses := stars.places), stars.shapes, wings, sky, 3)
    locus = _locus(stars, image.shape)
    stars, guesses = stars.pick(locus.is_star), guesses[locus.is_star]

    count = _NODES if len(locus.coefficients) > 1 else 1
    shapes = locus.at(2 * np.argwhere(np.ones((count, count))) / (_NODES - 1) - 1)
    # Far from any star, a polynomial can take any value.
    margin = 0.2 * np.ptp(stars.shapes, axis=0)
    shapes = shapes.clip(stars.shapes.min(0) - margin, stars.shapes.max(0) + margin)
    departure = _common_departure(stars, guesses)
    reach = max(int(_REACH * np.exp(shapes[:, 0].mean()) + 1), len(departure) // 2)
    down, across = np.ogrid[-reach : reach + 1, -reach : reach + 1]
    kernels = moffat(down, across, shapes.T[..., None, None], wings)
    kernels = (kernels + np.pad(departure, reach - len(departure) // 2)).clip(0)
    kernels /= kernels.sum((1, 2), keepdims=True)
    widths = np.exp(shapes[:, 0]).reshape(count, count)
    return StarPsf(kernels.reshape(count, count, *kernels.shape[1:]), widths, stars.places)


def _common_departure(stars: MoffatFits, guesses: np.ndarray) -> np.ndarray:
    """What the stars share beyond the profile, such as coma or spikes, for a height of one."""
    residuals = recentred(stars.residuals, stars.places - np.rint(guesses))
    mean, error = robust_mean(residuals, stars.heights)
    # A wide PSF has no detail from one tap to the next, so its noise can be averaged.
    sigma = np.exp(stars.shapes[:, 0].mean()) / 10
    mean, variance = (
        smoothed(mean, sigma),
        smoothed(error**2, 1 + sigma) / max(4 * np.pi * sigma**2, 1),
    )
    # Each tap is shrunk by what noise could have made of it, and fades out towards the rim.
    kept = (1 - 3 * variance / (smoothed(mean**2, 0.5 + 2 * sigma) + 1e-30)).clip(0)
    radius = np.hypot(*np.ogrid[-1 : 1 : len(mean) * 1j, -1 : 1 : len(mean) * 1j])
    return mean * kept * (4 * (1 - radius)).clip(0, 1)
