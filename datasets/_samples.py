"""Convert samples between types. An integer type has white at its largest value, a float at 1."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike


def white(dtype: DTypeLike) -> float:
    """Return the sample value that stands for white."""
    dtype = np.dtype(dtype)
    return int(np.iinfo(dtype.name).max) if dtype.kind in "iu" else 1


def rescale(samples: np.ndarray, dtype: DTypeLike, source_white: float | None = None) -> np.ndarray:
    """Convert samples so that white stays white. Integers round and saturate."""
    dtype = np.dtype(dtype)
    source_white = source_white or white(samples.dtype)
    if dtype == samples.dtype and source_white == white(dtype):
        return samples
    if dtype.kind == "f":
        result = samples.astype(np.promote_types(dtype, np.float32))
        result /= source_white
        return result.astype(dtype, copy=False)
    lowest, highest = np.iinfo(dtype.name).min, np.nextafter(float(white(dtype)), 0)
    result = np.empty(samples.shape, dtype)
    flags: Any = ["external_loop", "buffered", "zerosize_ok"]  # Chunks keep the float64 copy small.
    modes: Any = [["readonly"], ["writeonly"]]
    with np.nditer([samples, result], flags, modes, buffersize=2**16) as chunks:
        for source, target in chunks:
            levels = source.astype(np.float64) * (white(dtype) / source_white)
            target[...] = np.rint(levels.clip(lowest, highest))
    return result


def widen(samples: np.ndarray, maximum: int) -> np.ndarray:
    """Stretch samples of an odd depth, 0 to `maximum`, over the next whole unsigned type."""
    return rescale(samples, np.min_scalar_type(maximum), maximum)


def times_alpha(pixels: np.ndarray, alpha: np.ndarray, power: int) -> np.ndarray:
    """Multiply (H, W) alpha into (H, W, C) pixels with power 1, or divide it out with power -1."""
    exact = np.promote_types(pixels.dtype, np.float32)
    opacity = rescale(alpha, exact)[..., None]
    return rescale(
        rescale(pixels, exact) * np.where(opacity > 0, opacity, 1) ** power, pixels.dtype
    )


def narrow(samples: np.ndarray, bits: int) -> np.ndarray:
    """Undo `widen`: shrink 16-bit samples to the range of `bits` bits."""
    return rescale(samples, np.uint16, 65535 * 65535 / (2**bits - 1))
