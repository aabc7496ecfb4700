"""Blur that changes from place to place in the image."""

import math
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
from ppd_torch.operators._patches import Patches

_AXES = (-2, -1)
MOST_MIXED = 64  # nodes, beyond which patches are quicker than whole convolutions


class KernelMixture(LinearOperator):
    """y = Σₙ weightₙ (kernelₙ * x): the convolutions of a grid of nodes, blended pixel by pixel.

    A subclass writes `weights`, and sets `kernels`, `boundary` (as for `Blur`) and `kernel_size`.

    Attributes:
        tolerance: The share of its norm by which a kernel may be changed, to save FFTs.
    """

    trailing_axes = 2
    tolerance = 0.0
    kernels: Tensor
    boundary: str
    kernel_size: tuple[int, ...]

    def weights(self, size: Sequence[int], like: Tensor) -> tuple[Tensor, Tensor]:
        """The `node_weights` along the rows and the columns of an output of this size."""
        raise NotImplementedError

    def parts(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The kernels (n, h, w) and their maps (n, H, W), for an output shaped as `like`."""
        kernels, (rows, columns) = self.kernels.to(like), self.weights(like.shape, like)
        # A kernel that is learned must keep a term of its own, to receive its own gradient.
        if kernels.requires_grad or not (
            self.tolerance or (kernels.is_cpu and is_readable(kernels))
        ):
            return kernels.flatten(0, 1), torch.einsum("ia,jb->abij", rows, columns).flatten(0, 1)
        tolerance = max(self.tolerance, 4 * torch.finfo(like.dtype).eps)
        return fewest_parts(kernels, rows, columns, tolerance)

    def forward(self, x: Tensor) -> Tensor:
        self._check(x)
        if x.is_complex():
            return by_parts(self.forward, x)
        wide = widened(x)
        like = wide.new_zeros(()).expand(self.output_shape_for(tuple(x.shape[-2:])))
        for dim in _AXES:
            wide = pad(wide, dim, *self._margins(dim), self.boundary)
        parts, spectra = self._prepared(like)
        return parts.blur(wide, spectra).to(x.dtype)

    def adjoint(self, y: Tensor) -> Tensor:
        self._check(y)
        if y.is_complex():
            return by_parts(self.adjoint, y)
        wide = widened(y)
        parts, spectra = self._prepared(wide.new_zeros(()).expand(y.shape[-2:]))
        x = parts.adjoint(wide, spectra)
        for dim in _AXES:
            x = fold(x, dim, *self._margins(dim), self.boundary)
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

    @property
    def _goes_by_patches(self) -> bool:
        return self.kernels.ndim == 5 or math.prod(self.kernels.shape[:2]) > MOST_MIXED

    def _check(self, x: Tensor) -> None:
        check_input(x, self.kernels.ndim - 2, self)
        if self.kernels.ndim == 5 and self.kernels.shape[2] not in (1, x.shape[-3]):
            raise ValueError(
                f"the field has kernels for {self.kernels.shape[2]} channels, but the image has "
                f"{x.shape[-3]}; give one field for each channel, or one for all"
            )

    def _margins(self, dim: int) -> tuple[int, int]:
        """The padding before and after the input. An FFT of the whole wraps around without any."""
        wraps = self.boundary == "circular" and not self._goes_by_patches
        size = 1 if wraps or self.boundary == "valid" else self.kernel_size[dim]
        return (size - 1) // 2, size // 2

    def _prepared(self, like: Tensor) -> tuple["Patches | _Maps", Tensor]:
        """How the convolutions are blended, and the spectra of their kernels."""

        def compute() -> tuple[Patches | _Maps, Tensor]:
            if self._goes_by_patches:
                weights = self.weights(like.shape, torch.empty(0, dtype=like.dtype, device="cpu"))
                patches = Patches(*weights, self.kernel_size, like)
                return patches, patches.spectra(self.kernels.to(like))
            basis, maps = self.parts(like)
            whole = _Maps(maps, self.kernel_size, self.boundary == "circular")
            return whole, transfer_function(basis, whole.grid)

        return self._once("prepared", like, compute)


class _Maps:
    """Convolutions of the whole padded image, each weighted by one of (n, H, W) maps."""

    def __init__(self, maps: Tensor, taps: Sequence[int], wraps: bool) -> None:
        self.maps, self.corner = maps, [0, 0]
        self.extents = self.grid = list(maps.shape[1:])
        if not wraps:
            self.extents = [side + own - 1 for side, own in zip(self.grid, taps, strict=True)]
            self.grid = [fast_length(side) for side in self.extents]
            self.corner = [(own - 1) // 2 for own in taps]

    def blur(self, x: Tensor, spectra: Tensor) -> Tensor:
        (top, left), (height, width) = self.corner, self.maps.shape[1:]
        transform, y = torch.fft.rfft2(x, self.grid), x.new_zeros(())
        for spectrum, share in zip(spectra, self.maps, strict=True):
            blurred = torch.fft.irfft2(transform * spectrum, self.grid)
            y = y.addcmul(share, blurred[..., top : top + height, left : left + width])
        return y

    def adjoint(self, y: Tensor, spectra: Tensor) -> Tensor:
        (top, left), transform = self.corner, spectra.new_zeros(())
        for spectrum, share in zip(spectra, self.maps, strict=True):
            placed = pad(pad(y * share, -2, top, 0, "zeros"), -1, left, 0, "zeros")
            transform = transform.addcmul(torch.fft.rfft2(placed, self.grid), spectrum.conj())
        return torch.fft.irfft2(transform, self.grid)[..., : self.extents[0], : self.extents[1]]


class VaryingBlur(KernelMixture):
    """A blur whose kernel changes smoothly over the image, as behind a lens or a telescope.

    The kernels are given on a grid of points. Its first and last rows and columns lie on the
    outermost pixels of the output, and the others are spread evenly between them. Each output
    pixel is blurred with the bilinear interpolation of the four kernels around it, so kernels of
    sum 1 leave a constant image as it is. One application costs one FFT for each linearly
    independent kernel, and a field of more than 64 kernels about as much as ten.

    Args:
        kernels: (rows, columns, h, w), or (rows, columns, C, h, w) for each channel. Each is
            centred on the index `size // 2` and used as given. An `nn.Parameter` is learned.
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

    def __init__(self, kernels: Any, boundary: str = "circular") -> None:
        super().__init__()
        check_choice(boundary, BOUNDARIES, "boundary")
        kernels = real_tensor(kernels, "the kernels")
        if kernels.ndim not in (4, 5):
            raise ValueError(
                f"VaryingBlur takes kernels of shape (rows, columns, h, w) or five axes, not "
                f"{tuple(kernels.shape)}; use Blur for a single kernel"
            )
        hold(self, "kernels", kernel_tensor(kernels, kernels.ndim - 2))
        self.boundary, self.kernel_size = boundary, tuple(kernels.shape[-2:])
        self.trailing_axes = kernels.ndim - 2

    def extra_repr(self) -> str:
        return f"{tuple(self.kernels.shape)}, boundary={self.boundary!r}"

    def weights(self, size: Sequence[int], like: Tensor) -> tuple[Tensor, Tensor]:
        rows, columns = (
            node_weights(range(side), side, count, like)
            for side, count in zip(size, self.kernels.shape[:2], strict=True)
        )
        return rows, columns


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
        The kernels (n, h, w), and the map (n, H, W) that weights the convolution with each.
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
