"""Tell the stars among the sources by their common shape, which may change over the field.

Nothing that came through the optics is narrower than a star. Galaxies, blends and saturated stars
are wider, each in its own way. So the stars are the tight group at the narrow end.
"""

from typing import NamedTuple

import numpy as np

from ppd_torch.estimate._points import deviation, monomials

_ROUNDS = 8
_LIMIT = 3.0  # deviations
_LEAST_SCATTER, _MOST_SCATTER = 0.01, 0.05  # Of real stars' shapes, beyond their noise.
_TERMS = 1, 3, 6  # A constant, a plane and a quadratic.
_STARS_PER_TERM = 3
_LEAST_CHANGE = 0.02  # A shape that changes by less over the field is taken to be the same.


class Locus(NamedTuple):
    """The shape of a star at any place, and which sources have it.

    Attributes:
        coefficients: (terms, 3), of a polynomial in the place for each number of a shape.
        is_narrower: Which sources are too narrow for it, and so speak against it.
        scatter: How much the best measured of the stars depart from it, beyond their noise.
    """

    coefficients: np.ndarray
    is_star: np.ndarray
    is_narrower: np.ndarray
    scatter: float

    def at(self, places: np.ndarray) -> np.ndarray:
        return monomials(places)[:, : len(self.coefficients)] @ self.coefficients


def find_locus(places: np.ndarray, shapes: np.ndarray, errors: np.ndarray) -> Locus:
    """Grow the group from its most typical member. `places` run from -1 to 1."""
    scatter = _MOST_SCATTER
    # Each source is tried as the type of a star. One that is narrower counts twice against it.
    is_star, is_narrower = _judged((shapes - shapes[:, None]) / np.hypot(errors, scatter))
    is_star = is_star[(is_star.sum(1) - 2 * is_narrower.sum(1)).argmax()]
    for turn in range(_ROUNDS):
        spreads = np.hypot(errors, scatter)
        fitted = _surface(places[is_star], shapes[is_star], spreads[is_star])
        departures = shapes - monomials(places)[:, : len(fitted)] @ fitted
        if turn >= _ROUNDS // 2:
            best = np.flatnonzero(is_star)[np.argsort(errors[is_star, 0])[: 5 + is_star.sum() // 6]]
            excess = deviation(departures[best], 0) ** 2 - np.median(errors[best], 0) ** 2
            scatter = np.clip(excess.mean(), _LEAST_SCATTER**2, _MOST_SCATTER**2) ** 0.5
        is_near = _judged(departures / np.hypot(errors, scatter))[0]
        is_star = is_near if is_near.any() else is_star
    is_narrower = _judged(departures / np.hypot(errors, _MOST_SCATTER))[1]
    return Locus(fitted, is_star, is_narrower, scatter)


def _judged(departures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which (..., 3) departures, in deviations, are a star's, and which are too narrow for one."""
    # A source of a star's mean width and another stretch is narrower in some direction.
    least = departures[..., 0] - np.hypot(departures[..., 1], departures[..., 2]) / 2
    return (departures**2).sum(-1) < _LIMIT**2 + 2, least < -_LIMIT


def _surface(places: np.ndarray, shapes: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """The polynomial of the degree that Schwarz's criterion prefers, for each number of a shape."""
    weights = 1 / spreads.mean(1, keepdims=True)
    allowed = [terms for terms in _TERMS[1:] if _STARS_PER_TERM * terms <= len(places)]
    designs = [monomials(places)[:, :terms] for terms in (1, *allowed)]
    fits = [
        np.linalg.lstsq(design * weights, shapes * weights, rcond=None)[0] for design in designs
    ]
    values = np.stack([design @ fit for design, fit in zip(designs, fits, strict=True)])
    squares = (((values - shapes) * weights) ** 2).sum(1)
    terms = np.array([[len(fit)] for fit in fits])
    scores = len(places) * np.log(squares + 1e-9) + 2 * terms * np.log(len(places))
    scores[1:][np.ptp(values[1:], axis=1) < _LEAST_CHANGE] = np.inf
    chosen = scores.argmin(0)
    coefficients = np.zeros((terms[chosen].max(), 3))
    for number, degree in enumerate(chosen):
        coefficients[: len(fits[degree]), number] = fits[degree][:, number]
    return coefficients
