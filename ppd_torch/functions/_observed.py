"""The data term of an image that covers only the first corner of its grid."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ppd_torch.core.items import Scalar, item_sum, last_axes
from ppd_torch.functions._base import Function


class Observed(Function):
    """Σ mask r(z)² / 2, where the misfit r is z - target on what was seen, and zero elsewhere.

    Args:
        target: (B, C, ...), the corner of z at which all indices start.
        mask: (B, 1, ...), False where a pixel is missing, or the weight of each pixel.
        clipped: (B, C, ...), True where the sensor saturated, so that z may be higher for free.
        basis: The orthonormal (C, C) matrix that took the sensor's channels to those of z.
    """

    target: Tensor
    mask: Tensor | None
    clipped: Tensor | None
    basis: Tensor | None
    is_finite_everywhere = True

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
        return item_sum(self._misfit(x, self.mask) * self._misfit(x, None)) / 2

    def gradient(self, x: Tensor) -> Tensor:
        return self._misfit(x, self.mask)

    def prox(self, v: Tensor, step: Scalar) -> Tensor:
        return v - step / (1 + step) * self._misfit(v, self.mask_in_prox(step))

    def conjugate_prox(self, v: Tensor, step: Scalar) -> Tensor:
        return self._misfit(v / step, self.mask_in_prox(1 / step)) * (step / (1 + step))

    def mask_in_prox(self, step: Scalar) -> Tensor | None:
        """How far the prox moves each pixel, relative to a pixel of weight 1."""
        if self.mask is None or self.mask.dtype == torch.bool:
            return self.mask
        return self.mask * (1 + step) / (1 + step * self.mask)

    def _misfit(self, z: Tensor, factor: Tensor | None) -> Tensor:
        misfit = corner_of(z, self.target.shape[2:]) - self.target
        if self.clipped is not None:
            sensed = misfit if self.basis is None else mix(self.basis.T, misfit)
            excess = sensed.clamp(min=0) * self.clipped
            misfit = misfit - (excess if self.basis is None else mix(self.basis, excess))
        return grown(misfit if factor is None else misfit * factor, z)


def mix(matrix: Tensor, image: Tensor) -> Tensor:
    """Apply a (C, C) or (B, C, C) matrix to every pixel of (B, C, ...)."""
    if matrix.shape[-1] == 1:
        return image * matrix[..., None]
    return (matrix.expand(image.shape[0], -1, -1) @ image.flatten(2)).view(image.shape)


def corner_of(x: Tensor, size: Sequence[int]) -> Tensor:
    """The first `size` samples along the trailing axes."""
    return x[last_axes(map(slice, size))]


def grown(corner: Tensor, like: Tensor) -> Tensor:
    """Pad the far end of each spatial axis with zeros, up to the size of `like`."""
    missing = [like.shape[dim] - corner.shape[dim] for dim in range(-1, 1 - like.ndim, -1)]
    return torch.nn.functional.pad(corner, [side for count in missing for side in (0, count)])
