"""The sRGB curve, continued as an odd function so that no value is clipped."""

from typing import NamedTuple

import torch
from torch import Tensor

from ppd_torch.core.items import Scalar

_KNEE = 0.04045
_TOE_SLOPE = 12.92


def to_linear(encoded: Tensor) -> Tensor:
    """Light, from values between black at 0 and white at 1."""
    size = encoded.abs()
    curve = ((size + 0.055) / 1.055) ** 2.4
    return torch.where(size <= _KNEE, size / _TOE_SLOPE, curve).copysign(encoded)


def to_encoded(linear: Tensor) -> Tensor:
    """The inverse of `to_linear`."""
    size = linear.abs()
    curve = 1.055 * size ** (1 / 2.4) - 0.055
    return torch.where(size <= _KNEE / _TOE_SLOPE, size * _TOE_SLOPE, curve).copysign(linear)


class ToneCurve(NamedTuple):
    """The sRGB curve for an image with these values for black and for white.

    Light is returned in the image's own units, so white stays as far from zero as it was from
    black.
    """

    black: Scalar = 0.0
    white: Scalar = 1.0

    @property
    def is_curved(self) -> bool:
        return True

    def decode(self, encoded: Tensor) -> Tensor:
        span = self.white - self.black
        return to_linear((encoded - self.black) / span) * span

    def encode(self, light: Tensor) -> Tensor:
        span = self.white - self.black
        return to_encoded(light / span) * span + self.black

    def slope(self, encoded: Tensor) -> Tensor:
        """The factor by which `decode` scales a small error in each value."""
        size = ((encoded - self.black) / (self.white - self.black)).abs()
        return (2.4 / 1.055 * ((size + 0.055) / 1.055) ** 1.4).clamp(min=1 / _TOE_SLOPE)

    def typical_slope(self, encoded: Tensor) -> float:
        """The geometric mean of the slopes, in which the shadows count."""
        return float(self.slope(encoded).log().mean().exp())


class NoCurve(ToneCurve):
    """Stands for the curve of values that are restored as they are."""

    @property
    def is_curved(self) -> bool:
        return False

    def decode(self, encoded: Tensor) -> Tensor:
        return encoded

    def encode(self, light: Tensor) -> Tensor:
        return light

    def typical_slope(self, encoded: Tensor) -> float:
        return 1.0
