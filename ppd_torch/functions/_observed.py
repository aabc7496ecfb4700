"""The data term of a picture that covers only the top left corner of its grid."""

import torch
from torch import Tensor

from ppd_torch.core.items import Scalar, item_sum
from ppd_torch.functions._base import Function


class Observed(Function):
    """‖r(z)‖² / 2, where the misfit r is z - target on what was seen, and zero elsewhere.

    Args:
        target: (B, C, H, W), the top left corner of z.
        mask: (B, 1, H, W), False where a pixel is missing.
        clipped: (B, C, H, W), True where the sensor saturated, so that z may be higher for free.
        basis: The orthonormal (C, C) matrix that took the sensor's channels to those of z.
    """

    target: Tensor
    mask: Tensor | None
    clipped: Tensor | None
    basis: Tensor | None

    def __init__(
        self,
        target: Tensor,
        mask: Tensor | None = None,
        clipped: Tensor | None = None,
        basis: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.register_buffer("target", target)
        self.register_buffer("mask", mask)
        self.register_buffer("clipped", clipped)
        self.register_buffer("basis", basis)

    def value(self, x: Tensor) -> Tensor:
        return item_sum(self._misfit(x) ** 2) / 2

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return v - step / (1 + step) * self._misfit(v)

    def conjugate_prox(self, v: Tensor, step: Scalar) -> Tensor:
        return self._misfit(v / step) * (step / (1 + step))

    def _misfit(self, z: Tensor) -> Tensor:
        height, width = self.target.shape[-2:]
        misfit = z[..., :height, :width] - self.target
        if self.clipped is not None:
            sensed = misfit if self.basis is None else mix(self.basis.T, misfit)
            excess = sensed.clamp(min=0) * self.clipped
            misfit = misfit - (excess if self.basis is None else mix(self.basis, excess))
        if self.mask is not None:
            misfit = misfit * self.mask
        return grown(misfit, z)


def mix(matrix: Tensor, picture: Tensor) -> Tensor:
    """Apply a (C, C) or (B, C, C) matrix to every pixel of (B, C, H, W)."""
    if matrix.shape[-1] == 1:
        return picture * matrix[..., None]
    return (matrix.expand(len(picture), -1, -1) @ picture.flatten(2)).view(picture.shape)


def grown(corner: Tensor, like: Tensor) -> Tensor:
    """`corner` at the top left of zeros as large as `like`."""
    right, bottom = (like.shape[dim] - corner.shape[dim] for dim in (-1, -2))
    return torch.nn.functional.pad(corner, (0, right, 0, bottom))
