"""The places and fluxes of the stars of an image whose blur is known.

All stars are fitted at once, so blends share their light correctly. Around each star, whatever a
quadratic surface can explain is ignored, so a galaxy or a nebula under it does not count as flux.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse, spatial
from scipy.sparse.linalg import LinearOperator, gmres

from ppd_torch.estimate._points import Peaks, are_alone, find_peaks, half_widths, monomials, windows

_LEAST_ERROR = 0.005  # The share of the light in a pixel that even the best kernel gets wrong.
# A source is judged by what its neighbours leave, so the fit settles anew before each judgement.
_JUDGING_ROUNDS = 7, 10, 12
# Each pair is for a source that was restored as a point, and for one that was not.
_SIGNIFICANT = 4.0, 8.0  # deviations
_MOST_MISFITS = 0.4, 0.15  # What may remain beyond the noise, over the norm of the star's image.
_POINT_SHARE = 0.6  # Of the light that stands out nearby, what a restored star has in 2 × 2 cells.
_MOUND = 0.6  # The misfit that a mound as high as the star counts as.
# In these rounds a source that is this bright and fits this badly is tried as one star more.
_PARTING_ROUNDS, _BRIGHT, _BLENDED = (1, 3), 30.0, 0.08
_TAPS = np.arange(-3, 4)  # Of the polynomial that puts a point between the pixels.


class Stars(NamedTuple):
    """Places (n, 2) in pixels, and fluxes."""

    places: np.ndarray
    fluxes: np.ndarray

    def as_points(self, size: tuple[int, ...]) -> np.ndarray:
        """The image whose blur by any smooth kernel is that of the stars. It has negative taps."""
        return self._drawn(size, _TAPS, _lagrange(self.places - np.rint(self.places)))

    def as_gaussians(self, size: tuple[int, ...], sigma: float) -> np.ndarray:
        offsets = np.arange(-int(5 * sigma + 1), int(5 * sigma + 2))
        squares = (offsets - (self.places - np.rint(self.places))[..., None]) ** 2
        taps = np.exp((squares.min(2, keepdims=True) - squares) / (2 * sigma**2))
        return self._drawn(size, offsets, taps / taps.sum(2, keepdims=True))

    def _drawn(self, size: tuple[int, ...], offsets: np.ndarray, taps: np.ndarray) -> np.ndarray:
        """Add up the outer products of (n, 2, offsets) taps. What passes an edge is lost."""
        image = np.zeros(np.add(size, 2), np.float32)
        at = np.rint(self.places).astype(int)[..., None] + offsets + 1
        rows, columns = (at[:, axis].clip(0, side + 1) for axis, side in enumerate(size))
        values = np.einsum("n,ni,nj->nij", self.fluxes, taps[:, 0], taps[:, 1])
        np.add.at(image, (rows[:, :, None], columns[:, None]), values)
        return image[1:-1, 1:-1]


def _lagrange(shifts: np.ndarray) -> np.ndarray:
    """The weights on `_TAPS` whose moments, up to the sixth, are those of a point at each shift."""
    powers = np.arange(len(_TAPS))
    return shifts[..., None] ** powers @ np.linalg.inv(_TAPS[:, None] ** powers)


def fit_stars(
    light: np.ndarray,
    variance: np.ndarray,
    restored: np.ndarray,
    kernel: np.ndarray,
    blur: Callable[[np.ndarray], np.ndarray],
) -> Stars:
    """Find the stars in a restoration, and measure them in the data.

    Args:
        light, variance: (H, W), the photons above the floor and the variance of the floor, which
            is infinite at pixels that are not to be used.
        restored: The light as restored, in which blends have come apart.
        kernel: (h, w), the blur or a typical one.
        blur: Takes an (H, W) scene to its image.
    """
    width = float(half_widths(kernel).mean())
    reach, cell = int(2 * width + 2), 2 * int(width / 7) + 1
    weights = 1 / (variance + light.clip(0) + (_LEAST_ERROR * light) ** 2)
    stars, is_point = _candidates(restored, weights, kernel, cell)
    points = spatial.KDTree(stars.places[is_point])
    for turn in range(_JUDGING_ROUNDS[-1] + 1):
        if not len(stars.fluxes):
            break
        residual = light - blur(stars.as_points(light.shape))
        step, strength, misfit, left_over = _newton_step(stars, residual, weights, kernel, reach)
        fluxes = stars.fluxes + step[:, 0]
        places = stars.places + (step[:, 1:] / stars.fluxes[:, None]).clip(-width / 5, width / 5)
        places = places.clip(0, np.subtract(light.shape, 1))
        signal, is_point = fluxes * strength, points.query(places)[0] < width / 3
        is_star = signal > np.where(is_point, *_SIGNIFICANT)
        is_star &= misfit < np.where(is_point, *_MOST_MISFITS) * signal
        is_kept = is_star if turn in _JUDGING_ROUNDS else signal > min(turn, 2)
        is_kept &= are_alone(Peaks(places, fluxes), width / 3, 1.0)
        is_blend = is_kept & (signal > _BRIGHT) & (misfit > _BLENDED * signal)
        is_blend &= turn in _PARTING_ROUNDS
        places = np.concatenate([places[is_kept], left_over[is_blend]])
        stars = Stars(places, np.concatenate([fluxes[is_kept], fluxes[is_blend] / 4]))
    return stars


def _candidates(
    restored: np.ndarray, weights: np.ndarray, kernel: np.ndarray, cell: int
) -> tuple[Stars, np.ndarray]:
    """The peaks that might be stars, and whether the restoration has made a point of each.

    Under a wide blur it makes only small spots, so it is judged in cells of several pixels.
    """
    restored = cell**2 * ndimage.uniform_filter(restored, cell)
    places = find_peaks(restored, 0).places
    near = windows(restored, places, 3 * cell)[:, ::cell, ::cell].reshape(-1, 49)
    radius = np.abs(np.argwhere(np.ones((7, 7))) - 3).max(1)
    near = np.nan_to_num(near)  # Past an edge there is no light.
    near = (near - np.median(near[:, radius == 3], 1, keepdims=True)).clip(0)
    near = near.reshape(-1, 7, 7)
    core, fluxes = near[:, 2:5, 2:5], near[:, 1:6, 1:6].sum((1, 2))
    quarters = core[:, 1:, 1:] + core[:, :-1, 1:] + core[:, 1:, :-1] + core[:, :-1, :-1]
    is_point = quarters.max((1, 2), initial=0) > _POINT_SHARE * fluxes
    nearby = ndimage.uniform_filter(weights, 5)[tuple(np.rint(places).astype(int).T)]
    is_kept = core.sum((1, 2)) * np.sqrt(nearby.clip(0) * (kernel**2).sum()) > 1
    core, fluxes = core[is_kept].reshape(-1, 9), core[is_kept].sum((1, 2))
    shifts = cell * core @ (np.argwhere(np.ones((3, 3))) - 1) / fluxes[:, None]
    places = (np.rint(places[is_kept]) + shifts).clip(0, np.subtract(restored.shape, 1))
    return Stars(places, fluxes), is_point[is_kept]


def _newton_step(
    stars: Stars, residual: np.ndarray, weights: np.ndarray, kernel: np.ndarray, reach: int
) -> tuple[np.ndarray, ...]:
    """The (n, 3) changes of flux and of flux times place that leave no star in the residual.

    Returns:
        Those, the signal to noise of a unit of flux at each place, the norm of what remains
        around each star, in deviations and beyond what noise could leave, and where most does.
    """
    count, offsets = len(stars.fluxes), np.argwhere(np.ones((2 * reach + 1,) * 2)) - reach
    in_disk = np.hypot(*offsets.T) <= reach + 0.5
    offsets = offsets[in_disk]
    root, rest = (
        np.nan_to_num(windows(image, stars.places, reach)).reshape(count, -1)[:, in_disk]
        for image in (np.sqrt(weights), residual)
    )
    slopes = _images_and_slopes(stars.places, kernel, reach)[..., in_disk]
    surfaces = monomials(offsets / reach).T * root[:, None]
    columns = np.concatenate([slopes, rest[:, None]], 1) * root[:, None]
    gram = surfaces @ surfaces.swapaxes(1, 2)
    gram += (1e-9 * gram[:, :1, :1] + 1e-30) * np.eye(6)
    grounds = np.linalg.solve(gram, surfaces @ columns.swapaxes(1, 2)).swapaxes(1, 2)
    columns -= grounds @ surfaces
    tests, noise = columns[:, :3], columns[:, 3]

    pixels = np.rint(stars.places).astype(int)[:, None] + offsets
    index = np.ravel_multi_index(tuple(np.moveaxis(pixels, 2, 0)), residual.shape, "clip")
    layout = index.repeat(3, 0).ravel(), len(offsets) * np.arange(3 * count + 1)
    left, right = (
        sparse.csr_array((rows.ravel(), *layout), (3 * count, residual.size))
        for rows in (tests * root[:, None], slopes * (root[:, None] > 0))
    )
    own = (tests**2).sum(2)
    # The damping keeps two stars from trading light without end once they are all but one.
    scale = 1 / np.sqrt(own.ravel() + 1e-30)
    matrix = LinearOperator(
        (3 * count,) * 2, lambda x: scale * (left @ (right.T @ (scale * x))) + 0.01 * x, dtype=float
    )
    pull = scale * (tests @ noise[..., None]).ravel()
    step = (scale * gmres(matrix, pull, rtol=1e-3, restart=20, maxiter=1)[0]).reshape(count, 3)
    in_core = (slopes[:, 0] > 0.05 * slopes[:, 0].max(1, keepdims=True)) & (root > 0)
    seen = in_core.sum(1)
    excess = (in_core * noise**2).sum(1) - seen - 3 * np.sqrt(2 * seen)
    # Where the sky is rougher than its noise, a star must stand out of that roughness.
    rough = np.sqrt((noise**2).clip(max=25).sum(1) / (root > 0).sum(1).clip(1)).clip(1)
    # The tip of a galaxy fits as well as a star does, but it stands on a mound of its own.
    mound = -(grounds[:, 3, 3] + grounds[:, 3, 5]).clip(max=0) / 2 / kernel.max()
    misfit = np.sqrt(excess.clip(0) + own[:, 0] * (_MOUND * mound) ** 2)
    left_over = pixels[np.arange(count), np.where(in_core, noise, -np.inf).argmax(1)]
    return (
        step,
        np.sqrt(own[:, 0]) / rough,
        misfit / rough,
        left_over.clip(0, np.subtract(residual.shape, 1)),
    )


def _images_and_slopes(places: np.ndarray, kernel: np.ndarray, reach: int) -> np.ndarray:
    """(n, 3, pixels): the window around a star of unit flux, and its slopes by the star's place."""
    middle = np.array(kernel.shape)[None] // 2
    wide = np.nan_to_num(windows(kernel, middle, reach + _TAPS[-1])[0])
    moved = np.lib.stride_tricks.sliding_window_view(wide, (2 * reach + 1,) * 2)[::-1, ::-1]
    shifts = places - np.rint(places)
    taps = _lagrange(shifts)
    turns = (_lagrange(shifts + 1e-3) - taps) / 1e-3
    rows = np.stack([taps[:, 0], turns[:, 0], taps[:, 0]], 1)
    columns = np.stack([taps[:, 1], taps[:, 1], turns[:, 1]], 1)
    products = (rows[..., None] * columns[:, :, None]).reshape(len(places), 3, -1)
    return products @ moved.reshape(len(_TAPS) ** 2, -1)
