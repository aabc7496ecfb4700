"""Luminance and chrominance, for any number of channels."""

import math

import torch
from torch import Tensor

from ppd_torch.functions import Function, mix
from ppd_torch.imaging._terms import InSensorChannels
from ppd_torch.operators import Blur, LinearOperator


def opponent_basis(channels: int, like: Tensor) -> Tensor:
    """The orthonormal cosine transform across channels: their sum first, then differences."""
    index = torch.arange(channels, dtype=like.dtype, device=like.device)
    cosines = torch.cos(math.pi / channels * torch.outer(index, index + 0.5))
    return cosines / cosines.norm(dim=1, keepdim=True)


class Colours:
    """The change of variables x = diag(gains) Q image, under which the priors are stated.

    Q is `opponent_basis`. An operator that treats all channels alike commutes with it, so the
    data can be rotated once instead of the iterate at every update.

    Args:
        chroma: (B,), the gain of every channel but luminance, which makes the prior that much
            harder on changes of colour. None keeps the channels as they are.
        like: A (B, C, ...) image.
    """

    def __init__(self, chroma: Tensor | None, like: Tensor) -> None:
        channels = like.shape[1]
        self.basis: Tensor | None = None
        self.gains = like.new_ones([1] * like.ndim)
        if chroma is not None and channels > 1:
            self.basis = opponent_basis(channels, like)
            is_luminance = torch.arange(channels, device=like.device) == 0
            gains = torch.where(is_luminance, 1, chroma[:, None])
            self.gains = gains.reshape(*gains.shape, *[1] * (like.ndim - 2))

    def rotate(self, image: Tensor) -> Tensor:
        """Q image."""
        return image if self.basis is None else mix(self.basis, image)

    def unrotate(self, rotated: Tensor) -> Tensor:
        """The image, from Q image."""
        return rotated if self.basis is None else mix(self.basis.T, rotated)

    def scale(self, rotated: Tensor) -> Tensor:
        """x, from Q image."""
        return rotated if self.basis is None else rotated * self.gains

    def undo(self, x: Tensor) -> Tensor:
        """The image, from x."""
        return x if self.basis is None else mix(self.basis.T / self.gains.flatten(1)[:, None], x)

    def unscaled(self, operator: LinearOperator) -> LinearOperator:
        """The operator that takes x to what `operator` makes of Q image."""
        if self.basis is None:
            return operator
        if type(operator) is Blur:  # Dividing the taps keeps it a blur, which the back ends know.
            return Blur(operator.kernel / self.gains, operator.boundary, operator.trailing_axes)
        return operator @ Blur(1 / self.gains)

    def in_sensor_channels(self, function: Function) -> Function:
        """A function of an image, as a function of Q image."""
        return function if self.basis is None else InSensorChannels(function, self.basis)
