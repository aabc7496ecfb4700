"""The sources of an image that are worth measuring, and a first guess at their width."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from ppd_torch.estimate._points import (
    Peaks,
    are_alone,
    are_inside,
    deviation,
    find_peaks,
    smoothed,
    windows,
)

_BINNINGS = 1, 2, 4, 8
_SIGMA = 1.2  # Of the filter, in binned pixels.
_SIGNIFICANT = 6.0  # deviations
_REACH = 8  # Of the window in which the width is guessed, in binned pixels.
_CELLS = 4  # The field is cut into this many parts each way, and each gives its brightest.
_PIXELS_PER_SOURCE, _FEWEST, _MOST = 2000, 48, 300
NARROWEST = 1.2  # The FWHM under which a source is a hot pixel or a cosmic ray.


def sources(image: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
    """The places of some sources and their typical FWHM, for wider and wider filters."""
    is_full = image == np.nanmax(image, initial=-np.inf)
    # A star is saturated if it shares the highest value with others.
    is_full &= is_full.sum() > 2
    most = int(np.clip(image.size / _PIXELS_PER_SOURCE, _FEWEST, _MOST))
    for binning in (n for n in _BINNINGS if min(image.shape) >= 2 * _REACH * n):
        small = _binned(image, binning)
        peaks = _spread(_peaks(small), small.shape, 4 * most)
        widths = binning * _widths(small, peaks.places)
        places = binning * (peaks.places + 0.5) - 0.5
        is_usable = widths > NARROWEST
        is_usable &= np.nansum(windows(is_full, places, binning + 1), (1, 2)) == 0
        if is_usable.any():
            width = float(np.quantile(widths[is_usable][:most], 0.3))
            is_usable &= are_alone(Peaks(places, peaks.heights), 1.5 * width, 0.5)
            is_usable &= are_inside(places, image.shape, width)
            yield places[is_usable][:most], width


def _binned(image: np.ndarray, factor: int) -> np.ndarray:
    """The means of the measured pixels in blocks of this side."""
    height, width = (side // factor * factor for side in image.shape)
    parts = [image[r:height:factor, c:width:factor] for r, c in np.ndindex(factor, factor)]
    total, count = sum(map(np.nan_to_num, parts)), sum(np.isfinite(p).astype("f4") for p in parts)
    return total / np.where(count, count, np.float32(np.nan))


def _peaks(image: np.ndarray) -> Peaks:
    """What stands out of a difference of Gaussians, whose own scatter is the measure of noise.

    That holds for noise of any spectrum, and takes no account of the sky's level or slope.
    """
    fine = smoothed(image, _SIGMA)
    contrast = fine - smoothed(fine, 2 * _SIGMA)
    sample = contrast[np.isfinite(image) & (contrast != 0)]  # Padding has no noise.
    noise = deviation(np.append(sample[:: 1 + len(sample) // 50000], 0))
    return find_peaks(contrast, max(_SIGNIFICANT * noise, 1e-5 * np.abs(sample).max(initial=0)))


def _spread(peaks: Peaks, shape: tuple[int, ...], most: int) -> Peaks:
    """The brightest of each part of the field, then the second brightest of each, and so on."""
    cells = (peaks.places * _CELLS // shape) @ [_CELLS, 1]
    ranks = np.zeros(len(cells))
    for cell in np.unique(cells):
        ranks[cells == cell] = np.arange((cells == cell).sum())
    order = np.argsort(ranks, kind="stable")[:most]
    return Peaks(peaks.places[order], peaks.heights[order])


def _widths(image: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The diameter of the patch around each peak that lies above half of its height."""
    near = windows(image, places, _REACH)
    near = np.where(np.isnan(near), smoothed(near, (0, 0.7, 0.7)), near)
    near = np.nan_to_num(near, nan=np.nanmin(near, initial=0))
    near -= np.median(near.reshape(-1, (2 * _REACH + 1) ** 2), 1)[:, None, None]
    middle = np.s_[:, _REACH - 1 : _REACH + 2, _REACH - 1 : _REACH + 2]
    is_high = near > near[middle].max((1, 2), keepdims=True, initial=0) / 2
    is_seed = np.zeros_like(is_high)
    is_seed[middle] = is_high[middle]
    in_plane = ndimage.generate_binary_structure(2, 2)[None]
    return 2 * np.sqrt(ndimage.binary_propagation(is_seed, in_plane, is_high).sum((1, 2)) / np.pi)
