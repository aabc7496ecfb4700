"""Compare the power in an image with what its kernel lets through, band by band."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor

_SHELLS = (0, 0.2, 0.45, 0.65, 0.78, 0.87)  # quantiles of the signal that is let through
QUIETEST, SHELLS = 0, slice(1, len(_SHELLS) - 1)
NOTCHES, SURROUNDINGS = slice(len(_SHELLS) - 1, None, 2), slice(len(_SHELLS), None, 2)
_RINGS = (0.02, 0.09, 0.15, 0.23, 0.35)  # cycles per pixel
_CELL_RINGS = (0.015, 0.035, 0.06, 0.1, 0.15, 0.22, 0.33, 0.71)
RINGS = len(_CELL_RINGS) - 1
QUIETEST_OF_SECOND_OCTAVE = 3 * _CELL_RINGS.index(0.15)  # An index into the cells.
_CONTRAST_BAND = (0.02, 0.15)
_NOTCH_DEPTH = 0.2  # of |K|², against its surroundings
_NEARBY = 5  # frequency bins each way


@dataclass(frozen=True)
class KernelResponse:
    """A kernel as seen through a Hann window, for a scene whose power falls as 1/|f|².

    The first bands are shells of ever more signal. Pairs follow, one for each ring in which
    the kernel has notches: the notches, then their surroundings.
    """

    taper: NDArray  # (h, w), of unit energy
    averages: Tensor  # (bands, frequencies): each row averages over one band
    expected: NDArray  # (bands,): the geometric mean of |K|²/|f|²
    leak: float  # the mean of |K|² on the quietest band
    coarse: NDArray  # indices of the frequencies on which contrast is measured
    coarse_expected: float  # the mean of |K|²/|f|² on them
    energy: float  # the mean of |K|²: 1 without blur
    radius: float  # the root mean square distance of its mass from the middle of that mass
    passed: NDArray  # |K|²/|f|² at each frequency
    textured: float  # its value where a scene's texture is most easily taken for noise
    is_detail: NDArray  # False at the lowest frequencies, which hold the shading
    # Each ring of frequencies is cut into three cells, from the least to the most passed.
    cells: Tensor  # (cells, frequencies): each row averages over one cell
    cell_passed: NDArray  # (2, cells): the means of log |K|² and of log |K|²/|f|²


@dataclass(frozen=True)
class Power:
    """Periodogram levels, scaled so that white noise reads as its variance."""

    bands: NDArray
    coarse: float
    spectrum: NDArray
    cells: NDArray


def response(kernel: NDArray, shape: tuple[int, ...]) -> KernelResponse:
    """Describe a (channels, h, w) kernel for windows of the given shape."""
    return _response(kernel.astype(np.float64).tobytes(), kernel.shape, shape)


@lru_cache(maxsize=8)
def _response(taps: bytes, size: tuple[int, ...], shape: tuple[int, ...]) -> KernelResponse:
    kernel = np.frombuffer(taps).reshape(size)
    tapers = [np.hanning(side + 2)[1:-1] for side in shape]
    tapers = [taper / np.linalg.norm(taper) for taper in tapers]
    passed = _windowed_power(kernel, tapers) + 1e-9  # Rounding error must not decide the ranks.
    frequency = np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.fftfreq(shape[1]))
    frequency[0, 0] = 0.5 / max(shape)
    expected = passed / frequency**2

    edges = np.quantile(expected, _SHELLS, method="nearest")
    # The slack keeps frequencies that tie by symmetry together, whatever the rounding.
    bands = [
        (expected >= 0.9999 * low) & (expected <= 1.0001 * high) for low, high in pairwise(edges)
    ]
    notches = (passed < _NOTCH_DEPTH * _smooth(passed)) & (_smooth(passed) > 1e-3)
    for inner, outer in pairwise(_RINGS):
        notch = notches & (frequency >= inner) & (frequency < outer)
        if notch.sum() >= 60:
            bands += [notch, _smooth(notch.astype(float)) * ~notches]

    def half(plane: NDArray) -> NDArray:
        return plane[:, : shape[1] // 2 + 1].ravel()

    averages = np.stack([half(band) / max(half(band).sum(), 1e-9) for band in bands])
    cells = _cells(half(frequency), half(passed))
    low, high = _CONTRAST_BAND
    coarse = np.flatnonzero(half((frequency >= low) & (frequency <= max(high, 3 / max(shape)))))
    return KernelResponse(
        taper=np.outer(*tapers).astype(np.float32),
        averages=torch.from_numpy(averages).float(),
        expected=np.exp((averages * np.log(half(expected))).sum(1)),
        leak=float(passed[bands[QUIETEST]].mean()),
        coarse=coarse,
        coarse_expected=float(half(expected)[coarse].mean()),
        energy=float(np.square(kernel).sum((1, 2)).mean()),
        radius=_radius(np.abs(kernel).sum(0)),
        passed=half(expected).astype(np.float32),
        textured=float(np.quantile(expected, 0.77)),
        is_detail=half(frequency >= min(low, frequency.max())),
        cells=torch.from_numpy(cells).float(),
        cell_passed=np.einsum("cf,nf->nc", cells, np.log([half(passed), half(expected)])),
    )


def _cells(frequency: NDArray, passed: NDArray) -> NDArray:
    cells = []
    for inner, outer in pairwise(_CELL_RINGS):
        # In a tiny window a ring may be empty, and then the nearest frequencies stand in.
        gap = np.maximum(inner - frequency, frequency - outer).clip(min=0)
        ring = gap <= gap.min()
        edges = np.quantile(passed[ring], (0, 0.2, 0.6, 1), method="nearest")
        cells += [
            ring & (passed >= 0.9999 * a) & (passed <= 1.0001 * b) for a, b in pairwise(edges)
        ]
    return np.array(cells) / np.sum(cells, axis=1, keepdims=True)


def _radius(mass: NDArray) -> float:
    variance = 0.0
    for profile in (mass.sum(0), mass.sum(1)):
        position = np.arange(profile.size)
        middle = np.average(position, weights=profile)
        variance += float(np.average((position - middle) ** 2, weights=profile))
    return variance**0.5


def _smooth(plane: NDArray) -> NDArray:
    return ndimage.uniform_filter(plane, 2 * _NEARBY + 1, mode="wrap")


def _windowed_power(kernel: NDArray, tapers: list[NDArray]) -> NDArray:
    """|K|² smoothed as the window smooths a periodogram: their autocorrelations multiply."""
    shape = [taper.size for taper in tapers]
    grid = [2 * side for side in kernel.shape[1:]]
    correlation = np.fft.irfft2((np.abs(np.fft.rfft2(kernel, grid)) ** 2).mean(0), grid)
    rows, columns = (np.fft.ifftshift(np.arange(side) - side // 2) for side in grid)
    for axis, (lags, taper) in enumerate(zip((rows, columns), tapers, strict=True)):
        overlap = np.append(np.correlate(taper, taper, "full")[taper.size - 1 :], 0)
        correlation *= np.expand_dims(overlap[np.abs(lags).clip(max=taper.size)], 1 - axis)
    folded = np.zeros(shape)
    np.add.at(folded, (rows[:, None] % shape[0], columns % shape[1]), correlation)
    return np.fft.fft2(folded).real.clip(min=0)


def measure_power(windows: NDArray, live: NDArray, kernel: KernelResponse) -> Power:
    """Measure (n, h, w) windows, of which only the `live` pixels can show noise."""
    tapered = (windows - windows.mean((1, 2), keepdims=True)) * kernel.taper
    spectrum = torch.fft.rfft2(torch.from_numpy(tapered)).numpy().reshape(len(windows), -1)
    power = spectrum.real**2 + spectrum.imag**2
    # A geometric mean ignores the peaks of a regular texture, as a median would, without a sort.
    logs = torch.from_numpy(power + 1e-20).log()
    levels, cells = ((logs @ rows.T).exp().numpy() for rows in (kernel.averages, kernel.cells))
    exposure = max(float(np.einsum("nhw,hw->", live, kernel.taper**2)), 0.05)
    mean = power.sum(0) / exposure
    return Power(
        bands=levels.sum(0, dtype=np.float64) * np.exp(np.euler_gamma) / exposure,
        coarse=float(mean[kernel.coarse].mean()),
        spectrum=mean,
        cells=cells.sum(0, dtype=np.float64) * np.exp(np.euler_gamma) / exposure,
    )


def wiener_gain(kernel: KernelResponse, noise_to_contrast: float) -> NDArray:
    """The share of each frequency that the best linear filter gives back."""
    return kernel.passed / (kernel.passed + np.float32(noise_to_contrast**2))


def fine_contrast(power: Power, kernel: KernelResponse, gain: NDArray, noise: float) -> float:
    """The contrast over all that can be given back, most of which lies just above the noise."""
    weights = gain**2 * kernel.is_detail
    per_unit = weights / (kernel.passed * (weights.sum() + 1e-30))
    from_noise = noise**2 * float(per_unit.sum())
    return max(float((power.spectrum * per_unit).sum()) - from_noise, 0.1 * from_noise) ** 0.5
