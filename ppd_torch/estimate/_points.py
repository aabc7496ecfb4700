"""Find, centre and average the images of point sources, such as stars or beads.

Everything here takes NumPy arrays with any number of axes, from which the background has been
subtracted. NaN marks a sample that was not measured. Places are (n, axes), in samples.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, spatial

FWHM_PER_SIGMA = 2.3548
_CENTRING_ROUNDS = 12
_SPLINE_ORDER, _SPLINE_MARGIN = 5, 3
_OUTLIER = 4.0  # deviations


class Peaks(NamedTuple):
    """Local maxima, the highest first."""

    places: np.ndarray
    heights: np.ndarray


def deviation(values: np.ndarray, axis: int | None = None) -> Any:
    """The standard deviation of normal values, unswayed by outliers and NaN."""
    return 1.4826 * np.nanmedian(np.abs(values - np.nanmedian(values, axis, keepdims=True)), axis)


def smoothed(image: np.ndarray, sigma: Any) -> np.ndarray:
    """The Gaussian mean of the measured samples around each sample."""
    is_measured = np.isfinite(image)
    if is_measured.all():
        return ndimage.gaussian_filter(image, sigma, truncate=3)
    total, share = (
        ndimage.gaussian_filter(part, sigma, truncate=3)
        for part in (np.where(is_measured, image, 0), is_measured.astype(image.dtype))
    )
    return total / np.where(share > 0.02, share, np.nan)


def find_peaks(image: np.ndarray, least: Any) -> Peaks:
    """The samples above `least` that no neighbour exceeds. A flat top counts once."""
    image = np.nan_to_num(image, nan=-np.inf)
    is_peak = (image > least) & (image == ndimage.maximum_filter(image, 3))
    labels = ndimage.label(is_peak, np.ones([3] * image.ndim))[0][is_peak]
    counts = np.bincount(labels)[1:]
    sums = [np.bincount(labels, axis)[1:] for axis in np.nonzero(is_peak)]
    heights = np.bincount(labels, image[is_peak])[1:] / counts
    order = np.argsort(-heights, kind="stable")
    return Peaks((np.stack(sums, 1) / counts[:, None])[order], heights[order])


def are_alone(peaks: Peaks, reach: Any, share: float = 0.1) -> np.ndarray:
    """Which peaks have no neighbour of over `share` of their height within `reach` (per axis)."""
    pairs = spatial.KDTree(peaks.places / reach).query_pairs(1.0, output_type="ndarray")
    own, other = np.concatenate([pairs, pairs[:, ::-1]]).T
    is_alone = np.ones(len(peaks.heights), bool)
    is_alone[own[peaks.heights[other] > share * peaks.heights[own]]] = False
    return is_alone


def are_inside(places: np.ndarray, shape: tuple[int, ...], margin: Any) -> np.ndarray:
    """Which places lie at least `margin` (per axis) within an image of this shape."""
    return ((places >= margin) & (places <= np.subtract(shape, 1) - margin)).all(1)


def windows(image: np.ndarray, places: np.ndarray, reach: Any) -> np.ndarray:
    """(n, 2 reach + 1, ...): the samples around the one nearest to each place; NaN past an edge."""
    reach, nearest = np.broadcast_to(reach, image.ndim), np.rint(places).astype(int)
    offsets = np.ogrid[tuple(slice(-own, own + 1) for own in reach)]
    index = [
        at.reshape(-1, *[1] * image.ndim) + by for at, by in zip(nearest.T, offsets, strict=True)
    ]
    within = [at.clip(0, side - 1) for at, side in zip(index, image.shape, strict=True)]
    values = image[tuple(within)].astype(float)
    for wanted, taken in zip(index, within, strict=True):
        np.copyto(values, np.nan, where=wanted != taken)
    return values


def centroids(image: np.ndarray, places: np.ndarray, sigma: Any) -> np.ndarray:
    """Move each place to the centroid of the light under a Gaussian that is centred there.

    That is the most precise centre if the source is about as wide as `sigma` (per axis).
    """
    sigma, nearest = np.broadcast_to(sigma, image.ndim), np.rint(places)
    reach = np.ceil(3 * sigma + 1).astype(int)
    offsets = np.argwhere(np.ones(2 * reach + 1)) - reach
    light = np.nan_to_num(windows(image, places, reach)).reshape(len(places), len(offsets))
    shifts = places - nearest
    for _ in range(_CENTRING_ROUNDS):
        weights = light * np.exp(-(((offsets - shifts[:, None]) / sigma) ** 2).sum(2) / 2)
        total = weights.sum(1, keepdims=True)
        shifts = (weights @ offsets / np.where(total > 0, total, np.inf)).clip(-reach, reach)
    return nearest + shifts


def recentred(near: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Resample `windows` so that the point `shifts` from the middle of each lies at its middle."""
    moved = np.empty_like(near)
    for window, shift, out in zip(near, shifts, moved, strict=True):
        ndimage.shift(np.nan_to_num(window), -shift, out, _SPLINE_ORDER, "mirror")
    return np.where(np.isnan(near), np.nan, moved)


def stamps(image: np.ndarray, places: np.ndarray, reach: Any) -> np.ndarray:
    """(n, 2 reach + 1, ...): the image around each place, resampled to be centred on it."""
    near = windows(image, places, np.add(reach, _SPLINE_MARGIN))
    inner = [slice(_SPLINE_MARGIN, -_SPLINE_MARGIN)] * image.ndim
    return recentred(near, places - np.rint(places))[(slice(None), *inner)]


def robust_mean(images: np.ndarray, fluxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean image of a source of unit flux, and its standard error, from (n, ...) `stamps`.

    Under even noise, the weight of a source is its flux squared. Samples far from the median, such
    as those of a neighbour or a cosmic ray, are left out. Where none remains, both results are 0.
    """
    fluxes = fluxes.reshape(-1, *[1] * (images.ndim - 1))
    shares = np.where(np.isnan(images).all(0), 0, images / fluxes)
    errors = shares - np.nanmedian(shares, 0)
    # A sample may stray by the noise of its own stamp, or by as much as the sources differ there.
    noise = deviation(errors.reshape(len(errors), -1), 1).reshape(fluxes.shape)
    is_kept = np.abs(errors) <= _OUTLIER * np.hypot(noise, deviation(errors, 0))
    weights = is_kept * (fluxes / fluxes.max()) ** 2
    weights /= weights.sum(0).clip(1e-30)
    shares = np.where(is_kept, shares, 0)
    mean = (weights * shares).sum(0)
    # A source that makes up most of the mean hardly strays from it, which the divisor makes up for.
    variance = (weights**2 * (shares - mean) ** 2 / (1 - weights).clip(1e-6)).sum(0)
    return mean, np.sqrt(variance)


def monomials(places: np.ndarray) -> np.ndarray:
    """(n, 6): the terms of a quadratic surface at (n, 2) places, by rising degree."""
    y, x = places.T
    return np.stack([np.ones_like(y), y, x, y * y, y * x, x * x], 1)


def half_widths(psf: np.ndarray) -> np.ndarray:
    """The full width at half maximum along each axis, through the peak, in samples."""
    peak: Any = np.unravel_index(psf.argmax(), psf.shape)
    step = 0.02
    lines = (psf[(*peak[:axis], slice(None), *peak[axis + 1 :])] for axis in range(psf.ndim))
    fine = (ndimage.map_coordinates(np.pad(x, 2), [np.arange(0, len(x) + 3, step)]) for x in lines)
    return np.array([step * (line > line.max() / 2).sum() for line in fine])
