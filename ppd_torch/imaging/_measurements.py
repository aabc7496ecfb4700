"""A user's operator as a real operator on the scenes that the priors know."""

import math

import torch
from torch import Tensor

from ppd_torch.functions import grown, mix
from ppd_torch.imaging._colour import Colours
from ppd_torch.imaging._grid import Grid
from ppd_torch.operators import LinearOperator


class ImageLayout:
    """The way between the tensors that an operator takes and real batches (B, C, ...).

    A complex image has its real parts as the first half of the channels, and its imaginary parts
    as the second.

    Args:
        example: A tensor that the operator takes. It may lack the batch axis, or both leading ones.
        ndim: The number of spatial axes.
    """

    def __init__(self, example: Tensor, ndim: int) -> None:
        self.shape, self.is_complex = example.shape, example.is_complex()
        self.batch_shape = (1,) * (2 + ndim - example.ndim) + tuple(example.shape)

    def to_batch(self, image: Tensor) -> Tensor:
        batch = image.reshape(self.batch_shape)
        return torch.cat([batch.real, batch.imag], 1) if self.is_complex else batch.real

    def from_batch(self, batch: Tensor) -> Tensor:
        return (torch.complex(*batch.chunk(2, 1)) if self.is_complex else batch).reshape(self.shape)


class MeasuredScene(LinearOperator):
    """Maps scenes (B, C, ...) on a grid to their measurements as real rows (B, 1, M).

    It also takes several such batches laid end to end, which the user's operator sees one by one.

    Args:
        operator: The user's operator.
        layout: That of its input.
        measurements: A tensor shaped as its output.
        grid: The operator sees the part of the scene that the grid returns.

    Attributes:
        colours: The change of variables under which scenes are given.
        gain: The operator's output is divided by this, one number for each item.
        ceiling: What `gram_ceiling` is before the gains of `colours` are applied.
    """

    def __init__(
        self, operator: LinearOperator, layout: ImageLayout, measurements: Tensor, grid: Grid
    ) -> None:
        super().__init__()
        self.operator, self.layout, self.grid = operator, layout, grid
        self.output_shape, self.has_complex_output = measurements.shape, measurements.is_complex()
        self.items, self.trailing_axes, self.fourier_ndim = (
            layout.batch_shape[0],
            grid.ndim + 1,
            grid.ndim,
        )
        rows = self.as_rows(measurements)
        self.colours = Colours(None, rows.new_empty([0] * (2 + grid.ndim)))
        self.gain, self.ceiling = torch.ones_like(rows[..., :1]), rows.new_ones(())

    def as_rows(self, measurements: Tensor) -> Tensor:
        """The measurements as real numbers, one row for each item."""
        if self.has_complex_output:
            measurements = torch.view_as_real(measurements.resolve_conj())
        return measurements.reshape(self.items, 1, -1)

    def forward(self, x: Tensor) -> Tensor:
        images = self.colours.undo(self.grid.crop(x).contiguous()).split(self.items)
        rows = [self.as_rows(self.operator(self.layout.from_batch(batch))) for batch in images]
        return torch.cat([row / self.gain for row in rows])

    def adjoint(self, y: Tensor) -> Tensor:
        batches = [self._spread(rows / self.gain) for rows in y.split(self.items)]
        x, basis = torch.cat(batches), self.colours.basis
        x = x if basis is None else mix(basis, x) / self.colours.gains
        return grown(x, x.new_empty(0, 0, *self.grid.shape))

    def _spread(self, rows: Tensor) -> Tensor:
        if self.has_complex_output:
            rows = torch.view_as_complex(rows.reshape(-1, 2))
        return self.layout.to_batch(self.operator.adjoint(rows.reshape(self.output_shape)))

    def gram_ceiling(self, like: Tensor) -> Tensor:
        ceiling = self.ceiling / self.colours.gains**2
        return torch.cat([ceiling] * (len(like) // self.items))

    def output_shape_for(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        return 1, (1 + self.has_complex_output) * math.prod(self.output_shape) // self.items
