"""Decide whether an image counts photons, and measure what its restoration needs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ppd_torch.core.caching import cached_property
from ppd_torch.core.pixels import as_floats, both, mask_in, masked
from ppd_torch.estimate._extremes import Extremes, extremes
from ppd_torch.estimate.photons._background import FLOOR_MARGIN, estimate_background
from ppd_torch.estimate.photons._blocks import SIDE, block_means, sample_blocks
from ppd_torch.estimate.photons._noise_law import FEWEST_BLOCKS, NoiseLaw, fit_noise_law
from ppd_torch.estimate.photons._noise_map import NoiseMap
from ppd_torch.estimate.photons._strays import stray_pixels

_LEAST_VARIANCE = 0.25  # In photons, at the floor. It bounds the curvature of the likelihood.
_FEWEST_LEVELS = 16  # With fewer, the levels may be single photons.
_GLANCE = 48  # The side of the grid of pixels that tells colours from separate channels.
_VALUES_PER_STRIP = 2**21


class Camera(NamedTuple):
    """What is known about one channel, in the units of `as_floats`. None is to be estimated."""

    gain: float | None = None
    offset: float | None = None
    read_noise: float | None = None
    background: float | None = None


@dataclass(frozen=True)
class PhotonSensor:
    """The noise and the background of one channel, in the units of `as_floats`.

    Attributes:
        floor: (rows, columns), what the result stays above: one value for each block, or one.
        size: The height and width of the image.
        saturation: Values from this one up are only lower bounds on the light.
        strays: Shaped as the channel and True at stray pixels, or None if there are none.
        trust: Likewise: the variance of the floor by the law, over that of each pixel.
        block: The side of the blocks of the floor.
    """

    law: NoiseLaw
    floor: Tensor
    size: tuple[int, ...]
    limits: Extremes
    saturation: float
    strays: Tensor | None = None
    trust: Tensor | None = None
    block: int = SIDE

    def floor_at(self, rows: range, columns: range, like: Tensor) -> Tensor:
        """The floor in a part of the image."""
        floor = self.floor.to(like, non_blocking=True)
        for dim, span in enumerate((rows, columns)):
            pixel = torch.arange(span.start, span.stop, device=like.device) % self.size[dim]
            # Past the centres of the outermost blocks, the slope is continued.
            blocks, place = floor.shape[dim], (pixel + 0.5) / self.block - 0.5
            below = place.long().clamp(max=max(blocks - 2, 0))
            above = floor.index_select(dim, (below + 1).clamp(max=blocks - 1))
            floor = floor.index_select(dim, below).lerp(
                above, (place - below).to(like).unsqueeze(1 - dim)
            )
        return floor.clamp(min=min(self.limits.low, float(self.floor.min())))

    def deviation_at(self, level: float) -> float:
        """The standard deviation of the noise at a level."""
        return (
            self.law.gain * max((level - self.law.pedestal) / self.law.gain, _LEAST_VARIANCE) ** 0.5
        )

    def variance_at(self, floor: Tensor) -> Tensor:
        """The variance of the noise at the floor, in photons."""
        # Even in a noiseless image, the rounding errors of an FFT must stay far below it.
        rounding = 1e-6 * (self.limits.high - self.limits.low) / self.law.gain
        return ((floor - self.law.pedestal) / self.law.gain).clamp(max(_LEAST_VARIANCE, rounding))


class _Measured(NamedTuple):
    means: np.ndarray
    law: NoiseLaw | None
    step: int  # Between the pixels that were measured.


class Ground(NamedTuple):
    """Whether an image is worth a search for stars, and whether it is a sky even without them."""

    may_have_stars: bool
    is_sky: bool


def ground_of(pixels: Tensor, mask: Tensor | None, is_counts: bool) -> Ground:
    """Judge a (C, H, W) image by its middle channel. It `is_counts` if it is said to be."""
    sites, _ = _sites(mask)
    plane, mask = pixels[len(pixels) // 2][None][sites], mask_in(mask, sites)
    means = block_means(plane, mask)
    if not np.isfinite(means).any():
        return Ground(is_counts, False)
    low, middle, upper, high = np.nanquantile(means, [0.02, 0.5, 0.98, 1])
    is_linear = is_counts or not _may_be_a_photograph(plane, high)
    # Stars tower over nearly all the rest. Where lamps may be the cause, they must do so by far.
    top = float(masked(as_floats(plane), mask, -torch.inf).max())
    has_peaks = upper - middle < (0.4 if is_linear else 0.15) * (top - middle)
    is_sky = bool(
        (is_linear or low < 0) and _are_small(means, is_counts or (is_linear and low < 0))
    )
    if is_sky and len(pixels) == 3 and not is_counts:
        # Between the lamps of a colour photograph lies a scene, which varies far more than noise.
        noise = plane[..., ::8, :].float().diff().abs().nanmedian()
        is_sky = bool(np.nanquantile(means, 0.75) - low < 10 * noise)
    # A nebula may outshine its stars. Floats beyond the range of a photograph are searched anyway.
    return Ground(bool(is_counts or has_peaks or is_sky or top > 256), is_sky)


def _are_small(means: np.ndarray, is_measurement: bool) -> bool:
    """Whether few blocks are bright. In a cut-out around a galaxy, more may be."""
    finite = means[np.isfinite(means)]
    share = np.mean(finite > (np.median(finite) + finite.max()) / 2)
    return bool(0 < share < 0.02 + 0.18 * is_measurement)


def _sites(mask: Tensor | None) -> tuple[Any, int]:
    """The pixels to measure and their spacing: all, or those of one colour of a mosaic."""
    if mask is None:
        return ..., 1
    lattices = [np.s_[..., row::2, column::2] for row, column in np.ndindex(2, 2)]
    best = max(lattices, key=lambda own: int(mask[own].sum()))
    return (best, 2) if mask[best].sum() > 0.45 * mask.sum() else (..., 1)


class PhotonCounts:
    """A (C, ...) image, read as counts. Each of its properties is measured when it is first read.

    Args:
        mask: (1, ...), False at missing pixels.
        kernel: (C or 1, ...), with no negative taps.
        noise: What the image's file says of the noise of each pixel.
    """

    def __init__(
        self,
        pixels: Tensor,
        mask: Tensor | None,
        kernel: Tensor,
        cameras: Sequence[Camera],
        noise: NoiseMap | None = None,
    ) -> None:
        def as_planes(values: Tensor) -> Tensor:
            return values.reshape(-1, *values.shape[-2:])

        self._pixels, self._cameras = pixels, cameras
        self._noises = noise.of_each() if noise else [None] * len(pixels)
        self._planes = list(map(as_planes, pixels))
        self._kernels = list(map(as_planes, kernel.expand(len(pixels), *kernel.shape[1:])))
        self._mask = mask_in(mask, (0,) * (pixels.ndim - 3))  # Shaped as the planes.

    @cached_property
    def is_recognised(self) -> bool:
        """Whether the image itself shows that it counts photons. Every volume is taken to."""
        return self._pixels.ndim == 4 or (
            not _is_colour_photograph(self._pixels)
            and any(_is_dark(block_means(own, self._mask), own) for own in self._planes)
            and any(map(_counts_photons, self._measured, self._planes))
        )

    @property
    def may_be_a_photograph(self) -> bool:
        """Whether the values could be those of a picture with a tone curve."""
        return _may_be_a_photograph(self._planes[0], max(own.limits.high for own in self.sensors))

    @cached_property
    def sensors(self) -> tuple[PhotonSensor, ...]:
        """One for each channel."""
        channels = self._measured, self._planes, self._kernels, self._cameras, self._noises
        return tuple(_sensor(*own, self._mask) for own in zip(*channels, strict=True))

    @cached_property
    def _measured(self) -> list[_Measured]:
        channels = zip(self._planes, self._kernels, self._cameras, strict=True)
        return [_measure(*own, self._mask) for own in channels]


def _is_colour_photograph(pixels: Tensor) -> bool:
    """Whether three channels show the same things, and more than sources on an empty ground."""
    if len(pixels) not in (3, 4):
        return False
    values = _glance(pixels[:3]).flatten(1).cpu().double().numpy()
    values = values[:, np.isfinite(values).all(0)]
    if not values.size or not np.ptp(values, axis=1).all():
        return False
    low, middle, high = np.quantile(values.mean(0), [0.02, 0.75, 1])
    is_empty = pixels.element_size() > 1 and middle - low < 0.02 * (high - low)
    is_noise = _correlation(values[:, 1:], values[:, :-1]) < 0.2
    is_alike = min(_correlation(values[1], values[0]), _correlation(values[1], values[2])) > 0.4
    return is_alike and not (is_empty or is_noise)


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Pearson's, without NumPy's BLAS, whose threads would spin on the cores of the solver."""
    first, second = first - first.mean(), second - second.mean()
    return float((first * second).sum() / (np.sqrt((first**2).sum() * (second**2).sum()) or 1))


