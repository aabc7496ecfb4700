"""Luminance and chrominance, for any number of channels."""

import math

import torch
from torch import Tensor

from ppd_torch.functions import mix


def opponent_basis(channels: int, like: Tensor) -> Tensor:
    """The orthonormal cosine transform across channels: their sum first, then differences."""
    index = torch.arange(channels, dtype=like.dtype, device=like.device)
    cosines = torch.cos(math.pi / channels * torch.outer(index, index + 0.5))
    return cosines / cosines.norm(dim=1, keepdim=True)


class Colours:
    """The change of variables x = diag(gains) Q picture, under which the priors are stated.

    Args:
        chroma: (B,), the gain of every channel but luminance, which makes the prior that much
            harder on changes of colour. None keeps the channels as they are.
        like: A (B, C, H, W) picture.
    """

    def __init__(self, chroma: Tensor | None, like: Tensor) -> None:
        channels = like.shape[1]
        self.basis: Tensor | None = None
        self.gains = like.new_ones(1, 1, 1, 1)
        if chroma is not None and channels > 1:
            self.basis = opponent_basis(channels, like)
            is_luminance = torch.arange(channels, device=like.device) == 0
            self.gains = torch.where(is_luminance, 1, chroma[:, None])[..., None, None]

    def rotate(self, picture: Tensor) -> Tensor:
        return picture if self.basis is None else mix(self.basis, picture)

    def scale(self, rotated: Tensor) -> Tensor:
        return rotated if self.basis is None else rotated * self.gains

    def undo(self, x: Tensor) -> Tensor:
        return x if self.basis is None else mix(self.basis.T / self.gains[:, None, :, 0, 0], x)
