"""The numbers from which `doubts_from` judges an image. None depends on the image's units."""

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from ppd_torch.estimate._extremes import Extremes
from ppd_torch.estimate._lights import NEAR_WHITE
from ppd_torch.estimate._regions import dilated
from ppd_torch.estimate.pixels._faults import Faults
from ppd_torch.estimate.sensor._noise import colour_difference, halve
from ppd_torch.estimate.sensor._spectrum import RINGS, KernelResponse
from ppd_torch.estimate.sensor._statistics import Details, ImageStatistics

_TINY = 1e-4  # of the contrast; it bounds the logarithms
_TOE = 0.06  # (value + toe)² is close to the sRGB curve.
_MOST_WINDOWS = 6
_LEAST_SLOPE, _LEAST_SIGNIFICANCE = 0.15, 9.0
_NOISE_FEATURES = slice(12, 14)  # Their place among the features of the whole image.


def features(
    found: ImageStatistics, valid: NDArray, limits: Extremes, pixels: Faults, area: int
) -> NDArray:
    """Describe an image of `area` pixels, whose windows have these statistics and valid pixels."""
    details, blur = found.details, found.blur
    assert details is not None
    contrast, power, windows = details.contrast, details.power, details.windows

    def level(amplitude: ArrayLike) -> NDArray:
        return np.log(np.asarray(amplitude) / contrast + _TINY)

    cells = level(np.sqrt(power.cells))
    # The arithmetic mean rises above the geometric one where a few edges hold the power.
    peaks = level(np.sqrt((blur.cells[::3] @ torch.from_numpy(power.spectrum).float()).numpy()))
    is_colour = windows.shape[1] == 3 and found.copies == 1
    luminance = windows.sum(1) / np.float32(windows.shape[1] ** 0.5)
    roughness = level(_roughness(luminance))
    colour_roughness, colourfulness = roughness, 0.2
    if is_colour:
        colour_roughness = level(_roughness(colour_difference(windows)))
        colourfulness = found.colourfulness + 0.02
    counts = [pixels.overlays / area * 300, pixels.details / area * 1e5, limits.share_high * 300]
    return np.concatenate(
        [
            cells - blur.cell_passed[1] / 2,
            cells - level(details.white_noise),
            blur.cell_passed[0].clip(min=-14) / 2,
            peaks - cells[::3],
            roughness,
            colour_roughness - roughness,
            level([details.white_noise, details.noise]),
            np.log1p([*counts, limits.share_low * 300, 30 * details.jpeg_step / contrast]),
            np.log([blur.radius + 0.1, blur.energy, found.fineness + _TINY, valid.sum() + 1]),
            np.log([contrast / found.copies**0.5, colourfulness]),
            [is_colour, pixels.has_lights, np.arcsinh(pixels.linear_evidence)],
            _tone_features(details, blur, valid),
        ],
        dtype=np.float32,
    )


def ring_features(values: Tensor) -> tuple[Tensor, Tensor]:
    """Regroup (..., features) as (..., rings, features of a ring) and those of the whole image.

    A ring also sees the two rings inside it, and the image's noise, since what gives trouble away
    is a level that rises from ring to ring.
    """
    cells, peaks, others = values.split([9 * RINGS, RINGS, values.shape[-1] - 10 * RINGS], -1)
    own = torch.cat([*cells.unflatten(-1, (3, RINGS, 3)).unbind(-3), peaks[..., None]], -1)
    index = torch.arange(RINGS)
    inner = [own[..., (index - back).clamp(min=0), :] for back in (1, 2)]
    shared = others[..., None, _NOISE_FEATURES].expand(*own.shape[:-1], -1)
    place = (index / 2 - 1.5).to(values)[:, None].expand_as(own[..., :1])
    return torch.cat([own, inner[0], inner[1][..., :3], shared, place], -1), others


def shows_harmonics(values: NDArray) -> bool:
    """Whether the features hold significant harmonics of a tone curve; see `_tone_features`."""
    slope, significance = np.sinh(values[-3:-1]) * (0.5, 3)
    return bool(slope > _LEAST_SLOPE and significance > _LEAST_SIGNIFICANCE)


def _roughness(planes: NDArray) -> NDArray:
    """The size of the details at three coarser scales: in calm places, and on average.

    Noise is everywhere and a scene's detail is not, so the two differ less where noise rules.
    """
    sizes = []
    for _ in range(3):
        planes = halve(planes) if min(planes.shape[1:]) >= 6 else planes
        bends = (
            np.diff(np.diff(planes, 2, axis=1), 1, axis=2),
            np.diff(np.diff(planes, 2, axis=2), 1, axis=1),
        )
        energy = np.square(bends[0][..., 1:]) + np.square(bends[1][:, 1:])
        energy = energy.ravel()[:: energy.size // 8192 | 1]
        sizes += [np.partition(energy, energy.size // 4)[energy.size // 4], energy.mean()]
    return np.sqrt(sizes)


def _tone_features(details: Details, blur: KernelResponse, valid: NDArray) -> list[float]:
    """Look for the harmonics that a tone curve adds to a blurred image.

    A blur empties some frequencies, and a curve that is applied after it fills them again. With
    light = v², a filter H that keeps only those frequencies gives Hv ≈ -H[(s - s₀)²] / 2s₀ at a
    pixel whose smooth value is s₀. Regressing one side on the other gives a slope near 1 if the
    blur acted on light, and near 0 if it acted on the values.

    Returns:
        The slope and its significance, and how unevenly Hv is spread.
    """
    values = torch.from_numpy(details.windows[:, details.windows.shape[1] // 2])
    chosen = torch.from_numpy(
        np.argsort(-values.numpy().var((1, 2)), kind="stable")[:_MOST_WINDOWS]
    )
    values, size = values[chosen], values.shape[1:]
    # Clipping bends the values the other way, and a filled hole not at all.
    trusted = ~dilated((values >= NEAR_WHITE) | ~torch.from_numpy(valid)[chosen], 3)
    taper = (torch.from_numpy(blur.taper / blur.taper.max()) * 3).clamp(max=1) ** 2
    noise = (details.noise / details.contrast) ** 2 + _TINY**2
    stop_band = torch.from_numpy(noise / (blur.passed + noise)).float().view(size[0], -1)

    def stopped(planes: Tensor) -> Tensor:
        return torch.fft.irfft2(torch.fft.rfft2(planes * taper) * stop_band, size)

    mean = values.mean((1, 2), keepdim=True)
    seen = stopped(values - mean)
    smooth = values - mean - seen / taper.clamp(min=0.3)
    bend = stopped(smooth**2) - smooth * (2 * stopped(smooth) - smooth * stopped(taper * 0 + 1))
    expected = bend / (-2 * (smooth + mean + _TOE).clamp(min=_TOE / 2))
    middle = seen[:, size[0] // 4 : -size[0] // 4 : 2, size[1] // 4 : -size[1] // 4 : 2].abs()
    typical = float(middle.median()) + _TINY * details.contrast
    weights = trusted / (1 + (seen**2 + expected**2) / (9 * typical) ** 2)
    products = weights * seen * expected
    total, tiny = float(products.sum()), typical**2
    slope = total / (float((weights * expected**2).sum()) + tiny)
    significance = total / (float(products.norm()) + tiny)
    return [
        *np.arcsinh([2 * slope, significance / 3]),
        np.log1p(float(middle.norm()) / middle.numel() ** 0.5 / typical),
    ]
