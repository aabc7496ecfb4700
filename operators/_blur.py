"""Convolution with a choice of boundary."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.caching import frozen, hold
from ppd_torch.core.checks import check_broadcast, check_choice, check_input, real_tensor
from ppd_torch.core.fourier import fast_length, fourier_multiply
from ppd_torch.core.items import item_maxima, squared_modulus
from ppd_torch.core.krylov import largest_eigenvalue
from ppd_torch.core.precision import widened, widest_dtype
from ppd_torch.core.torch_internals import is_readable
from ppd_torch.operators._base import LinearOperator
from ppd_torch.operators._convolution import Convolution, FourierConvolution, spatial_convolution
from ppd_torch.operators._padding import fold, pad
from ppd_torch.operators._psf import gaussian_kernel

BOUNDARIES = ("circular", "reflect", "replicate", "zeros", "symmetric", "valid")
NORM_ITERATIONS = 12
MOST_DFT_TAPS = 48  # Up to this side, two small products beat an FFT of the whole grid.


def kernel_tensor(kernel: Any) -> Tensor:
    """Validate a kernel, or several on leading axes."""
    kernel = real_tensor(kernel, "the kernel")
    if kernel.ndim < 2 or kernel.numel() == 0:
        raise ValueError(
            f"a kernel has the shape (h, w), (C, h, w) or (B, 1, h, w), not {tuple(kernel.shape)}; "
            "make a single row with kernel[None]"
        )
    if is_readable(kernel) and not kernel.flatten(-2).any(-1).all():
        raise ValueError("the kernel is all zero, so it would erase the picture; check its source")
    return kernel


def check_fit(kernel: Tensor, images: Tensor) -> None:
    check_broadcast(
        kernel.shape[:-2],
        images.shape[:-2],
        f"kernels of shape {tuple(kernel.shape)} do not fit images of shape "
        f"{tuple(images.shape)}; give (h, w), (C, h, w) per channel or (B, 1, h, w) per image",
    )


class Blur(LinearOperator):
    """Convolution: y[i] = Σⱼ kernel[j] x[i - j + size // 2], along the last two axes.

    Small kernels are applied directly, small ones of rank one as two passes, and the rest
    by FFT. A kernel larger than the picture meets its boundary repeatedly.

    Args:
        kernel: Used as given, without normalising: (h, w) for all, (C, h, w) per channel or
            (B, 1, h, w) per image. An `nn.Parameter` is learned.
        boundary: What lies past the edge of `a b c`: "circular" (b c | a b c), "reflect"
            (c b | a b c), "symmetric" (b a | a b c), "replicate" (a a | a b c) or "zeros".
            "valid" assumes nothing, and the output shrinks by the kernel's size less one.
    """

    kernel: Tensor
    trailing_axes = 2

    def __init__(self, kernel: Any, boundary: str = "circular") -> None:
        super().__init__()
        check_choice(boundary, BOUNDARIES, "boundary")
        self.boundary = boundary
        hold(self, "kernel", kernel_tensor(kernel))

    def extra_repr(self) -> str:
        return f"{tuple(self.kernel.shape)}, boundary={self.boundary!r}"

    def forward(self, x: Tensor) -> Tensor:
        check_input(x, 2, self)
        self.output_shape_for(x.shape)
        if self._wraps_by_fft(x):
            return fourier_multiply(x, self._transfer(x))
        for dim in (-2, -1):
            x = pad(x, dim, *self._margins(dim), self.boundary)
        return self._convolution(x, 0).shrink(x)

    def adjoint(self, y: Tensor) -> Tensor:
        check_input(y, 2, self)
        if self._wraps_by_fft(y):
            return fourier_multiply(y, self._transfer(y).conj())
        x = self._convolution(y, 1).grow(y)
        for dim in (-2, -1):
            x = fold(x, dim, *self._margins(dim), self.boundary)
        return x

    def gram(self, x: Tensor) -> Tensor:
        check_input(x, 2, self)
        spectrum = self._once("gram", x, lambda: self.gram_spectrum(x))
        return super().gram(x) if spectrum is None else fourier_multiply(x, spectrum)

    def norm(self, input_shape: Sequence[int]) -> Tensor:
        bound = super().norm(input_shape)
        if self.boundary == "circular" or not is_readable(self.kernel) or self.kernel.min() >= 0:
            return bound
        # The bound is blind to taps that cancel.
        with torch.no_grad():
            estimate = largest_eigenvalue(frozen(self).gram, self._example(input_shape)).sqrt()
        return bound * (estimate[0] / bound.detach()).clamp(max=1)

    def output_shape_for(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        if self.boundary != "valid":
            return input_shape
        (height, width), (h, w) = input_shape[-2:], self.kernel.shape[-2:]
        if h > height or w > width:
            raise ValueError(
                f"a {h}x{w} kernel leaves nothing valid of a {height}x{width} image; "
                "use a smaller kernel or another boundary"
            )
        return *input_shape[:-2], height - h + 1, width - w + 1

    def _taps(self, like: Tensor) -> Tensor:
        kernel = self.kernel
        while kernel.ndim > like.ndim and len(kernel) == 1:
            kernel = kernel[0]
        check_fit(kernel, like)
        return kernel.to(like)

    def _margins(self, dim: int) -> tuple[int, int]:
        size = 1 if self.boundary == "valid" else self.kernel.shape[dim]
        return (size - 1) // 2, size // 2

    def _spatial(self, like: Tensor) -> Convolution | None:
        return self._once("spatial", like, lambda: spatial_convolution(self._taps(like)))

    def _wraps_by_fft(self, like: Tensor) -> bool:
        return self.boundary == "circular" and self._spatial(like) is None

    def _convolution(self, like: Tensor, growth: int) -> Convolution:
        height, width = (like.shape[d] + growth * (self.kernel.shape[d] - 1) for d in (-2, -1))
        return self._spatial(like) or self._once(
            ("fourier", growth), like, lambda: FourierConvolution(self._taps(like), (height, width))
        )

    def _transfer(self, like: Tensor) -> Tensor:
        size = like.shape[-2:]
        return self._once("transfer", like, lambda: transfer_function(self._taps(like), size))

    def fourier_spectrum(self, like: Tensor) -> Tensor | None:
        return self._transfer(like) if self.boundary == "circular" else None

    def is_fourier_diagonal(self, like: Tensor) -> bool:
        return self.boundary == "circular"

    def gram_ceiling(self, like: Tensor) -> Tensor:
        if self.boundary == "valid":  # Its rows are among the circular blur's.
            return squared_modulus(self._transfer(like))
        return super().gram_ceiling(like)

    def norm_bounds(self, like: Tensor) -> Tensor:
        if self.boundary == "circular":
            return super().norm_bounds(like)
        taps = self._taps(like)
        if self.boundary in ("zeros", "valid"):  # Both are part of a larger circular blur.
            grid = [fast_length(like.shape[d] + taps.shape[d]) for d in (-2, -1)]
            return item_maxima(transfer_function(taps, grid).abs(), like)
        return item_maxima(_squared_norm_bound(taps, self.boundary, like.shape), like).sqrt()


def transfer_function(kernel: Tensor, size: Sequence[int]) -> Tensor:
    """The eigenvalues of circular convolution on a picture of this size, as `rfft2` orders them."""
    wrapped = widened(kernel)
    if max(kernel.shape[-2:]) <= MOST_DFT_TAPS:
        rows = _dft_matrix(size[0], size[0], kernel.shape[-2], wrapped)
        columns = _dft_matrix(size[1], size[1] // 2 + 1, kernel.shape[-1], wrapped)
        return rows @ (wrapped.to(rows.dtype) @ columns.T)
    for dim in (-1, -2):
        taps, shape = kernel.shape[dim], list(wrapped.shape)
        shape[dim] = size[dim]
        position = (torch.arange(taps, device=kernel.device) - taps // 2) % size[dim]
        wrapped = wrapped.new_zeros(shape).index_add(dim, position, wrapped)
    return torch.fft.rfft2(wrapped)


def _dft_matrix(period: int, frequencies: int, taps: int, like: Tensor) -> Tensor:
    k, t = torch.arange(frequencies, device=like.device), torch.arange(taps, device=like.device)
    # Reducing whole numbers keeps the angles accurate.
    turns = (k[:, None] * (t - taps // 2) + period // 2) % period - period // 2
    angle = turns.to(like.dtype) * (-2 * math.pi / period)
    return torch.complex(angle.cos(), angle.sin())


def _squared_norm_bound(kernel: Tensor, boundary: str, shape: Sequence[int]) -> Tensor:
    """A bound on ‖A‖² for each kernel, where the boundary counts edge pixels more than once.

    For a matrix G ≥ |A*A| and any positive v, ‖A‖² ≤ max(Gv / v) (Collatz and Wielandt), and
    power iterations on v tighten this. They run on a small picture, which is then stretched
    in the middle until its edges no longer see each other, as on the real one.
    """
    blur = frozen(Blur(widened(kernel.abs()), boundary))
    small = [min(shape[dim], 4 * kernel.shape[dim]) for dim in (-2, -1)]
    v = blur.kernel.new_ones(*kernel.shape[:-2], *small)
    for _ in range(NORM_ITERATIONS):
        v = blur.gram(v)
        # The constant keeps v positive where the kernel shifts a pixel out of sight.
        v = v / v.mean((-2, -1), keepdim=True) + 1e-2
    for dim in (-2, -1):
        extra = min(shape[dim] - small[dim], 2 * kernel.shape[dim])
        head, tail = v.tensor_split(2, dim) if extra else (v, v.narrow(dim, 0, 0))
        v = torch.cat([pad(head, dim, 0, extra, "replicate"), tail], dim)
    growth = blur.gram(v) / v
    return _ceiling_without_kink(growth.flatten(-2)).to(kernel.dtype)[..., None, None]


def _ceiling_without_kink(values: Tensor) -> Tensor:
    """At most 0.1% above the maximum, with the slope of the mean where all values tie.

    A symmetric kernel is such a tie, and there the maximum would disagree with finite differences.
    """
    mean = values.mean(-1)
    above, below = values.amax(-1) - mean, mean - values.amin(-1)
    excess = torch.maximum(above, torch.minimum(below, 1e-3 * mean))
    is_rounding = excess < 64 * torch.finfo(values.dtype).eps * mean
    return mean + torch.where(is_rounding, excess.detach(), excess)


class GaussianBlur(Blur):
    """`Blur` with `gaussian_kernel(sigma, size)`; `size=None` reaches three sigma each way."""

    def __init__(
        self, size: int | None = None, sigma: float = 1.0, boundary: str = "circular"
    ) -> None:
        super().__init__(gaussian_kernel(sigma, size), boundary)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "GaussianBlur":
        # Follow `.to()` to its device but not to its dtype, which would round the taps for good.
        device = fn(self.kernel.float()).device
        self.kernel = self.kernel.to(device, widest_dtype(device))
        return self
