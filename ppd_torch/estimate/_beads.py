"""Distil one point spread function from a recording of many fluorescent beads."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, spatial

from ppd_torch.estimate import _points as points

# A shaken light has a few bright spots too, so a plane must show more of them than a volume.
_FEWEST_IN_A_FIELD = {2: 5, 3: 2}
_LEAST_SIDE = 32
_SIGNIFICANT = 8.0  # deviations
_FAINTEST = 0.05  # of the brightest spot, which may be a clump
_DIMMEST, _BRIGHTEST = 0.2, 2.5  # of a typical bead; what is brighter is a clump.
_REACH = 5, 16  # The least and the most, across the axis, in widths at half maximum.
_MOST_SAMPLES = 2**21  # in the stamps of all beads together


class Beads(NamedTuple):
    """The mean image of a bead, centred at `size // 2`, and how many went into it."""

    kernel: np.ndarray
    used: int


def is_bead_field(image: np.ndarray) -> bool:
    """Whether what was given as a kernel shows noise, and spots with nothing between them."""
    view = image.reshape(-1, *image.shape[-2:]).max(0)
    low, middle = np.quantile(view, [0.05, 0.5])
    fewest = _FEWEST_IN_A_FIELD[image.ndim]
    if min(view.shape) < _LEAST_SIDE or not low < middle < low + 0.1 * (view.max() - low):
        return False
    view = points.smoothed(view - middle, 1.0)
    spots, count = ndimage.label(view > _FAINTEST * view.max())
    heights = ndimage.maximum(view, spots, np.arange(1, count + 1))
    return bool(np.sum(heights > max(1.5 * _FAINTEST * view.max(), _noise_floor(view))) >= fewest)


def distil_beads(image: np.ndarray) -> Beads:
    """Average the isolated beads of a (Z, Y, X) or (Y, X) recording, straight from the camera."""
    light = image.astype(np.float32)
    # Haze lifts the ground between the beads, and least so in the planes near their focus.
    light -= np.nanquantile([_ground(own) for own in light.reshape(-1, *light.shape[-2:])], 0.15)
    smooth = points.smoothed(light, 1.0)
    # Seen along the axis, the lobes above and below a bead's focus do not count as further beads.
    planes = np.nan_to_num(smooth).reshape(-1, *light.shape[-2:])
    view = planes.max(0) - np.median(planes.max(0))
    found = points.find_peaks(view, max(_noise_floor(view), 0.02 * view.max()))
    at = tuple(np.rint(found.places).astype(int).T)
    places = np.column_stack([planes[:, at[0], at[1]].argmax(0), found.places])[:, -light.ndim :]
    # A hot pixel stands far higher above its smoothed self than any image of a point does.
    peaks = points.windows(light, places, 0).ravel()
    is_real = (
        peaks < 0.6 * (2 * np.pi) ** (light.ndim / 2) * points.windows(smooth, places, 0).ravel()
    )
    if not is_real.any():
        raise ValueError("no bead stands out of the noise; record brighter beads, on a dark ground")
    places, heights = places[is_real], found.heights[is_real]

    # A median that is weighted so stays among the beads, however many faint specks there are.
    bright = heights[np.searchsorted((heights**2).cumsum(), (heights**2).sum() / 2)]
    typical = np.median(heights[heights > 2 * _FAINTEST * bright])
    likely = places[heights >= typical][-9:]
    near = np.nan_to_num(points.windows(smooth, likely, np.minimum(light.shape, 24)))
    widths = np.median([_widths_at_middle(window) for window in near], 0)
    # The noise on the top of a wide bead makes further peaks, and so do its faint rings.
    is_bead = points.are_alone(points.Peaks(places[:, -2:], heights), widths[-2:], 1.0)
    is_bead &= heights > _DIMMEST * typical
    places, heights = places[is_bead], heights[is_bead]

    spacing = np.median(spatial.KDTree(places[:, -2:]).query(places[:, -2:], [2])[0])
    lateral = np.clip(spacing / 2, *np.multiply.outer(_REACH, widths[-2:]))
    is_whole = points.are_inside(places, light.shape, np.minimum(widths, np.divide(light.shape, 4)))
    is_alone = points.are_alone(points.Peaks(places[:, -2:], heights), _REACH[0] * widths[-2:])
    tops = points.windows(light, places, 1).reshape(len(places), -1)
    is_saturated = (tops == np.nanmax(light)).sum(1) > 3
    is_good = is_whole & is_alone & (heights < _BRIGHTEST * typical) & ~is_saturated
    if not is_good.any():
        raise ValueError(
            "every bead is saturated, at the edge or close to another; record fewer and dimmer "
            "beads, or crop one out"
        )
    places = points.centroids(light, places[is_good], widths / points.FWHM_PER_SIGMA)
    # The kernel reaches only as far as three quarters of the beads were recorded.
    room = np.quantile(np.minimum(places, np.subtract(light.shape, 1) - places), 0.25, 0)
    reach = np.minimum(room, [*room[:-2], *lateral]).astype(int)
    count = max(_MOST_SAMPLES // int(np.prod(2 * reach + 1)), 5)
    stamps = points.stamps(light, places[:count], reach)
    return Beads(points.robust_mean(stamps, heights[is_good][:count])[0], len(stamps))


def _ground(image: np.ndarray) -> float:
    """The mean of the samples near the median, which unlike that can lie between two levels."""
    sample = image.ravel()[:: max(image.size // 2**15, 1) | 1]
    distance = np.abs(sample - np.nanmedian(sample))
    return float(sample[distance <= 2 * np.nanquantile(distance, 0.8)].mean())


def _noise_floor(view: np.ndarray) -> float:
    return _SIGNIFICANT * points.deviation(view - points.smoothed(view, 3.0))


def _widths_at_middle(window: np.ndarray) -> np.ndarray:
    """The full widths at half maximum of the spot in the middle, whatever lies beside it."""
    middle = tuple(side // 2 for side in window.shape)
    spots = ndimage.label(window > window[middle] / 4)[0]
    return points.half_widths(np.where(spots == spots[middle], window, 0))
