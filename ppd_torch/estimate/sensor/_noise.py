"""Noise estimates: from the frequencies that a blur removes, or from flat blocks."""

import numpy as np
from numpy.typing import NDArray

from ppd_torch.estimate.sensor._spectrum import NOTCHES, SHELLS, SURROUNDINGS, KernelResponse, Power

_NOTCH_MARGIN = 2.0  # how far a notch may rise above its surroundings' share by chance
_NOTCH_HARM = 0.5
_SCENE_MARGIN = 2.5
_NORMAL_MEDIAN = 0.6745  # of |z|, for standard normal z


def notch_noise(power: Power, kernel: KernelResponse) -> float:
    """Measure the power in the kernel's notches, beyond the share of the scene that they pass.

    If the kernel is slightly wrong, its notches lie beside the true ones, and the detail
    found in them would be amplified into ringing unless it is counted as noise.
    """
    scene = power.bands[SURROUNDINGS] / kernel.expected[SURROUNDINGS]
    excess = power.bands[NOTCHES] - _NOTCH_MARGIN * scene * kernel.expected[NOTCHES]
    return _NOTCH_HARM * float(np.sqrt(excess.max(initial=0)))


def shell_noise(power: Power, kernel: KernelResponse, contrast: float) -> float:
    """Find the top level that the scene cannot explain, in the bands that the blur weakens."""
    excess = power.bands[SHELLS] - _SCENE_MARGIN * contrast**2 * kernel.expected[SHELLS]
    return float(np.sqrt(excess.max(initial=0)))


def correlated_noise(windows: NDArray) -> float:
    """Measure noise that is weak at the finest scale but level below it, as demosaicing leaves.

    From one octave to the next, such noise keeps its power while a scene's at least
    quadruples, which separates the two.
    """
    if min(windows.shape[1:]) < 32:
        return 0.0
    coarse, across, down, middle = _haar(blocks(halve(windows), 4).transpose(1, 2, 0))
    _, *slopes, wide = _haar(coarse)
    flattest = _flattest(across, down, *slopes)
    if flattest.size < 32:
        return 0.0
    near, far = (np.square(band[..., flattest]).mean() for band in (middle, wide))
    return float(np.sqrt(max(near - max(far - near, 0) / 3, 0)))


def flat_block_noise(windows: NDArray, valid: NDArray) -> float:
    """The white noise in the flattest 8 × 8 blocks of (n, h, w) windows.

    Blocks are chosen by some Haar bands and measured on another. White noise is independent
    between bands, so the choice does not bias the measure.
    """
    if min(windows.shape[1:]) < 2:
        return 0.0
    if min(windows.shape[1:]) < 16:
        even = windows[:, : windows.shape[1] // 2 * 2, : windows.shape[2] // 2 * 2]
        return float(np.median(np.abs(_haar(even.transpose(1, 2, 0))[3]))) / _NORMAL_MEDIAN
    pieces, whole = blocks(windows, 8), blocks(valid, 8).all((1, 2))
    if whole.sum() >= 32:
        pieces = pieces[whole]
    coarse, across, down, fine = _haar(pieces.transpose(1, 2, 0))
    flattest = _flattest(across, down, coarse - coarse.mean((0, 1)))
    if not flattest.size:
        return 0.0
    fine = np.abs(fine[..., flattest])
    # In drawings and text most coefficients are exactly zero, which noise would not allow.
    return float(min(np.sqrt(np.square(fine).mean()), 2 * np.median(fine) / _NORMAL_MEDIAN))


def is_dithered(windows: NDArray) -> bool:
    """Whether (n, channels, h, w) windows use two greys or a palette, as no noisy image does."""
    sample = np.moveaxis(windows, 1, -1).reshape(-1, windows.shape[1])
    sample = sample[:: len(sample) // 4096 | 1].astype(np.float64)
    colours = np.unique((sample * np.pi ** np.arange(sample.shape[1])).sum(1)).size
    is_grey = bool((sample == sample[:, :1]).all())
    return len(sample) >= 2048 and colours <= (2 if is_grey else 256)


def colour_difference(windows: NDArray) -> NDArray:
    """Red less blue in (n, 3, h, w) windows. It has as much noise as a channel, but less detail."""
    return (windows[:, 0] - windows[:, 2]) * np.float32(0.5**0.5)


def halve(x: NDArray) -> NDArray:
    """Sums of 2 × 2 pixels over 2, which keep the level of white noise."""
    rows = x[..., :-1:2, :] + x[..., 1::2, :]
    return (rows[..., :-1:2] + rows[..., 1::2]) / 2


def blocks(windows: NDArray, side: int) -> NDArray:
    """The whole square blocks of (n, h, w) windows, as (count, side, side)."""
    count, rows, columns = len(windows), windows.shape[1] // side, windows.shape[2] // side
    grid = windows[:, : side * rows, : side * columns].reshape(count, rows, side, columns, side)
    return grid.swapaxes(2, 3).reshape(-1, side, side)


def _flattest(*bands: NDArray) -> NDArray:
    """The calmest quarter of the blocks, leaving out blank ones, which hide the noise."""
    activity = np.sum([np.square(band).sum((0, 1)) for band in bands], axis=0)
    varying = np.flatnonzero(activity > 1e-12)
    return varying[np.argsort(activity[varying], kind="stable")[: max(varying.size // 4, 16)]]


def _haar(x: NDArray) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """One orthonormal level on the first two axes; the diagonal band comes last."""
    x = np.ascontiguousarray(x)
    low, high = (x[::2] + x[1::2]) / 2, (x[::2] - x[1::2]) / 2
    even, odd = np.s_[:, ::2], np.s_[:, 1::2]
    return (
        low[even] + low[odd],
        low[even] - low[odd],
        high[even] + high[odd],
        high[even] - high[odd],
    )
