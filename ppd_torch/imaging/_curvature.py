"""A prior of second order, for filling the gaps between pixels.

A prior on first differences fills a gap with a plateau. This one continues slopes. Its norm is
taken over small blocks, so within texture it acts as the square that gives biharmonic
interpolation, while flat areas can still be free of noise.
"""

import math
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from ppd_torch.functions import GroupL1, corner_of
from ppd_torch.imaging._grid import Grid
from ppd_torch.imaging._parameters import ModelParameters
from ppd_torch.imaging._priors import BuiltInPrior
from ppd_torch.imaging._terms import Term
from ppd_torch.operators import LinearOperator, laplacian_spectrum

_BLOCK = 4


class CurvaturePrior(BuiltInPrior):
    """In each block of pixels, the length of all second differences of all channels."""

    name = "curvature"

    def terms(self, parameters: ModelParameters, grid: Grid) -> list[Term]:
        within_blocks = range(4, 3 + 2 * grid.ndim, 2)
        # With this factor, a weight means about the same as it does for the frame prior.
        weight = parameters.weight.reshape(-1) * _BLOCK ** (grid.ndim / 2)
        norm = GroupL1(weight, dim=(1, 2, *within_blocks))
        return [Term(_BlockedHessian(grid.shape), norm, parameters.prior_delta)]


class _BlockedHessian(LinearOperator):
    """Maps (B, C, H, W) to (B, C, 3, H / 4, 4, W / 4, 4), and volumes likewise.

    The differences wrap around, and blocks that pass the end are filled up with zeros.
    """

    def __init__(self, size: tuple[int, ...]) -> None:
        super().__init__()
        self.size, ndim = size, len(size)
        self.trailing_axes = self.fourier_ndim = ndim
        self.blocks = [n for side in size for n in (math.ceil(side / _BLOCK), _BLOCK)]
        # A mixed difference stands for two entries of the Hessian.
        pairs = combinations_with_replacement(range(-ndim, 0), 2)
        self.entries = [(i, j, (1 if i == j else 2**0.5) / (2 * ndim)) for i, j in pairs]

    def forward(self, x: Tensor) -> Tensor:
        ahead = {i: x.roll(-1, i) - x for i in range(-len(self.size), 0)}
        entries = [
            (ahead[i] - ahead[i].roll(1, i) if i == j else ahead[i].roll(-1, j) - ahead[i]) * factor
            for i, j, factor in self.entries
        ]
        spare = [n for side in reversed(self.size) for n in (0, -side % _BLOCK)]
        padded = torch.nn.functional.pad(torch.stack(entries, 2), spare)
        return padded.view(*padded.shape[:3], *self.blocks)

    def adjoint(self, y: Tensor) -> Tensor:
        padded = y.reshape(*y.shape[:3], *(count * _BLOCK for count in self.blocks[::2]))
        entries, x = corner_of(padded, self.size).unbind(2), y.new_zeros(())
        for entry, (i, j, factor) in zip(entries, self.entries, strict=True):
            ahead = entry - entry.roll(-1, i) if i == j else entry.roll(1, j) - entry
            x = x.add(ahead.roll(1, i) - ahead, alpha=factor)
        return x

    def gram_spectrum(self, like: Tensor) -> Tensor:
        return (laplacian_spectrum(like, len(self.size)) / (2 * len(self.size))) ** 2

    def output_shape_for(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        return input_shape[0], len(self.entries), *self.blocks
