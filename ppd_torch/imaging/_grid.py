"""The grid that the unknown scene lies on, and first guesses for what was not observed."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, avg_pool2d, avg_pool3d, interpolate

from ppd_torch.core.fourier import fast_length
from ppd_torch.core.items import last_axes, safe_divide
from ppd_torch.operators import pad

_RESAMPLING = {1: (avg_pool1d, "linear"), 2: (avg_pool2d, "bilinear"), 3: (avg_pool3d, "trilinear")}


@dataclass(frozen=True)
class Grid:
    """The spatial axes of the scene, which are the trailing axes of a (B, C, ...) tensor.

    A blur gathers light from beyond the frame, so the scene is usually larger than the result.

    Attributes:
        shape: The size of the whole scene.
        size: The size of the part that is returned.
        origin: Where that part starts.
        is_periodic: Whether opposite faces of the scene are neighbours.
    """

    shape: tuple[int, ...]
    size: tuple[int, ...]
    origin: tuple[int, ...]
    is_periodic: bool

    @classmethod
    def without_margin(cls, size: Sequence[int], is_periodic: bool) -> "Grid":
        """A scene that is exactly as large as the result."""
        return cls(tuple(size), tuple(size), (0,) * len(size), is_periodic)

    @classmethod
    def with_margin(cls, size: Sequence[int], kernel_size: Sequence[int]) -> "Grid":
        """A scene that holds every sample that the kernel can see, and no more."""
        shape = tuple(side + taps - 1 for side, taps in zip(size, kernel_size, strict=True))
        return cls(shape, tuple(size), tuple((taps - 1) // 2 for taps in kernel_size), False)

    @classmethod
    def for_fft(cls, size: Sequence[int], kernel_size: Sequence[int]) -> "Grid":
        """A periodic scene on which circular convolution never carries one edge to another."""
        # The slack is seen by no observation, so the prior does not tie opposite edges together.
        slack = min(max(3 * max(kernel_size) // 4, 4), 20)
        least = (side + taps - 1 + slack for side, taps in zip(size, kernel_size, strict=True))
        return cls(tuple(map(_fft_length, least)), tuple(size), (0,) * len(size), True)

    @property
    def ndim(self) -> int:
        """The number of spatial axes."""
        return len(self.shape)

    def crop(self, scene: Tensor) -> Tensor:
        """The part of the scene that is returned."""
        spans = zip(self.origin, self.size, strict=True)
        return scene[last_axes(slice(start, start + side) for start, side in spans)]

    def extend(self, image: Tensor) -> Tensor:
        """Guess the whole scene from the part that is returned."""
        if self.shape == self.size:
            return image
        if self.is_periodic:
            extended = _bridged(image, self.shape)
            dims = tuple(range(-self.ndim, 0))
            return extended.roll(self.origin, dims) if any(self.origin) else extended
        for dim in range(-self.ndim, 0):
            after = self.shape[dim] - self.size[dim] - self.origin[dim]
            image = pad(image, dim, self.origin[dim], after, "replicate")
        return image


def _fft_length(least: int) -> int:
    """The first length from `least` on that is rich in twos and has only small other factors."""
    return fast_length(least, (2, 3, 5, 7, 11), step=16 if least > 128 else 8)


def _bridged(image: Tensor, shape: Sequence[int]) -> Tensor:
    """Put the image at the start of a larger grid, and fade each face into the opposite one."""
    size = image.shape[-len(shape) :]
    extended = image.new_empty(*image.shape[: -len(shape)], *shape)
    filled = [slice(side) for side in size]
    extended[last_axes(filled)] = image
    for dim in range(-1, -len(shape) - 1, -1):
        filled[dim] = slice(None)
        lines = extended[last_axes(filled)].transpose(dim, -1)
        length = shape[dim] - size[dim]
        place = (torch.arange(length, dtype=image.dtype, device=image.device) + 0.5) / (length or 1)
        last, first = lines[..., size[dim] - 1 : size[dim]].clone(), lines[..., :1].clone()
        lines[..., size[dim] :] = torch.lerp(last, first, (2 * place - 0.5).clamp(0, 1))
    return extended


def fill_holes(image: Tensor, mask: Tensor | None) -> Tensor:
    """Replace what is False in a (B, 1, ...) mask by means over ever wider surroundings."""
    if mask is None:
        return image
    seen, size = torch.where(mask, image, 0), image.shape[2:]
    if max(size) == 1:
        return seen
    pool, mode = _RESAMPLING[len(size)]
    window = [min(side, 2) for side in size]
    share = pool(mask.to(image.dtype), window, ceil_mode=True)
    coarse = fill_holes(safe_divide(pool(seen, window, ceil_mode=True), share), share > 0)
    return torch.where(mask, image, interpolate(coarse, size, mode=mode))
