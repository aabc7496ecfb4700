"""Operators that only rearrange their input."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.checks import check_count, check_input
from ppd_torch.operators._base import LinearOperator


class Reshape(LinearOperator):
    """Maps (..., *input_shape) to (..., *output_shape), keeping the order of the entries.

    Args:
        input_shape: The lengths of the trailing axes.
        output_shape: What they become; one length may be -1. By default they are flattened, which
            lets a `Matrix` act on an image.

    Examples:
        >>> import torch
        >>> from ppd_torch.operators import Matrix, Reshape
        >>> projections = Matrix(torch.rand(30, 64)) @ Reshape((8, 8))
        >>> projections(torch.rand(2, 1, 8, 8)).shape
        torch.Size([2, 1, 30])
    """

    orthonormal_rows = orthonormal_columns = True
    input_shape: tuple[int, ...]

    def __init__(self, input_shape: Sequence[int], output_shape: Sequence[int] = (-1,)) -> None:
        super().__init__()
        self.input_shape = tuple(input_shape)
        for length in self.input_shape:
            check_count(length, "each length of input_shape")
        size = math.prod(self.input_shape)
        known = math.prod(length for length in output_shape if length != -1)
        self.output_shape = tuple(size // max(known, 1) if n == -1 else n for n in output_shape)
        if math.prod(self.output_shape) != size or not (self.input_shape and self.output_shape):
            raise ValueError(f"cannot reshape {self.input_shape} to {tuple(output_shape)}")
        self.trailing_axes = len(self.input_shape)

    def extra_repr(self) -> str:
        return f"{self.input_shape}, {self.output_shape}"

    def forward(self, x: Tensor) -> Tensor:
        return x.reshape(_replaced(x.shape, self.input_shape, self.output_shape))

    def adjoint(self, y: Tensor) -> Tensor:
        return y.reshape(_replaced(y.shape, self.output_shape, self.input_shape))

    def output_shape_for(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        return _replaced(input_shape, self.input_shape, self.output_shape)


def _replaced(shape: Sequence[int], old: tuple[int, ...], new: tuple[int, ...]) -> tuple[int, ...]:
    if tuple(shape[-len(old) :]) != old:
        raise ValueError(f"this Reshape takes (..., *{old}), not {tuple(shape)}")
    return *shape[: -len(old)], *new


class Select(LinearOperator):
    """Picks components along one axis, for a problem whose x holds several unknowns.

    Args:
        index: One position, which removes the axis; or a slice or a list of positions, which
            keeps it.
        size: The length of the axis.
        dim: The axis, counted from the end. The default is the channel axis of an image; use -1
            for the entries of a vector.

    Examples:
        >>> import torch
        >>> from ppd_torch.operators import Select
        >>> x = torch.rand(1, 3, 8, 8)  # An image and the two components of a vector field.
        >>> Select(0, 3)(x).shape, Select([1, 2], 3)(x).shape
        (torch.Size([1, 8, 8]), torch.Size([1, 2, 8, 8]))
    """

    positions: Tensor

    def __init__(self, index: Any, size: int, dim: int = -3) -> None:
        super().__init__()
        check_count(size, "size")
        if dim >= 0:
            raise ValueError(f"dim counts from the end, so it must be negative, not {dim}")
        try:
            positions = torch.arange(size, device="cpu")[index]
        except (IndexError, TypeError) as error:
            raise ValueError(f"{index!r} does not pick from {size} components: {error}") from None
        if positions.ndim > 1 or positions.numel() == 0:
            raise ValueError(f"index must be a position or a non-empty list of them, not {index!r}")
        self.size, self.dim, self.trailing_axes = size, dim, -dim
        self.keeps_axis = positions.ndim == 1
        self.register_buffer("positions", positions.reshape(-1).contiguous())
        distinct = len(positions.unique())
        self.orthonormal_rows = distinct == positions.numel()
        self.orthonormal_columns = self.orthonormal_rows and distinct == size
        if dim == -1:
            self.input_shape = (size,)

    def extra_repr(self) -> str:
        return f"{len(self.positions)} of {self.size}, dim={self.dim}"

    def forward(self, x: Tensor) -> Tensor:
        self._check_length(x, self.size)
        picked = x.index_select(self.dim, self.positions.to(x.device))
        return picked if self.keeps_axis else picked.squeeze(self.dim)

    def adjoint(self, y: Tensor) -> Tensor:
        y = y if self.keeps_axis else y.unsqueeze(self.dim)
        self._check_length(y, len(self.positions))
        shape = list(y.shape)
        shape[self.dim] = self.size
        return y.new_zeros(shape).index_add(self.dim, self.positions.to(y.device), y)

    def _check_length(self, x: Tensor, length: int) -> None:
        check_input(x, self.trailing_axes, self)
        if x.shape[self.dim] != length:
            raise ValueError(f"expected {length} components on axis {self.dim} of {tuple(x.shape)}")
