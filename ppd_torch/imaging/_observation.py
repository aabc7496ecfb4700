"""How a scene became the pixels that were recorded."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ppd_torch.core.checks import check_choice
from ppd_torch.core.choices import BOUNDARIES
from ppd_torch.core.items import last_axes
from ppd_torch.functions import corner_of
from ppd_torch.imaging._grid import Grid, fill_holes
from ppd_torch.imaging._terms import Continued, Term
from ppd_torch.operators import Blur, Identity, LinearOperator
from ppd_torch.solvers import fused_apply

Box = tuple[slice, ...]  # A part of an image, with a start and a stop along each spatial axis.


class Pixels(NamedTuple):
    """A batch of recorded images, or of equally large tiles.

    Attributes:
        values: (B, C, ...), in floating point.
        mask: (B or 1, 1, ...), False where a pixel says nothing about the scene.
        clipped: (B, C, ...), True where the sensor saturated, so that the light may have been
            any amount brighter.
        region: The indices of the tile along each spatial axis of the whole image, or None for
            all of it. They pass the ends only where a circular image wraps around. Tiles whose
            place does not matter may share a batch, which then has the region of the first.
        trust: (B, 1, ...), the weight of each pixel in a Gaussian data term, if they differ.
    """

    values: Tensor
    mask: Tensor | None = None
    clipped: Tensor | None = None
    region: tuple[range, ...] | None = None
    trust: Tensor | None = None

    @property
    def weights(self) -> Tensor | None:
        """The mask and the trust as one factor, or None if all pixels count alike."""
        if self.trust is None or self.mask is None:
            return self.mask if self.trust is None else self.trust
        return self.trust * self.mask


@dataclass(frozen=True)
class Observation:
    """Recorded pixels, and the linear operator that made them from a scene on a grid.

    Attributes:
        operator: Its output may be larger than the pixels, which then fill its first corner.
        treats_channels_alike: Whether the operator commutes with any mixing of the channels.
        constraints: What is known about the scene beyond the frame.
        guess: A first guess of the part of the scene that is returned. The default, for an
            operator that keeps the size, is the pixels themselves.
    """

    pixels: Pixels
    operator: LinearOperator
    grid: Grid
    treats_channels_alike: bool = True
    constraints: tuple[Term, ...] = ()
    guess: Tensor | None = None

    def predicted(self, scene: Tensor) -> Tensor:
        """What a scene on the grid would give in the place of the pixels."""
        return corner_of(fused_apply(self.operator, scene), self.pixels.values.shape[2:])

    @property
    def filled(self) -> Tensor:
        """The pixels, with those that the mask hides interpolated from their surroundings."""
        return self.pixels.values if self.pixels.mask is None else self._interpolated

    @cached_property  # Kept apart, because torch.compile cannot enter a cached property.
    def _interpolated(self) -> Tensor:
        return fill_holes(self.pixels.values, self.pixels.mask)


class Degradation:
    """What blurred an image. It states any tile of that image as an `Observation`.

    A new kind of forward model is a subclass that overrides `observe`.

    Attributes:
        kernel: (B, C or 1, ...), the blur as the recorded pixels show it, or a typical one if it
            varies. The noise and the weight are estimated with it, and tiles overlap by its size.
        scale: How many times larger than the image the result is, along each axis.
        steady_length: The distance in pixels over which the blur changes little.
    """

    kernel: Tensor
    scale: int = 1
    steady_length: float = math.inf

    def observe(self, pixels: Pixels, boundary: str, split: bool) -> Observation:
        """State the pixels for one of the two forms of `state_problem`."""
        raise NotImplementedError

    def kernel_within(self, box: Box) -> Tensor:
        """The sharpest (C or 1, ...) kernel that acts in a box. No detail there can be sharper."""
        return self.kernel[0]

    def steadiest_box(self, size: Sequence[int]) -> Box:
        """A part of an image of this size that one kernel describes about as well as any can."""
        return tuple(slice(0, side) for side in size)

    def unrestored(self, image: Tensor) -> Tensor:
        """The image on the grid of the result, with nothing undone."""
        return image

    def recorded(self, predicted: Tensor) -> Tensor:
        """The samples of an observation's pixels that the image holds."""
        return predicted[last_axes([slice(None, None, self.scale)] * (predicted.ndim - 2))]

    @property
    def is_blur(self) -> bool:
        """Whether the pixels show a blur. If not, nothing amplifies what is wrong with them."""
        return not is_identity(self.kernel[0])

    @property
    def psf(self) -> Tensor:
        """The kernel that the user is told of, which lies on the grid of the result."""
        return self.kernel

    @property
    def is_same_everywhere(self) -> bool:
        """Whether `observe` does without the region of its pixels."""
        return False

    @property
    def batch_key(self) -> object:
        """Images can share a solve only if their degradations have equal keys."""
        return id(self)

    def joined(self, others: Sequence["Degradation"]) -> "Degradation":
        """The degradation of a batch: this image, then those of `others` with the same key."""
        return self


class UniformBlur(Degradation):
    """Convolution with one kernel over the whole image.

    Args:
        kernel: Used as given, in any shape that `Blur` takes.
    """

    def __init__(self, kernel: Tensor) -> None:
        self.kernel = kernel

    def observe(self, pixels: Pixels, boundary: str, split: bool) -> Observation:
        check_choice(boundary, BOUNDARIES, "boundary")
        size = pixels.values.shape[2:]
        ndim, kernel = len(size), self.kernel.to(pixels.values, non_blocking=self.kernel.is_cpu)
        reach = kernel.shape[-ndim:]
        constraints: tuple[Term, ...] = ()
        if split and boundary != "circular":
            grid, rule = Grid.for_fft(size, reach), "circular"
            if boundary != "unknown":
                constraints = (Term(Identity(), Continued(boundary, size, reach)),)
        elif boundary == "unknown":
            grid, rule = Grid.with_margin(size, reach), "valid"
        else:
            grid, rule = Grid.without_margin(size, boundary == "circular"), boundary
        alike = kernel.ndim == ndim or kernel.shape[-ndim - 1] == 1
        return Observation(pixels, Blur(kernel, rule, ndim), grid, alike, constraints)

    @property
    def is_same_everywhere(self) -> bool:
        return True

    @property
    def batch_key(self) -> object:
        return type(self), self.kernel.shape

    def joined(self, others: Sequence[Degradation]) -> Degradation:
        return UniformBlur(torch.cat([self.kernel, *(other.kernel for other in others)]))


def is_identity(kernel: Tensor) -> bool:
    """Whether the (C, ...) kernels of one image leave it as it is."""
    centre = kernel[last_axes(slice(side // 2, side // 2 + 1) for side in kernel.shape[1:])]
    return bool(centre.all()) and int(kernel.count_nonzero()) == centre.numel()
