"""The degradation of an image whose blur changes from place to place."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import pad

from ppd_torch.core.items import squared_modulus
from ppd_torch.imaging._observation import Box, Degradation, Observation, Pixels, UniformBlur
from ppd_torch.operators import MOST_MIXED, Blur, KernelMixture, node_weights, transfer_function

_CEILING_MARGIN = 1.1
_STEADY_SHARE = 1 / 6  # of the image's longer side
_STEADY_SIDE, _STEADY_PLACES = 160, 5  # The boxes that are compared, and how many along each axis.


class BlurField(Degradation):
    """The blur of `VaryingBlur`, for any tile of an image.

    Args:
        kernels: (rows, columns, [C,] h, w), each of sum 1.
        size: The size of the whole image, over which they are spread.
    """

    def __init__(self, kernels: Tensor, size: Sequence[int]) -> None:
        self.kernels, self.size = kernels, tuple(size)
        self.kernel = kernels.mean((0, 1)).view(1, -1, *kernels.shape[-2:])
        self.steady_length = _STEADY_SHARE * max(size)

    @property
    def is_blur(self) -> bool:
        return True

    @property
    def is_dense(self) -> bool:
        """Whether it has so many kernels that they are applied patch by patch."""
        return math.prod(self.kernels.shape[:2]) > MOST_MIXED

    def typical_kernel(self) -> Tensor:
        """The (h, w) kernel of median sharpness, where one that hardly blurs hardly counts."""
        kernels = self.kernels.flatten(0, -3)
        peaks, order = kernels.amax((1, 2)).sort()
        below = (1 - peaks).cumsum(0)
        return kernels[order[(below < below[-1] / 2).sum()]]

    def kernel_within(self, box: Box) -> Tensor:
        kernels = self._kernels_across(box)
        return kernels[int(kernels.square().sum((1, 2, 3)).argmax())]

    def steadiest_box(self, size: Sequence[int]) -> Box:
        def spans(length: int) -> list[slice]:
            side = min(length, _STEADY_SIDE)
            starts = torch.linspace(0, length - side, _STEADY_PLACES).long().tolist()
            return [slice(start, start + side) for start in starts]

        def change(box: Box) -> float:
            kernels = self._kernels_across(box)
            return max(float((kernels - kernels.mean(0)).abs().sum()), _TileBlur.tolerance)

        # The whole image comes first, so it is chosen if the blur hardly changes at all.
        return min([super().steadiest_box(size), *product(*map(spans, size))], key=change)

    def _kernels_across(self, box: Box) -> Tensor:
        """The (n, C or 1, h, w) kernels at a few places that are spread evenly over a box."""
        weights = []
        for span, length, nodes in zip(box, self.size, self.kernels.shape[:2], strict=True):
            each = node_weights(range(span.start, span.stop), length, nodes, self.kernels)
            weights.append(each[torch.linspace(0, len(each) - 1, _STEADY_PLACES).long()])
        rows, columns, near = _near(weights[0], weights[1], self.kernels)
        across = torch.einsum("ir,jc,rc...->ij...", rows, columns, near)
        return across.reshape(-1, *self.kernel.shape[1:])

    def within(self, pixels: Pixels) -> tuple[Tensor, Tensor, Tensor]:
        """For the nodes that reach a tile: their weights along each axis, and their kernels."""
        region = pixels.region or [range(side) for side in self.size]
        axes = zip(region, self.size, self.kernels.shape[:2], strict=True)
        rows, columns = (node_weights(*axis, self.kernels) for axis in axes)
        return _near(rows, columns, self.kernels)

    def observe(self, pixels: Pixels, boundary: str, split: bool) -> Observation:
        # The grid and the constraints depend only on the size of the kernels.
        uniform = UniformBlur(self.kernel).observe(pixels, boundary, split)
        assert isinstance(uniform.operator, Blur)
        rows, columns, kernels = self.within(pixels)
        blur = _TileBlur(kernels.to(pixels.values), rows, columns, uniform.operator.boundary)
        return replace(uniform, operator=blur)


def _near(rows: Tensor, columns: Tensor, kernels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Leave out the nodes that have no weight."""
    down, across = rows.any(0), columns.any(0)
    return rows[:, down], columns[:, across], kernels[down][:, across]


class _TileBlur(KernelMixture):
    """The kernels that reach one tile. The tile fills the first corner of the output."""

    # No kernel is known to better than this, and each further part costs an FFT.
    tolerance = 0.01

    def __init__(self, kernels: Tensor, rows: Tensor, columns: Tensor, boundary: str) -> None:
        super().__init__()
        self.register_buffer("kernels", kernels)
        self.boundary, self.kernel_size = boundary, tuple(kernels.shape[-2:])
        self.rows, self.columns, self.trailing_axes = rows, columns, kernels.ndim - 2

    def weights(self, size: Sequence[int], like: Tensor) -> tuple[Tensor, Tensor]:
        rows, columns = (
            pad(own.to(like), (0, 0, 0, side - len(own)))
            for own, side in zip((self.rows, self.columns), size, strict=True)
        )
        return rows, columns

    def gram_ceiling(self, like: Tensor) -> Tensor:
        if self.boundary != "circular":
            return super().gram_ceiling(like)
        return self._once("ceiling", like, lambda: self._strongest_response(like))

    def _strongest_response(self, like: Tensor) -> Tensor:
        """The largest power of any kernel, frequency by frequency.

        That bounds A*A where the kernels change slowly. The margin allows for the change.
        """
        ceiling = like.new_zeros(())
        for kernel in self.kernels.flatten(0, -3).unique(dim=0):
            power = squared_modulus(transfer_function(kernel, like.shape[-2:]))
            ceiling = torch.maximum(ceiling, power)
        return _CEILING_MARGIN * ceiling
