"""The smooth background under an image, found from the means of its blocks."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from ppd_torch.estimate.photons._blocks import SIDE
from ppd_torch.estimate.photons._noise_law import NoiseLaw

_ROUNDS = 10
_PEERS = 4
_MOST_KNOTS = 12
_SLAB = 4  # The blocks of this many planes of a volume are averaged.
# Where no empty part of the scene is in view, the darkest blocks hold blurred light too. The
# background is then taken to lie under them by this many times the spread of the darkest quarter.
_HAZE = 4.0
# That guess stops at zero photons, which lie above the pedestal by the variance of the read noise.
_READ_VARIANCE = 2.0
# The floor lies this many deviations under the background. If it lay on the background, noise
# could only ever add light, and the empty parts of the image would gain flux.
FLOOR_MARGIN = 1 / 3


class Background(NamedTuple):
    """The level with no source in view.

    Attributes:
        floor: (rows, columns), just under it: one value for each block of a plane, or one for all.
        share: The share of the blocks that show nothing but this background.
    """

    floor: np.ndarray
    share: float


def estimate_background(means: np.ndarray, law: NoiseLaw, blur_width: float) -> Background:
    """The lower envelope of (Z, rows, columns) block means, of which some may be NaN.

    An image gets a smooth surface. A volume gets a constant, because light from other planes
    makes a smooth haze there that belongs to the specimen.
    """
    deviation = law.dark_variance**0.5 / SIDE
    if len(means) == 1 and min(means.shape[1:]) >= 4:
        values = means[0]
        level = _lower_surface(values, deviation, max(40, 10 * blur_width) / SIDE)
    else:
        slab = min(_SLAB, len(means))
        values = means[: len(means) // slab * slab].reshape(-1, slab, *means.shape[1:]).mean(1)
        values, deviation = (
            (values, deviation / slab**0.5) if np.isfinite(values).any() else (means, deviation)
        )
        level = np.full((1, 1), _lower_level(values[np.isfinite(values)], deviation))
    above = (values - level)[np.isfinite(values)]
    share = np.mean(np.abs(above) < law.dark_variance**0.5 / 2)
    lowered = level - _HAZE * max(np.quantile(above, 0.25), 0)
    lowest = np.minimum(_under(level, law), law.pedestal + _READ_VARIANCE * law.gain)
    # A level of zero is a sky that has been subtracted, under which no light is left to find.
    lowest = np.where(np.abs(level) < law.dark_variance**0.5, _under(level, law), lowest)
    return Background(np.maximum(_under(lowered, law), lowest), float(share))


def _under(level: np.ndarray, law: NoiseLaw) -> np.ndarray:
    return level - FLOOR_MARGIN * np.sqrt(law.gain * (level - law.pedestal).clip(0))


def _lower_level(values: np.ndarray, deviation: float) -> float:
    """The centre of the lowest cluster of values that differ by noise alone."""
    level = np.quantile(values, 0.005)
    for _ in range(_ROUNDS):
        level = np.median(values[values <= level + 2.5 * deviation])
    return float(level)


def _lower_surface(means: np.ndarray, deviation: float, spacing: float) -> np.ndarray:
    """A stiff spline that flat, dark blocks attract, and that all blocks keep from rising."""
    is_known, tolerance = np.isfinite(means), 2.5 * deviation
    reference = np.nanmin(means)
    values = np.where(is_known, means, np.nanmedian(means)) - reference
    typical = np.median(_neighbourhoods(values), (2, 3))
    # A dead column must not pull the whole surface down.
    repaired = np.where(values < typical - 3 * tolerance, typical, values)

    rows, columns = (_splines(length, spacing) for length in means.shape)
    bending = [np.diff(np.eye(basis.shape[1]), 2, axis=0) for basis in (rows, columns)]
    penalty = np.kron(bending[0].T @ bending[0], np.eye(columns.shape[1]))
    penalty += np.kron(np.eye(rows.shape[1]), bending[1].T @ bending[1])
    penalty = 0.05 * penalty + 1e-9 * np.eye(len(penalty))
    pairs = [np.einsum("ia,ib->abi", basis, basis) for basis in (rows, columns)]
    surface = np.zeros_like(values)
    for turn in range(_ROUNDS):
        # A block is flat if several of its neighbours lie as far above the surface as it does.
        above = repaired - surface
        peers = (np.abs(_neighbourhoods(above) - above[..., None, None]) < tolerance).sum((2, 3))
        weights = is_known * np.where(peers > _PEERS, 1, 1e-3)
        if turn:
            weights = np.where(above < -tolerance, is_known, weights * (above < tolerance))
        normal = np.tensordot(pairs[0] @ weights, pairs[1], (2, 2)).transpose(0, 2, 1, 3)
        pull = rows.T @ (weights * repaired) @ columns
        coefficients = np.linalg.solve(normal.reshape(penalty.shape) + penalty, pull.ravel())
        surface = rows @ coefficients.reshape(pull.shape) @ columns.T
    # Under a specimen that hides the background, the spline must not go on rising.
    is_sky = is_known & (peers > _PEERS) & (np.abs(repaired - surface) < tolerance)
    surface = surface.clip(max=repaired[is_sky].max(initial=0))
    # Where the spline is too stiff to follow the image down, it is lowered block by block.
    least = ndimage.minimum_filter(np.where(is_known, values - surface, np.inf), 3)
    return reference + (surface + (least + 2 * tolerance).clip(max=0)).clip(0)


def _neighbourhoods(values: np.ndarray) -> np.ndarray:
    """The 3 × 3 values around each one. Past the edge, the slope is continued."""
    return sliding_window_view(np.pad(values, 1, "reflect", reflect_type="odd"), (3, 3))


def _splines(length: int, spacing: float) -> np.ndarray:
    """(length, splines): quadratic B-splines whose knots are at least `spacing` apart."""
    spans = int(np.clip(length // spacing, 1, _MOST_KNOTS))
    t = np.abs(np.linspace(0, spans, length)[:, None] - (np.arange(spans + 2) - 0.5))
    return np.where(t < 0.5, 0.75 - t**2, (1.5 - t).clip(0) ** 2 / 2)