def _is_dark(means: np.ndarray, planes: Tensor) -> bool:
    """Whether block means show sources on a dark ground. This spares most photographs the rest."""
    finite = np.sort(means[np.isfinite(means)])
    if not finite.size:
        return False
    low, middle, upper, high = finite[[finite.size * n // 100 for n in (2, 50, 70)] + [-1]]
    if low >= 0 and _may_be_a_photograph(planes, high):
        # A dim photograph in linear light has shot noise too, but not so much empty ground.
        return bool(upper - low < 0.15 * (high - low))
    return bool(middle - low < 0.25 * (high - low) or _are_small(means, False))


def _may_be_a_photograph(planes: Tensor, high: float) -> bool:
    """Eight bits and fractions from 0 to 1 are the values of images with a tone curve."""
    if not planes.is_floating_point():
        return planes.element_size() == 1
    return 0.05 < high < 1.5 and bool(_glance(planes).frac().nan_to_num().any())


def _glance(pixels: Tensor) -> Tensor:
    rows, columns = (max(side // _GLANCE, 1) for side in pixels.shape[-2:])
    return as_floats(pixels[..., ::rows, ::columns])


def _measure(planes: Tensor, kernel: Tensor, camera: Camera, mask: Tensor | None) -> _Measured:
    sites, step = _sites(mask)
    means = block_means(planes[sites], mask_in(mask, sites))
    blocks = sample_blocks(planes[sites], means, kernel[..., ::step, ::step])
    anchor = None
    if camera.offset is not None and camera.read_noise:
        anchor = camera.offset, camera.read_noise**2
    if len(blocks.level) < FEWEST_BLOCKS or not np.median(blocks.variance) > 0:
        return _Measured(means, None, step)
    return _Measured(means, fit_noise_law(blocks, camera.gain, anchor), step)


def _counts_photons(found: _Measured, planes: Tensor) -> bool:
    """Whether the noise grows with the level as counts do, or the image is a sky with stars."""
    if (law := found.law) is None:
        return False
    low, middle, high = np.nanquantile(found.means, [0.02, 0.5, 1])
    is_dark = middle - low < 0.25 * (high - low)
    # No other kind of noise grows thirtyfold with the level, so less is asked of such a line.
    is_straight = law.scatter < 2 if law.rise > 30 else law.scatter < 1.5 and law.bend < 0.3
    if law.significance > 6 and law.rise > 2 and is_straight and is_dark:
        # What stays under one level is the error of rounding or of compression.
        steps = np.diff(np.unique(_glance(planes).nan_to_num().cpu().numpy()))
        return len(steps) < _FEWEST_LEVELS or law.rise * law.dark_variance > steps.min() ** 2
    deviation = law.dark_variance**0.5
    # Once the sky has been subtracted, the darkest parts are noise around zero.
    is_subtracted = abs(law.dark) < deviation and bool((_glance(planes) < -deviation / 2).any())
    is_linear = not _may_be_a_photograph(planes, high)
    return bool(
        (is_subtracted or is_linear)
        and _are_small(found.means, is_subtracted and is_linear)
        and 1e-6 * (high - low) < 0.75 * deviation < high - middle
        and (
            is_subtracted
            or law.significance > 4
            or estimate_background(found.means, law, 0).share > 0.5
        )
    )


def _sensor(
    found: _Measured,
    planes: Tensor,
    kernel: Tensor,
    camera: Camera,
    noise: NoiseMap | None,
    mask: Tensor | None,
) -> PhotonSensor:
    limits = extremes(planes[None], mask_in(mask, None))
    if (has_data := _without_padding(found, planes, limits)) is not None:
        mask = both(mask, has_data)
        found = _measure(planes, kernel, camera, mask)
    law, trust = found.law or _rough_law(planes, mask, limits), None
    if noise:
        even = noise.evened(values := as_floats(planes))
        shown = _measure(even, kernel, Camera(), mask).law or law
        law, trust = noise.law(values, shown)
    law = _completed(law, camera, limits)
    if camera.background is not None:
        floor = np.full((1, 1), camera.background)
    elif found.law is None:
        floor = np.full((1, 1), limits.low)
    else:
        width = 1 / float(kernel.max()) ** 0.5 / found.step
        floor = estimate_background(found.means, law, width).floor.clip(limits.low)
        if camera.offset is not None:
            floor = floor.clip(camera.offset - FLOOR_MARGIN * (camera.read_noise or law.gain))

    is_bright = limits.high - floor.max() > 10 * law.dark_variance**0.5 + 30 * law.gain
    is_full = not planes.is_floating_point() and limits.high == 1
    saturation = limits.high if is_bright and (limits.share_high > 0 or is_full) else np.inf
    sensor = PhotonSensor(
        law,
        torch.from_numpy(floor),
        planes.shape[1:],
        limits,
        saturation,
        trust=trust,
        block=SIDE * found.step,
    )
    if found.law is None or camera.background is not None:
        return sensor  # Without a measured background, what stands out of it is unknown.
    strays = masked(_find_strays(sensor, planes, mask, kernel), has_data, True)
    return replace(sensor, strays=strays) if strays.any() else sensor


def _without_padding(found: _Measured, planes: Tensor, limits: Extremes) -> Tensor | None:
    """A mask that hides one value far under the background, as a mosaic has for no data."""
    law = found.law
    if not (law and limits.share_low and law.dark - limits.low >= 10 * law.dark_variance**0.5):
        return None
    return torch.stack([as_floats(plane) != limits.low for plane in planes])


def _rough_law(planes: Tensor, mask: Tensor | None, limits: Extremes) -> NoiseLaw:
    """A guess for an image that is too small, too sparse or too full of holes for blocks."""
    rows = np.s_[:, :: max(planes.numel() // _VALUES_PER_STRIP, 1)]
    sample = masked(as_floats(planes[rows]), mask_in(mask, rows), torch.nan).double().numpy()
    values = sample[~np.isnan(sample)]
    values = np.append(values, [limits.high] * (3 - len(values)))  # A bend takes three values.
    squares = np.diff(values, 2) ** 2 / 6
    # The median of a squared normal value is 0.455. Among very few photons the median is zero.
    variance = np.median(squares) / 0.455 or squares.mean()
    level = float(values.mean())
    gain = variance / max(level - limits.low, variance**0.5, 1e-30)
    return NoiseLaw(float(gain), level, float(variance))


def _completed(law: NoiseLaw, camera: Camera, limits: Extremes) -> NoiseLaw:
    """The law with what the user gave in place of the estimates, and with a gain above zero."""
    least = 1e-8 * (limits.high - limits.low or abs(limits.high)) or 1e-8
    law = law._replace(gain=max(law.gain, least) if camera.gain is None else camera.gain)
    if camera.offset is None or camera.read_noise is None:
        return law
    variance = camera.read_noise**2 + law.gain * max(law.dark - camera.offset, 0)
    return law._replace(dark=max(law.dark, camera.offset), dark_variance=variance)


def _find_strays(
    sensor: PhotonSensor, planes: Tensor, mask: Tensor | None, kernel: Tensor
) -> Tensor:
    strays = torch.zeros_like(planes, dtype=torch.bool)
    height, width = planes.shape[1:]
    rows = max(_VALUES_PER_STRIP // planes[:, 0].numel(), 16)
    for top in range(0, height, rows):
        span = range(max(top - 2, 0), min(top + rows + 2, height))
        part = np.s_[:, span.start : span.stop]
        values = as_floats(planes[part])
        floor = sensor.floor_at(span, range(width), values)
        light = masked((values - floor) / sensor.law.gain, mask_in(mask, part), torch.nan)
        variance = sensor.variance_at(floor) / (1 if sensor.trust is None else sensor.trust[part])
        strays[part] |= stray_pixels(light, variance, kernel)
    return strays
