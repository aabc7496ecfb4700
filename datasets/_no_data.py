"""Samples that a reserved number marks as unmeasured, as in GeoTIFF and FITS."""

import numpy as np

# The number is stored as text, often with fewer digits than the samples have.
_ROUNDING = 1e-6
_HUGE = 1e30


def is_no_data(samples: np.ndarray, value: float) -> np.ndarray:
    """Return where the samples hold the number `value`."""
    if samples.dtype.kind != "f" or np.isnan(value):
        return samples == value
    if abs(value) >= _HUGE:
        # This stands for the extreme of a float type, however it was rounded, even to infinity.
        extreme = 0.9 * min(abs(value), float(np.finfo(samples.dtype).max))
        return samples >= extreme if value > 0 else samples <= -extreme
    low, high = np.array([-1, 1]) * _ROUNDING * abs(value) + value
    return (samples >= low) & (samples <= high)


def move_off_no_data(samples: np.ndarray, value: float, missing: np.ndarray | None) -> None:
    """Change measured samples that happen to equal `value` by the least step, in place."""
    hit = is_no_data(samples, value)
    if missing is not None:
        hit &= ~missing
    if not hit.any() or not abs(value) < _HUGE:
        return
    if samples.dtype.kind == "f":
        precision = np.finfo(samples.dtype)
        step = max(4 * _ROUNDING, float(precision.eps)) * abs(value) or float(precision.tiny)
        samples[hit] = value + step
    else:
        samples[hit] = int(value) + (-1 if value == np.iinfo(samples.dtype.name).max else 1)
