"""Orthogonal wavelet filters, and periodic filtering along one axis or several."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from torch import Tensor

from ppd_torch.operators._padding import pad

Taps = tuple[float, ...]
FAMILIES = "haar, db1 to db38, sym2 to sym20, coif1 to coif17"


def wavelet_filters(name: str) -> tuple[Taps, Taps]:
    """The low-pass and high-pass taps, in the order of PyWavelets' `rec_lo` and `rec_hi`."""
    if name == "haar":  # Layers build this one as they run, and torch.compile cannot trace pywt.
        return (0.5**0.5, 0.5**0.5), (0.5**0.5, -(0.5**0.5))
    return _tabulated_filters(name)


@functools.cache
def _tabulated_filters(name: str) -> tuple[Taps, Taps]:
    import pywt

    if not isinstance(name, str) or name.lower() not in pywt.wavelist(kind="discrete"):
        raise ValueError(f"unknown wavelet {name!r}; choose one of: {FAMILIES}")
    wavelet = pywt.Wavelet(name)
    low = np.array(wavelet.rec_lo)
    # The discrete Meyer wavelet is listed as orthogonal, but misses it by 2e-3.
    if not wavelet.orthogonal or np.abs(_defect(low)).max() > 1e-8:
        raise ValueError(f"the wavelet {name!r} is not orthogonal; choose one of: {FAMILIES}")
    low = _polish(low)
    high = low[::-1] * (-1.0) ** np.arange(len(low))
    return tuple(low.tolist()), tuple(high.tolist())


def _defect(low: np.ndarray) -> np.ndarray:
    """How far the filter is from being orthonormal to its even shifts."""
    products = np.correlate(low, low, "full")[len(low) - 1 :: 2]
    return products - np.eye(len(products))[0]


def _polish(low: np.ndarray) -> np.ndarray:
    """Take one Newton step towards orthogonality, since the symlets have only 11 digits."""
    if np.abs(_defect(low)).max() < 1e-15:
        return low
    size = len(low)
    jacobian = [(np.eye(size, k=s) + np.eye(size, k=-s)) @ low for s in range(0, size, 2)]
    return low - np.linalg.lstsq(np.array(jacobian), _defect(low), rcond=1e-6)[0]


def shifted(x: Tensor, dim: int, offsets: Sequence[int]) -> list[Tensor]:
    """x[(i + offset) mod n] along `dim` for each offset, as views of one padded copy."""
    before, after = max(0, -min(offsets)), max(0, max(offsets))
    if before == after == 0:
        return [x] * len(offsets)
    padded = pad(x, dim, before, after, "circular")
    return [padded.narrow(dim, before + offset, x.shape[dim]) for offset in offsets]


def combine(taps: Sequence[float], terms: Sequence[Tensor]) -> Tensor:
    """Σ taps[k] terms[k]."""
    result = taps[0] * terms[0]
    for tap, term in zip(taps[1:], terms[1:], strict=True):
        result.add_(term, alpha=tap)
    return result


def split_axes(
    x: Tensor, ndim: int, split: Callable[[Tensor, int], tuple[Tensor, Tensor]]
) -> list[Tensor]:
    """Split x into a low and a high band along each of its last `ndim` axes in turn.

    Band n is high along the k-th of those axes if bit k of n is set. For an image, that is the
    order coarse, horizontal, vertical, diagonal.
    """
    bands = [x]
    for dim in range(-ndim, 0):
        pairs = [split(band, dim) for band in bands]
        bands = [low for low, _ in pairs] + [high for _, high in pairs]
    return bands


def merge_axes(bands: Sequence[Tensor], merge: Callable[[Tensor, Tensor, int], Tensor]) -> Tensor:
    """Undo `split_axes`, with a function that merges a low and a high band along one axis."""
    dim = -1
    while len(bands) > 1:
        half = len(bands) // 2
        bands = [merge(bands[n], bands[half + n], dim) for n in range(half)]
        dim -= 1
    return bands[0]
