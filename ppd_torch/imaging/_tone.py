"""The sRGB curve, continued as an odd function so that no value is clipped."""

import torch
from torch import Tensor

_KNEE = 0.04045
_TOE_SLOPE = 12.92


def to_linear(encoded: Tensor) -> Tensor:
    size = encoded.abs()
    curve = ((size + 0.055) / 1.055) ** 2.4
    return torch.where(size <= _KNEE, size / _TOE_SLOPE, curve).copysign(encoded)


def to_encoded(linear: Tensor) -> Tensor:
    size = linear.abs()
    curve = 1.055 * size ** (1 / 2.4) - 0.055
    return torch.where(size <= _KNEE / _TOE_SLOPE, size * _TOE_SLOPE, curve).copysign(linear)


def noise_gain(encoded: Tensor) -> float:
    """How `to_linear` scales small errors: a geometric mean, as shadows count."""
    slope = 2.4 / 1.055 * ((encoded.abs() + 0.055) / 1.055) ** 1.4
    return float(slope.clamp(min=1 / _TOE_SLOPE).log().mean().exp())
