"""The simple blurs among which each window chooses: none, disks, Gaussians and lines."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from ppd_torch.estimate.blur._kernels import on_support, point, roundness, spread
from ppd_torch.estimate.blur._score import signatures
from ppd_torch.estimate.blur._shapes import Shape, defocus, gaussian, motion

TAPS = 37  # The local score was trained on kernels up to this size.
LEAST_SPREAD = 1.2  # A kernel of a smaller root mean square radius is any lens's softness.
_RADII = [1.4 * 1.12**step for step in range(20)]
_SIGMAS = [0.8 * 1.2**step for step in range(9)]
_LENGTHS = (3, 4, 5.3, 7, 9, 11, 13, 15.5, 18, 21, 24.5, 28.5)
_SHARES = {"none": 0.2, "defocus": 0.25, "gaussian": 0.15, "motion": 0.4}
_HALOS, _CORES = (1.5, 2.1, 3.0), (0.15, 0.3, 0.5)
_LENS = ("defocus", "gaussian")


class Dictionary(NamedTuple):
    """Kernels on the CPU, with one entry of each tensor for each.

    Attributes:
        kernels: (n, 37, 37).
        chances: How likely each is before the picture is seen.
        sizes: As in `BlurEstimate`.
        spreads: Their root mean square radii.
        roundness: The least variance of each along any direction, over the largest.
        is_lens: Whether each is a disk or a Gaussian.
        has_notches: False for a Gaussian.
    """

    kernels: Tensor
    signatures: Tensor
    chances: Tensor
    sizes: Tensor
    spreads: Tensor
    roundness: Tensor
    is_lens: Tensor
    has_notches: Tensor

    @classmethod
    def of(cls, shapes: Sequence[Shape], chances: Sequence[float]) -> "Dictionary":
        kernels = [on_support(shape.kernel.float(), (TAPS, TAPS)) for shape in shapes]
        sizes = [own.size for own in shapes]
        numbers = chances, sizes, [*map(spread, kernels)], [*map(roundness, kernels)]
        columns = torch.tensor(numbers, dtype=torch.float32, device="cpu")
        kinds = [(own.kind in _LENS, own.kind != "gaussian") for own in shapes]
        flags = torch.tensor(kinds, device="cpu").T
        return cls._make([torch.stack(kernels), signatures(kernels), *columns, *flags])

    def up_to(self, size: float) -> "Dictionary":
        """Those that are not clearly larger than this."""
        return Dictionary._make(own[self.sizes <= 1.1 * size] for own in self)

    def joined(self, shapes: Sequence[Shape], chance: float) -> "Dictionary":
        """With more kernels at the end, which each have this chance."""
        added = [Dictionary.of([shape], [chance]) for shape in shapes]
        return Dictionary._make(map(torch.cat, zip(self, *added, strict=True)))


@lru_cache
def simple_blurs() -> Dictionary:
    """The first is no blur."""
    with torch.device("cpu"):
        shapes = [Shape(torch.ones(1, 1, dtype=torch.float32), "none", 0.0)]
        shapes += [*map(defocus, _RADII), *map(gaussian, _SIGMAS)]
        chances = [_SHARES[own.kind] / sum(o.kind == own.kind for o in shapes) for own in shapes]
        for length in _LENGTHS:
            count = 2 * math.ceil(0.8 * length)  # The ends of neighbours lie a pixel apart.
            shapes += [motion(length, 180 * step / count) for step in range(count)]
            chances += [_SHARES["motion"] / len(_LENGTHS) / count] * count
        return Dictionary.of(shapes, chances)


@lru_cache
def glows() -> list[Shape]:
    """A sharp core within a Gaussian, as the aberrations of a lens leave it."""
    with torch.device("cpu"):
        halos = [gaussian(sigma) for sigma in _HALOS]
    return [
        own._replace(kernel=own.kernel.lerp(point((len(own.kernel),) * 2, own.kernel), core))
        for own in halos
        for core in _CORES
    ]
