"""Finite differences."""

import math

import torch
from torch import Tensor

from ppd_torch.core.checks import check_choice, check_count, check_input
from ppd_torch.core.items import total
from ppd_torch.operators._base import LinearOperator
from ppd_torch.operators._padding import pad


class Gradient(LinearOperator):
    """Forward differences x[i + 1] - x[i] along each of the last `ndim` axes.

    Maps (..., H, W) to (..., 2, H, W), vertical differences first. A volume becomes
    (..., 3, Z, H, W), with the differences along Z first.

    Args:
        boundary: "replicate" makes the last difference zero; "circular" wraps around.
        ndim: 1 for signals, 2 for images, 3 for volumes.

    Examples:
        >>> import torch
        >>> from ppd_torch.operators import Gradient
        >>> Gradient(ndim=1)(torch.tensor([1.0, 4.0, 9.0]))
        tensor([[3., 5., 0.]])
    """

    def __init__(self, boundary: str = "replicate", ndim: int = 2) -> None:
        super().__init__()
        check_choice(boundary, ("replicate", "circular"), "boundary")
        check_count(ndim, "ndim")
        self.boundary, self.trailing_axes = boundary, ndim
        self.fourier_ndim = max(ndim, 2)

    def extra_repr(self) -> str:
        return f"boundary={self.boundary!r}, ndim={self.trailing_axes}"

    def forward(self, x: Tensor) -> Tensor:
        ndim = self.trailing_axes
        check_input(x, ndim, self)
        beyond = 0 if self.boundary == "circular" else -1  # The sample that follows the last one.
        differences = [x.diff(dim=dim, append=x.narrow(dim, beyond, 1)) for dim in range(-ndim, 0)]
        return torch.stack(differences, dim=-ndim - 1)

    def adjoint(self, y: Tensor) -> Tensor:
        ndim = self.trailing_axes
        check_input(y, ndim + 1, self)
        if y.shape[-ndim - 1] != ndim:
            raise ValueError(f"expected {ndim} directions on axis {-ndim - 1} of {tuple(y.shape)}")
        parts = enumerate(y.unbind(-ndim - 1), start=-ndim)
        return -total([self._backward_difference(part, dim) for dim, part in parts])

    def _backward_difference(self, y: Tensor, dim: int) -> Tensor:
        if self.boundary == "circular":
            return y - y.roll(1, dim)
        # The last forward difference is always zero, so the last entry of y has no effect.
        return pad(y.narrow(dim, 0, y.shape[dim] - 1), dim, 1, 1, "zeros").diff(dim=dim)

    def gram_spectrum(self, like: Tensor) -> Tensor | None:
        return self.gram_ceiling(like) if self.boundary == "circular" else None

    def gram_ceiling(self, like: Tensor) -> Tensor:
        # Wrapping around only adds differences, so the circular spectrum bounds both boundaries.
        return laplacian_spectrum(like, self.trailing_axes)

    def norm_bounds(self, like: Tensor) -> Tensor:
        circular = self.boundary == "circular"
        sizes = like.shape[-self.trailing_axes :]
        highest = [(n // 2 if circular else (n - 1) / 2) / n for n in sizes]
        norm = 2 * math.hypot(*(math.sin(math.pi * frequency) for frequency in highest))
        return like.new_full((like.shape[0],), norm)

    def output_shape_for(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        ndim = self.trailing_axes
        return *input_shape[:-ndim], ndim, *input_shape[-ndim:]


def axis_frequencies(like: Tensor, ndim: int) -> list[Tensor]:
    """The frequencies of `rfftn` along each of the last `ndim` axes, shaped to broadcast."""
    frequencies = []
    for dim in range(-ndim, 0):
        spacing = torch.fft.rfftfreq if dim == -1 else torch.fft.fftfreq
        frequency = spacing(like.shape[dim], dtype=like.dtype, device=like.device)
        frequencies.append(frequency.reshape(-1, *[1] * (-1 - dim)))
    return frequencies


def laplacian_spectrum(like: Tensor, ndim: int) -> Tensor:
    """The eigenvalues of D*D for circular differences D along the last `ndim` axes."""
    return total([(2 * torch.sin(math.pi * f)) ** 2 for f in axis_frequencies(like, ndim)])
