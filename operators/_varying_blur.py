"""Blur that changes from place to place in the image."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.caching import hold
from ppd_torch.core.checks import check_choice, check_input, real_tensor
from ppd_torch.core.complex import by_parts
from ppd_torch.core.fourier import fast_length
from ppd_torch.core.precision import widened
from ppd_torch.core.torch_internals import is_readable
from ppd_torch.operators._base import LinearOperator
from ppd_torch.operators._blur import BOUNDARIES, kernel_tensor, transfer_function
from ppd_torch.operators._padding import fold, pad

_AXES = (-2, -1)


class KernelMixture(LinearOperator):
    """y = Σⱼ mapⱼ (kernelⱼ * x): several convolutions, blended pixel by pixel.

    A subclass writes `parts`, and sets `boundary` (as for `Blur`) and `kernel_size`.
    """

    trailing_axes = 2
    boundary: str
    kernel_size: tuple[int, ...]

    def parts(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The kernels (n, h, w) and their maps (n, H, W), for an output shaped as `like`."""
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        check_input(x, 2, self)
        if x.is_complex():
            return by_parts(self.forward, x)
        wide = widened(x)
        like = wide.new_zeros(()).expand(self.output_shape_for(tuple(x.shape[-2:])))
        grid, (top, left), spectra, maps = self._prepared(like)
        for dim in _AXES:
            wide = pad(wide, dim, *self._margins(dim), self.boundary)
        transform, y = torch.fft.rfft2(wide, grid), like
        for spectrum, share in zip(spectra, maps, strict=True):
            blurred = torch.fft.irfft2(transform * spectrum, grid)
            y = y.addcmul(share, blurred[..., top : top + len(like), left : left + like.shape[1]])
        return y.to(x.dtype)

    def adjoint(self, y: Tensor) -> Tensor:
        check_input(y, 2, self)
        if y.is_complex():
            return by_parts(self.adjoint, y)
        wide = widened(y)
        grid, (top, left), spectra, maps = self._prepared(wide.new_zeros(()).expand(y.shape[-2:]))
        transform = spectra.new_zeros(())
        for spectrum, share in zip(spectra, maps, strict=True):
            placed = pad(pad(wide * share, -2, top, 0, "zeros"), -1, left, 0, "zeros")
            transform = transform.addcmul(torch.fft.rfft2(placed, grid), spectrum.conj())
        x = torch.fft.irfft2(transform, grid)
        for dim, extent in zip(_AXES, self._extents(y.shape[-2:]), strict=True):
            x = fold(x.narrow(dim, 0, extent), dim, *self._margins(dim), self.boundary)
        return x.to(y.dtype)

    def output_shape_for(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        if self.boundary != "valid":
            return input_shape
        valid = [input_shape[dim] - self.kernel_size[dim] + 1 for dim in _AXES]
        if min(valid) < 1:
            raise ValueError(
                f"kernels of size {self.kernel_size} leave nothing valid of an image of size "
                f"{tuple(input_shape[-2:])}; use smaller kernels or another boundary"
            )
        return *input_shape[:-2], *valid

    def _margins(self, dim: int) -> tuple[int, int]:
        """The padding before and after the input. The FFT wraps around without any."""
        size = 1 if self.boundary in ("valid", "circular") else self.kernel_size[dim]
        return (size - 1) // 2, size // 2

    def _extents(self, size: Sequence[int]) -> list[int]:
        """The size of the padded input, for an output of this size."""
        wraps = self.boundary == "circular"
        return [size[dim] + (0 if wraps else self.kernel_size[dim] - 1) for dim in _AXES]

    def _prepared(self, like: Tensor) -> tuple[list[int], list[int], Tensor, Tensor]:
        """The FFT's grid, where the output starts on it, the kernels' spectra and their maps."""

        def compute() -> tuple[list[int], list[int], Tensor, Tensor]:
            grid, corner = self._extents(like.shape), [0, 0]
            if self.boundary != "circular":
                grid = [fast_length(side) for side in grid]
                corner = [(taps - 1) // 2 for taps in self.kernel_size]
            kernels, maps = self.parts(like)
            return grid, corner, transfer_function(kernels, grid), maps

        return self._once("prepared", like, compute)


class VaryingBlur(KernelMixture):
    """A blur whose kernel changes smoothly over the image, as behind a lens or a telescope.

    The kernels are given on a grid of points. Its first and last rows and columns lie on the
    outermost pixels of the output, and the others are spread evenly between them. Each output
    pixel is blurred with the bilinear interpolation of the four kernels around it, so kernels of
    sum 1 leave a constant image as it is. One application costs one FFT for each linearly
    independent kernel.

    Args:
        kernels: (rows, columns, h, w), each centred on the index `size // 2` and used as given.
            An `nn.Parameter` is learned.
        boundary: As for `Blur`. `deblur` goes by its own argument of this name instead.

    Examples:
        >>> import torch
        >>> import ppd_torch as ppd
        >>> from ppd_torch.operators import VaryingBlur, gaussian_kernel
        >>> sigmas = [[2.0, 1.5, 2.0], [1.5, 1.0, 1.5], [2.0, 1.5, 2.0]]
        >>> kernels = [torch.stack([gaussian_kernel(s, 13) for s in row]) for row in sigmas]
        >>> blur = VaryingBlur(torch.stack(kernels), "symmetric")
        >>> sharp = ppd.deblur(blur(torch.rand(64, 64)), blur)
    """

    kernels: Tensor

    def __init__(self, kernels: Any, boundary: str = "circular") -> None:
        super().__init__()
        check_choice(boundary, BOUNDARIES, "boundary")
        kernels = real_tensor(kernels, "the kernels")
        if kernels.ndim != 4:
            raise ValueError(
                f"VaryingBlur takes kernels of shape (rows, columns, h, w), not "
                f"{tuple(kernels.shape)}; use Blur for a single kernel"
            )
        hold(self, "kernels", kernel_tensor(kernels))
        self.boundary, self.kernel_size = boundary, tuple(kernels.shape[2:])

    def extra_repr(self) -> str:
        return f"{tuple(self.kernels.shape)}, boundary={self.boundary!r}"

    def parts(self, like: Tensor) -> tuple[Tensor, Tensor]:
        kernels = self.kernels.to(like)
        rows, columns = (
            node_weights(range(side), side, count, like)
            for side, count in zip(like.shape, kernels.shape[:2], strict=True)
        )
        # A kernel that is learned must keep a term of its own, to receive its own gradient.
        if kernels.requires_grad or not (kernels.is_cpu and is_readable(kernels)):
            return kernels.flatten(0, 1), torch.einsum("ia,jb->abij", rows, columns).flatten(0, 1)
        return fewest_parts(kernels, rows, columns, 4 * torch.finfo(like.dtype).eps)


def node_weights(pixels: range, length: int, nodes: int, like: Tensor) -> Tensor:
    """The share (pixels, nodes) of each node in each pixel, along an axis of this length."""
    index = torch.arange(pixels.start, pixels.stop, device=like.device) % length
    place = index.to(like.dtype) * (nodes - 1) / max(length - 1, 1)
    return (1 - (place[:, None] - torch.arange(nodes, device=like.device)).abs()).clamp(min=0)


def fewest_parts(
    kernels: Tensor, rows: Tensor, columns: Tensor, tolerance: float
) -> tuple[Tensor, Tensor]:
    """Write a grid of kernels as their mean and as few principal components as will do.

    Args:
        kernels: (rows, columns, h, w).
        rows, columns: The `node_weights` along each axis.
        tolerance: The most by which a kernel may change, relative to its Euclidean norm.

    Returns:
        What `KernelMixture.parts` returns.
    """
    taps = kernels.flatten(0, 1).flatten(1).cpu().double()
    mean = taps.mean(0)
    left, sizes, components = torch.linalg.svd(taps - mean, full_matrices=False)
    shares = left * sizes
    left_out = shares.square().flip(1).cumsum(1).flip(1).sqrt()
    count = int((left_out > tolerance * taps.norm(dim=1, keepdim=True)).any(0).sum())
    basis = torch.cat([mean[None], components[:count]]).unflatten(1, kernels.shape[2:])
    shares = torch.cat([torch.ones_like(shares[:, :1]), shares[:, :count]], 1)
    return basis.to(rows), rows @ shares.T.unflatten(1, kernels.shape[:2]).to(rows) @ columns.T
