"""Fit Moffat's profile, elliptical and on a sloping or curved sky, to many sources at once."""

from typing import Any, NamedTuple

import numpy as np

from ppd_torch.estimate._points import monomials, windows

_HEIGHT, _PLACE, _SHAPE, _SKY, _WINGS = 0, slice(1, 3), slice(3, 6), slice(6, 12), 12
SLOPING, CURVED = 3, 6  # The terms of the sky under a source.
_LONGEST_STEP = np.array([0.5, 1, 1, 0.4, 0.3, 0.3, *[1] * 6, 0.1])
# 1 / β runs from almost a Gaussian to wings that hold half of the light beyond two widths.
_LEAST_WINGS, _MOST_WINGS = 0.02, 0.7
_MODEL_ERROR = 0.03  # The share of its height by which a star may depart from the profile.


class MoffatFits(NamedTuple):
    """One row for each source.

    Attributes:
        shapes: (n, 3), as `moffat` takes them, with their standard `errors`.
        wings: 1 / β.
        misfits: What the core departs from the profile beyond its noise, over its height.
        residuals: The `windows` around the first guesses, less the profile and the sky.
    """

    places: np.ndarray
    heights: np.ndarray
    shapes: np.ndarray
    errors: np.ndarray
    wings: np.ndarray
    misfits: np.ndarray
    residuals: np.ndarray

    def pick(self, index: Any) -> "MoffatFits":
        return MoffatFits(*(column[index] for column in self))


def moffat(down: Any, across: Any, shape: Any, wings: Any) -> Any:
    """(1 + (2^wings - 1) q)^(-1 / wings), where q is 1 on the ellipse of half maximum.

    `shape` holds the logarithm of the mean FWHM, and the stretch along the axes and along the
    diagonals. A stretch of s makes one axis about 1 + s times as long as the other.
    """
    return (1 + (2**wings - 1) * _radius_squared(down, across, shape)) ** (-1 / wings)


def _radius_squared(down: Any, across: Any, shape: Any) -> Any:
    size, plus, cross = shape
    even = np.sqrt(1 + plus**2 + cross**2)
    form = (even + plus) * down**2 + (even - plus) * across**2 - 2 * cross * down * across
    return 4 * np.exp(-2 * size) * form


def fit_moffats(
    image: np.ndarray,
    places: np.ndarray,
    shapes: Any,
    wings: float,
    sky: int,
    rounds: int,
    free_wings: bool = False,
) -> MoffatFits:
    """Take Gauss-Newton steps from these guesses, unswayed by neighbours and by stray pixels."""
    shapes = np.broadcast_to(shapes, (len(places), 3))
    width = float(np.exp(np.median(shapes[:, 0])))
    reach = int(2 * width + 2.5)
    near = windows(image, places, reach)
    data, is_known = near.reshape(len(near), -1), np.isfinite(near).reshape(len(near), -1)
    offsets = (np.argwhere(np.ones(near.shape[1:])) - reach).T.astype(np.float32)
    data = np.where(is_known, data - np.nanmedian(data, 1, keepdims=True), 0)

    x = np.zeros((len(places), _WINGS + 1), np.float32)
    x[:, _PLACE], x[:, _SHAPE], x[:, _WINGS] = places - np.rint(places), shapes, wings
    core = is_known * _model(x, offsets)[1][:, _HEIGHT]
    # In units of its height, each source has parameters near one, whatever the units of the image.
    units = ((core * data).sum(1) / (core**2).sum(1)).clip(1e-30)[:, None]
    data, x[:, _HEIGHT] = (data / units).clip(-1e3, 1e3).astype(np.float32), 1
    free = [*range(_SKY.start + sky), *[_WINGS] * free_wings]
    unknown, middle = np.where(is_known, 0, np.float32(np.inf)), is_known.sum(1, keepdims=True) // 2
    for turn in range(rounds + 1):
        model, slopes = _model(x, offsets)
        residual, light = data - model, np.abs(slopes[:, _HEIGHT])
        noise = 1.4826 * np.take_along_axis(np.sort(np.abs(residual) + unknown), middle, 1)[:, 0]
        # At first the core may be far from the guess, and must not be taken for a stray.
        tolerance = 3 * noise[:, None] + _MODEL_ERROR * (0.1 + light * (1 + 30 * 0.4**turn))
        weights = is_known / (1 + (residual / tolerance) ** 2)
        weighted = slopes[:, free] * weights[:, None]
        normal = (weighted @ slopes[:, free].swapaxes(1, 2)).astype(float)
        inverse = np.linalg.inv(normal + 1e-4 * np.eye(len(free)))
        step = (inverse @ (weighted @ residual[..., None]))[..., 0] * (turn < rounds)
        x[:, free] += step / (np.abs(step) / _LONGEST_STEP[free]).max(1, keepdims=True).clip(1)
        x[:, _WINGS] = x[:, _WINGS].clip(_LEAST_WINGS, _MOST_WINGS)

    in_core = is_known * light
    power = (in_core * residual**2).sum(1) / in_core.sum(1).clip(1e-9)
    errors = np.sqrt(
        np.einsum("nii->ni", inverse)[:, _SHAPE] * np.maximum(power, noise**2)[:, None]
    )
    misfits = np.sqrt((power - 2 * noise**2).clip(0)) / x[:, _HEIGHT].clip(1e-3)
    residuals = np.where(is_known, residual * units, np.nan).reshape(near.shape)
    found = np.rint(places) + x[:, _PLACE], x[:, _HEIGHT] * units[:, 0], x[:, _SHAPE].astype(float)
    return MoffatFits(*found, errors, x[:, _WINGS], misfits, residuals)


def _model(x: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (n, pixels) values of sources with these parameters, and their (n, 13, pixels) slopes."""
    height, row, column, size, plus, cross, *_, wings = x.T[..., None]
    down, across = offsets[0] - row, offsets[1] - column
    skies = monomials(offsets.T / offsets.max()).T
    q, even = _radius_squared(down, across, (size, plus, cross)), np.sqrt(1 + plus**2 + cross**2)
    base = 1 + (2**wings - 1) * q
    logarithm = np.log(base) / wings
    profile = np.exp(-logarithm)
    by_q = height * profile * (1 - 2**wings) / (wings * base)
    by_form, round_part = 4 * np.exp(-2 * size) * by_q, (down**2 + across**2) / even
    slopes = (
        profile,
        2 * by_form * (cross * across - (even + plus) * down),
        2 * by_form * (cross * down - (even - plus) * across),
        -2 * by_q * q,
        by_form * (plus * round_part + down**2 - across**2),
        by_form * (cross * round_part - 2 * down * across),
        *skies,
        height * profile * (logarithm - 0.693147 * 2**wings * q / base) / wings,
    )
    model = height * profile + x[:, _SKY] @ skies
    return model, np.stack(np.broadcast_arrays(*slopes), 1)
