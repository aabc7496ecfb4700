"""Recognise JPEG compression from decoded pixels.

Compression empties the high frequencies, so it hides its own error from a noise estimate.
What gives it away is that the DCT coefficients of its blocks lie on a lattice.
"""

import numpy as np
import torch
from numpy.typing import NDArray

from ppd_torch.estimate.sensor._noise import blocks

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
_FREQUENCIES = ((0, 1), (1, 0), (1, 1), (0, 2), (2, 0), (1, 2), (2, 1))
_COSINES = np.cos(np.pi * np.arange(3)[:, None] * (np.arange(8) + 0.5) / 8) / 2
_COSINES[0] /= np.sqrt(2)
_BASIS = np.stack([np.outer(_COSINES[v], _COSINES[u]).ravel() for v, u in _FREQUENCIES])

# Coefficients are counted in a histogram, which two tables score against every step at once.
_BINS_PER_LEVEL = 4
_VALUES = np.arange(160 * _BINS_PER_LEVEL)[:, None] / _BINS_PER_LEVEL
_STEPS = np.arange(2, 49)
_NON_ZERO = (_VALUES > _STEPS / 2).astype(np.float32)
_AGREEMENT = (_NON_ZERO * np.cos(2 * np.pi * _VALUES / _STEPS)).astype(np.float32)


def jpeg_luma(colours: NDArray) -> NDArray:
    """The luma of (..., 3, h, w) colours. Unlike a matrix product, this wakes no BLAS threads."""
    return np.einsum("...chw,c->...hw", colours, _LUMA)


def quantiser_step(windows: NDArray, valid: NDArray) -> float:
    """The JPEG step of the low frequencies, in the windows' units; 0 if there is none.

    The (n, channels, h, w) windows must all start a multiple of 8 pixels apart.
    """
    level = _grey_level(windows, valid)
    # The windows span at most 1, so an image with finer levels does not have 8 bits.
    if windows.shape[1] not in (1, 3) or min(windows.shape[2:]) < 24 or level < 1 / 300:
        return 0.0
    luma = jpeg_luma(windows) if windows.shape[1] == 3 else windows[:, 0]
    luma = luma / level
    step = _lattice_step(luma)
    if not step:  # The image may have been cropped or turned since.
        top, left = _block_phase(luma), _block_phase(luma.swapaxes(1, 2))
        step = _lattice_step(luma[:, top:, left:])
    return step * level


def _grey_level(windows: NDArray, valid: NDArray) -> float:
    """The smallest gap between two values. Pixels that were filled in may have any value."""
    gaps = np.diff(np.sort(windows.swapaxes(0, 1)[:, :, ::16][:, valid[:, ::16]], axis=None))
    return float(gaps[gaps > 1e-5].min(initial=1))


def _block_phase(luma: NDArray) -> int:
    """The row, modulo 8, that most often starts with a jump."""
    jumps = (
        np.abs(np.diff(np.ascontiguousarray(luma[:, :, ::4]), 3, axis=1)).clip(max=8).mean((0, 2))
    )
    return (int(jumps[: jumps.size // 8 * 8].reshape(-1, 8).mean(0).argmax()) + 2) % 8


def _product(left: NDArray, right: NDArray) -> NDArray:
    """By torch: NumPy's BLAS threads would go on spinning on the cores that the solver needs."""
    with torch.autocast("cpu", enabled=False):
        return (torch.from_numpy(left).float() @ torch.from_numpy(right).float()).numpy()


def _lattice_step(luma: NDArray) -> float:
    coefficients = np.abs(_product(_BASIS, blocks(luma, 8).reshape(-1, 64).T))
    bins = np.rint(coefficients * _BINS_PER_LEVEL).astype(np.intp)
    counts = np.stack([np.bincount(row, minlength=len(_VALUES))[: len(_VALUES)] for row in bins])
    # Each value counts by its square root, so that a repeated pattern is not taken for a lattice.
    votes = np.sqrt(counts, dtype=np.float32)
    score = _product(votes, _AGREEMENT) / (_product(votes, _NON_ZERO) + 8)
    found = score.max(1) > 0.35
    return float(_STEPS[score.argmax(1)][found].mean()) if found.sum() >= 3 else 0.0
