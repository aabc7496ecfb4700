"""The level and the noise of small square blocks of an image."""

import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ppd_torch.core.pixels import as_bits, as_floats, mask_in, masked

SIDE = 8
# Of the 64 patterns of a block, these many are the ones that the blur passes least, and next least.
WEAKEST, WEAK = 24, 16
_MOST_BLOCKS = 4096
_VALUES_PER_STRIP = 2**22


class Blocks(NamedTuple):
    """A sample of blocks.

    Attributes:
        level: The mean of each block.
        variance: Its power in the weakest patterns, which is almost all noise.
        coarse_variance: Its power in the next weakest, less what the scene may have put there.
        coarsest_variance: Its power at the low frequencies that any blur passes, scene included.
    """

    level: np.ndarray
    variance: np.ndarray
    coarse_variance: np.ndarray
    coarsest_variance: np.ndarray


def block_means(planes: Tensor, mask: Tensor | None) -> np.ndarray:
    """The means of the whole blocks of (Z, H, W) pixels; NaN where the mask hides a part."""
    if min(planes.shape[1:]) < SIDE:
        return np.empty((len(planes), 0, 0))
    rows, strips = SIDE * max(_VALUES_PER_STRIP // (SIDE * planes[:, 0].numel()), 1), []
    for top in range(0, planes.shape[1] - SIDE + 1, rows):
        part = np.s_[:, top : top + rows]
        strip = masked(as_floats(planes[part]), mask_in(mask, part), torch.nan)
        strips.append(avg_pool2d(strip, SIDE))
    return torch.cat(strips, 1).cpu().double().numpy()


def sample_blocks(planes: Tensor, means: np.ndarray, kernel: Tensor) -> Blocks:
    """Measure blocks of all levels, and keep those in which the noise can be told from the scene.

    Args:
        planes: (Z, H, W) pixels, with their `block_means`.
        kernel: The blur, as (d, h, w).
    """
    chosen = _spread_over_levels(means)
    if not len(chosen):
        return Blocks(*np.empty((4, 0)))
    grid = planes.unfold(1, SIDE, SIDE).unfold(2, SIDE, SIDE)
    picked = as_bits(grid)[np.unravel_index(chosen, means.shape)].view(grid.dtype)
    values = as_floats(picked).flatten(1).cpu().double().numpy()

    gains, patterns = _patterns(_autocorrelation(kernel).tobytes())
    # The products are torch's, since NumPy's BLAS threads would spin on the solver's cores.
    centred = torch.from_numpy(values - values.mean(1, keepdims=True))
    powers = (centred @ torch.from_numpy(patterns)).square().numpy()
    bands = np.s_[:WEAKEST], np.s_[WEAKEST : WEAKEST + WEAK], np.s_[WEAKEST + WEAK : -8]
    weakest, weak, strong = (powers[:, band].mean(1) for band in bands)
    passed = [gains[band].mean() for band in bands]
    # Even a point source, whose spectrum is flat, puts only this much into the weaker patterns.
    share = np.clip(passed[0] / passed[1], 0.05, 0.5)
    leak = (weak - weakest) * share / (1 - share)
    coarse = weak - (strong - weak).clip(0) * passed[1] / passed[2]
    # Pixels share in the weakest patterns unequally, and so in the level that sets their noise.
    level = (values * (patterns[:, bands[0]] ** 2).mean(1)).sum(1)
    is_saturated = (values == values.max()).sum(1) > 2
    keep = (
        (leak < 0.15 * weakest + 0.5 * np.median(weakest))
        & (np.ptp(values, axis=1) > 0)
        & ~is_saturated
    )
    return Blocks(level[keep], weakest[keep], coarse[keep], powers[keep, -8:-3].mean(1))


def _spread_over_levels(means: np.ndarray) -> np.ndarray:
    """The flat indices of an even sample of the blocks, and of the rare bright ones."""
    usable = np.flatnonzero(np.isfinite(means))
    if len(usable) <= _MOST_BLOCKS:
        return usable
    bright = np.argpartition(means.ravel()[usable], -_MOST_BLOCKS // 8)[-_MOST_BLOCKS // 8 :]
    even = np.random.default_rng(0).choice(len(usable), _MOST_BLOCKS, replace=False)
    return usable[np.union1d(even, bright)]


def _autocorrelation(kernel: Tensor) -> np.ndarray:
    """That of a blurred white scene within one plane, for lags up to the side of a block."""
    size = [side + 2 * SIDE for side in kernel.shape[-2:]]
    power = torch.fft.rfft2(kernel.double(), s=size).abs().square().sum(0)
    lags = torch.fft.irfft2(power, s=size).roll((SIDE - 1, SIDE - 1), (0, 1))
    return lags[: 2 * SIDE - 1, : 2 * SIDE - 1].contiguous().numpy()


@functools.lru_cache(maxsize=8)
def _patterns(autocorrelation: bytes) -> tuple[np.ndarray, np.ndarray]:
    """The principal components of a blurred block, weakest first, and the power of each."""
    lags = np.frombuffer(autocorrelation).reshape(2 * SIDE - 1, 2 * SIDE - 1)
    rows, columns = np.divmod(np.arange(SIDE**2), SIDE)
    down, along = rows[:, None] - rows, columns[:, None] - columns
    covariance = lags[down + SIDE - 1, along + SIDE - 1] / lags.max()
    # Scenes are mostly smooth. Saying so orders the patterns where the blur does not, and keeps
    # flat areas and ramps out of the weak ones.
    covariance += 0.05 * np.exp(-(down**2 + along**2) / 4) + 100 * np.exp(
        -(down**2 + along**2) / 200
    )
    gains, patterns = (x.numpy() for x in torch.linalg.eigh(torch.from_numpy(covariance)))
    return gains.clip(1e-9), patterns
