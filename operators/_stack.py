"""Several operators on one input."""

import math
from collections.abc import Iterator, Sequence
from typing import cast

import torch
from torch import Tensor, nn

from ppd_torch.core.items import total
from ppd_torch.operators._algebra import Compound
from ppd_torch.operators._base import LinearOperator


class Stack(Compound):
    """x ↦ (A₁x, A₂x, ...), each block flattened and laid end to end.

    Maps (..., *input_shape) to (..., total). A `SaddleProblem` on a stack takes one function
    per block, and its methods take one δ per block.

    Args:
        operators: The blocks. Their outputs may differ in shape.
        input_shape: The shape of one item, without the batch axis.

    Examples:
        >>> import torch
        >>> from ppd_torch.operators import GaussianBlur, Gradient, Stack
        >>> stack = Stack([GaussianBlur(5, 1.0), Gradient()], input_shape=(3, 32, 32))
        >>> blurred, differences = stack.split(stack(torch.rand(4, 3, 32, 32)))
    """

    input_shape: tuple[int, ...]

    def __init__(self, operators: Sequence[LinearOperator], input_shape: Sequence[int]) -> None:
        super().__init__()
        if not operators or not all(isinstance(block, LinearOperator) for block in operators):
            raise TypeError("Stack takes a non-empty list of linear operators")
        self.operators = nn.ModuleList(operators)
        self.input_shape = tuple(input_shape)
        self.trailing_axes = len(self.input_shape)
        self._shapes = [block.output_shape_for(self.input_shape) for block in operators]

    def blocks(self) -> Iterator[LinearOperator]:
        """The operators, in order."""
        return cast(Iterator[LinearOperator], iter(self.operators))

    @property
    def block_shapes(self) -> list[tuple[int, ...]]:
        """The shape of each block's output for one item."""
        return self._shapes

    def _parts(self) -> list[LinearOperator]:
        return list(self.blocks())

    def split(self, y: Tensor) -> list[Tensor]:
        """Views of the blocks of `y`, each in the shape that its operator gives."""
        sizes = [math.prod(shape) for shape in self.block_shapes]
        if y.shape[-1] != sum(sizes):
            raise ValueError(f"this Stack has {sum(sizes)} outputs, not {y.shape[-1]}")
        parts = zip(y.split(sizes, dim=-1), self.block_shapes, strict=True)
        return [part.unflatten(-1, shape) for part, shape in parts]

    def join(self, blocks: Sequence[Tensor]) -> Tensor:
        """The inverse of `split`."""
        parts = zip(blocks, self.block_shapes, strict=True)
        return torch.cat([block.flatten(-len(shape)) for block, shape in parts], dim=-1)

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[-self.trailing_axes :] != self.input_shape:
            raise ValueError(f"this Stack takes (..., *{self.input_shape}), not {tuple(x.shape)}")
        return self.join([block(x) for block in self.blocks()])

    def adjoint(self, y: Tensor) -> Tensor:
        pairs = zip(self.blocks(), self.split(y), strict=True)
        return total([block.adjoint(part) for block, part in pairs])

    def gram(self, x: Tensor) -> Tensor:
        return total([block.gram(x) for block in self.blocks()])

    def gram_spectrum(self, like: Tensor) -> Tensor | None:
        spectra = [self._gram_spectrum_of(block, like) for block in self.blocks()]
        known = [spectrum for spectrum in spectra if spectrum is not None]
        return total(known) if len(known) == len(spectra) else None

    def gram_ceiling(self, like: Tensor) -> Tensor:
        return total([self._gram_ceiling_of(block, like) for block in self.blocks()])

    def magnitudes(self, x: Tensor, transposed: bool = False) -> Tensor:
        if not transposed:
            return self.join([block.magnitudes(x) for block in self.blocks()])
        pairs = zip(self.blocks(), self.split(x), strict=True)
        return total([block.magnitudes(part, transposed=True) for block, part in pairs])

    def dense_matrices(self, like: Tensor) -> Tensor:
        blocks = [block.dense_matrices(like) for block in self.blocks()]
        items = max(len(block) for block in blocks)
        return torch.cat([block.expand(items, -1, -1) for block in blocks], dim=1)

    def output_shape_for(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        return *input_shape[: -self.trailing_axes], sum(
            math.prod(shape) for shape in self.block_shapes
        )
