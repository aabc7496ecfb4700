"""How a scene became the pixels that were recorded."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ppd_torch.core.checks import check_choice
from ppd_torch.core.choices import BOUNDARIES
from ppd_torch.imaging._grid import Grid, fill_holes
from ppd_torch.imaging._terms import Continued, Term
from ppd_torch.operators import Blur, Identity, LinearOperator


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
        lights: (B, C, ...), sharp lights whose blur was taken out of the values, if there are any.
    """

    values: Tensor
    mask: Tensor | None = None
    clipped: Tensor | None = None
    region: tuple[range, ...] | None = None
    trust: Tensor | None = None
    lights: Tensor | None = None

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

    @property
    def filled(self) -> Tensor:
        """The pixels, with those that the mask hides interpolated from their surroundings."""
        return self.pixels.values if self.pixels.mask is None else self._interpolated

    @cached_property  # Kept apart, because torch.compile cannot enter a cached property.
    def _interpolated(self) -> Tensor:
        assert self.pixels.mask is not None
        return fill_holes(self.pixels.values, self.pixels.mask)


class Degradation:
    """What blurred an image. It states any tile of that image as an `Observation`.

    A new kind of forward model is a subclass that overrides `observe`.

    Attributes:
        kernel: (B, C or 1, ...), the blur as the recorded pixels show it, or a typical one if it
            varies. The noise and the weight are estimated with it, and tiles overlap by its size.
        scale: How many times larger than the image the result is, along each axis.
    """

    kernel: Tensor
    scale: int = 1

    def observe(self, pixels: Pixels, boundary: str, split: bool) -> Observation:
        """State the pixels for one of the two forms of `state_problem`."""
        raise NotImplementedError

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
