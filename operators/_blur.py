"""Convolution with a choice of boundary."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.caching import frozen, hold
from ppd_torch.core.checks import (
    check_broadcast,
    check_choice,
    check_input,
    check_ndim,
    real_tensor,
)
from ppd_torch.core.complex import by_parts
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
# Up to this side, two small matrix products give a kernel's spectrum sooner than an FFT does.
MOST_DFT_TAPS = 48


def kernel_tensor(kernel: Any, ndim: int = 2) -> Tensor:
    """Validate a kernel with `ndim` spatial axes, or several of them on leading axes."""
    kernel = real_tensor(kernel, "the kernel")
    if kernel.ndim < ndim or kernel.numel() == 0:
        sides, part = _side_names(ndim), "plane" if ndim == 3 else "row"
        raise ValueError(
            f"a kernel has the shape ({sides}), (C, {sides}) or (B, 1, {sides}), not "
            f"{tuple(kernel.shape)}; make a single {part} with kernel[None]"
        )
    if is_readable(kernel) and not kernel.flatten(-ndim).any(-1).all():
        raise ValueError("the kernel is all zero, so it would erase the image; check its source")
    return kernel


def check_fit(kernel: Tensor, images: Tensor, ndim: int = 2) -> None:
    """Require that the kernel's leading axes broadcast against those of the images."""
    sides = _side_names(ndim)
    volumes = "; for a volume, pass ndim=3" if ndim == 2 and kernel.ndim > 2 else ""
    check_broadcast(
        kernel.shape[:-ndim],
        images.shape[:-ndim],
        f"kernels of shape {tuple(kernel.shape)} do not fit images of shape {tuple(images.shape)}; "
        f"give ({sides}), (C, {sides}) per channel or (B, 1, {sides}) per image{volumes}",
    )


def _side_names(ndim: int) -> str:
    return ", ".join("dhw"[-ndim:])


class Blur(LinearOperator):
    """Convolution: y[i] = Σⱼ kernel[j] x[i - j + size // 2], along the last `ndim` axes.

    Small kernels are applied directly, small ones of rank one as two passes, and the rest
    by FFT. A kernel larger than the image meets its boundary repeatedly.

    Args:
        kernel: Used as given, without normalising: (h, w) for all, (C, h, w) per channel or
            (B, 1, h, w) per image. An `nn.Parameter` is learned.
        boundary: What lies past the edge of `a b c`: "circular" (b c | a b c), "reflect"
            (c b | a b c), "symmetric" (b a | a b c), "replicate" (a a | a b c) or "zeros".
            "valid" assumes nothing, and the output shrinks by the kernel's size less one.
        ndim: 2 for images. With 3, the last three axes of the kernel and of the input are
            Z, Y and X.

    Examples:
        >>> import torch
        >>> from ppd_torch.operators import Blur
        >>> blur = Blur(torch.ones(3, 5, 5) / 75, "valid", ndim=3)
        >>> blur(torch.rand(2, 16, 32, 32)).shape
        torch.Size([2, 14, 28, 28])
    """

    kernel: Tensor
    trailing_axes = 2

    def __init__(self, kernel: Any, boundary: str = "circular", ndim: int = 2) -> None:
        super().__init__()
        check_choice(boundary, BOUNDARIES, "boundary")
        self.boundary = boundary
        self.trailing_axes = self.fourier_ndim = check_ndim(ndim)
        hold(self, "kernel", kernel_tensor(kernel, self.trailing_axes))

    @property
    def _axes(self) -> range:
        return range(-self.trailing_axes, 0)

    def extra_repr(self) -> str:
        return f"{tuple(self.kernel.shape)}, boundary={self.boundary!r}, ndim={self.trailing_axes}"

    def forward(self, x: Tensor) -> Tensor:
        check_input(x, self.trailing_axes, self)
        if x.is_complex():
            return by_parts(self.forward, x)
        self.output_shape_for(x.shape)
        if self._wraps_by_fft(x):
            return fourier_multiply(x, self._transfer(x), self.trailing_axes)
        for dim in self._axes:
            x = pad(x, dim, *self._margins(dim), self.boundary)
        return self._convolution(x, 0).shrink(x)

    def adjoint(self, y: Tensor) -> Tensor:
        check_input(y, self.trailing_axes, self)
        if y.is_complex():
            return by_parts(self.adjoint, y)
        if self._wraps_by_fft(y):
            return fourier_multiply(y, self._transfer(y).conj(), self.trailing_axes)
        x = self._convolution(y, 1).grow(y)
        for dim in self._axes:
            x = fold(x, dim, *self._margins(dim), self.boundary)
        return x

    def gram(self, x: Tensor) -> Tensor:
        check_input(x, self.trailing_axes, self)
        if x.is_complex():
            return by_parts(self.gram, x)
        spectrum = self._once("gram", x, lambda: self.gram_spectrum(x))
        if spectrum is None:
            return super().gram(x)
        return fourier_multiply(x, spectrum, self.trailing_axes)

    def norm(self, input_shape: Sequence[int]) -> Tensor:
        bound = super().norm(input_shape)
        if self.boundary == "circular" or not is_readable(self.kernel) or self.kernel.min() >= 0:
            return bound
        # The bound uses the magnitudes of the taps, so it is loose where they cancel.
        with torch.no_grad():
            estimate = largest_eigenvalue(frozen(self).gram, self._example(input_shape)).sqrt()
        return bound * (estimate[0] / bound.detach()).clamp(max=1)

    def output_shape_for(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        if self.boundary != "valid":
            return input_shape
        ndim = self.trailing_axes
        size, taps = input_shape[-ndim:], self.kernel.shape[-ndim:]
        valid = [side - reach + 1 for side, reach in zip(size, taps, strict=True)]
        if any(side < 1 for side in valid):
            raise ValueError(
                f"a {'x'.join(map(str, taps))} kernel leaves nothing valid of a "
                f"{'x'.join(map(str, size))} image; use a smaller kernel or another boundary"
            )
        return *input_shape[:-ndim], *valid

    def _taps(self, like: Tensor) -> Tensor:
        kernel = self.kernel
        while kernel.ndim > like.ndim and len(kernel) == 1:
            kernel = kernel[0]
        check_fit(kernel, like, self.trailing_axes)
        return kernel.to(like)

    def _margins(self, dim: int) -> tuple[int, int]:
        size = 1 if self.boundary == "valid" else self.kernel.shape[dim]
        return (size - 1) // 2, size // 2

    def _spatial(self, like: Tensor) -> Convolution | None:
        return self._once(
            "spatial", like, lambda: spatial_convolution(self._taps(like), self.trailing_axes)
        )

    def _wraps_by_fft(self, like: Tensor) -> bool:
        return self.boundary == "circular" and self._spatial(like) is None

    def _convolution(self, like: Tensor, growth: int) -> Convolution:
        """The convolution for a padded input (`growth` 0) or for an output (`growth` 1)."""
        size = [like.shape[d] + growth * (self.kernel.shape[d] - 1) for d in self._axes]
        return self._spatial(like) or self._once(
            ("fourier", growth), like, lambda: FourierConvolution(self._taps(like), size)
        )

    def _transfer(self, like: Tensor) -> Tensor:
        size = like.shape[-self.trailing_axes :]
        return self._once("transfer", like, lambda: transfer_function(self._taps(like), size))

    def fourier_spectrum(self, like: Tensor) -> Tensor | None:
        return self._transfer(like) if self.boundary == "circular" else None

    def is_fourier_diagonal(self, like: Tensor) -> bool:
        return self.boundary == "circular"

    def gram_ceiling(self, like: Tensor) -> Tensor:
        if self.boundary == "valid":  # Its matrix is a subset of the circular blur's rows.
            return squared_modulus(self._transfer(like))
        return super().gram_ceiling(like)

    def norm_bounds(self, like: Tensor) -> Tensor:
        if self.boundary == "circular":
            return super().norm_bounds(like)
        taps = self._taps(like)
        if self.boundary in ("zeros", "valid"):  # Both are part of a larger circular blur.
            grid = [fast_length(like.shape[d] + taps.shape[d]) for d in self._axes]
            return item_maxima(transfer_function(taps, grid).abs(), like)
        size = like.shape[-self.trailing_axes :]
        return item_maxima(_squared_norm_bound(taps, self.boundary, size), like).sqrt()


def transfer_function(kernel: Tensor, size: Sequence[int]) -> Tensor:
    """The eigenvalues of circular convolution on a grid of this size, as `rfftn` orders them."""
    wrapped = widened(kernel)
    if len(size) == 2 and max(kernel.shape[-2:]) <= MOST_DFT_TAPS:
        rows = _dft_matrix(size[0], size[0], kernel.shape[-2], wrapped)
        columns = _dft_matrix(size[1], size[1] // 2 + 1, kernel.shape[-1], wrapped)
        return rows @ (wrapped.to(rows.dtype) @ columns.T)
    for dim in range(-1, -len(size) - 1, -1):
        taps, shape = kernel.shape[dim], list(wrapped.shape)
        shape[dim] = size[dim]
        position = (torch.arange(taps, device=kernel.device) - taps // 2) % size[dim]
        wrapped = wrapped.new_zeros(shape).index_add(dim, position, wrapped)
    return torch.fft.rfftn(wrapped, dim=list(range(-len(size), 0)))


def _dft_matrix(period: int, frequencies: int, taps: int, like: Tensor) -> Tensor:
    k, t = torch.arange(frequencies, device=like.device), torch.arange(taps, device=like.device)
    # The product is reduced modulo the period while it is an integer, which keeps angles accurate.
    turns = (k[:, None] * (t - taps // 2) + period // 2) % period - period // 2
    angle = turns.to(like.dtype) * (-2 * math.pi / period)
    return torch.complex(angle.cos(), angle.sin())


def _squared_norm_bound(kernel: Tensor, boundary: str, shape: Sequence[int]) -> Tensor:
    """A bound on ‖A‖² for each kernel, where the boundary counts edge pixels more than once.

    For a matrix G ≥ |A*A| and any positive v, ‖A‖² ≤ max(Gv / v) (Collatz and Wielandt), and
    power iterations on v tighten this. They run on a small image, which is then stretched
    in the middle until its edges no longer see each other, as on the real one.
    """
    ndim, axes = len(shape), tuple(range(-len(shape), 0))
    blur = frozen(Blur(widened(kernel.abs()), boundary, ndim))
    small = [min(shape[dim], 4 * kernel.shape[dim]) for dim in axes]
    v = blur.kernel.new_ones(*kernel.shape[:-ndim], *small)
    for _ in range(NORM_ITERATIONS):
        v = blur.gram(v)
        # The constant keeps v positive where the kernel shifts a pixel out of sight.
        v = v / v.mean(axes, keepdim=True) + 1e-2
    for dim in axes:
        extra = min(shape[dim] - small[dim], 2 * kernel.shape[dim])
        head, tail = v.tensor_split(2, dim) if extra else (v, v.narrow(dim, 0, 0))
        v = torch.cat([pad(head, dim, 0, extra, "replicate"), tail], dim)
    growth = blur.gram(v) / v
    bound = _ceiling_without_kink(growth.flatten(-ndim)).to(kernel.dtype)
    return bound.reshape(*bound.shape, *[1] * ndim)


def _ceiling_without_kink(values: Tensor) -> Tensor:
    """Bound the maximum from above, within 0.1%, by a function that is smooth where values tie.

    All values tie for a symmetric kernel. The maximum has a kink there, so its gradient would
    disagree with finite differences; this function has the gradient of the mean instead.
    """
    mean = values.mean(-1)
    above, below = values.amax(-1) - mean, mean - values.amin(-1)
    excess = torch.maximum(above, torch.minimum(below, 1e-3 * mean))
    is_rounding = excess < 64 * torch.finfo(values.dtype).eps * mean
    return mean + torch.where(is_rounding, excess.detach(), excess)


class GaussianBlur(Blur):
    """`Blur` with `gaussian_kernel(sigma, size)`; `size=None` reaches three sigma each way.

    Args:
        size: The side of the kernel in pixels.
        sigma: Its standard deviation in pixels.
        boundary: As for `Blur`.

    Examples:
        >>> import torch
        >>> from ppd_torch.operators import GaussianBlur
        >>> GaussianBlur(5, 1.0, "valid")(torch.rand(3, 16, 16)).shape
        torch.Size([3, 12, 12])
    """

    def __init__(
        self, size: int | None = None, sigma: float = 1.0, boundary: str = "circular"
    ) -> None:
        super().__init__(gaussian_kernel(sigma, size), boundary)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "GaussianBlur":
        # Follow `.to()` to its device but not to its dtype, which would round the taps for good.
        device = fn(self.kernel.float()).device
        self.kernel = self.kernel.to(device, widest_dtype(device))
        return self
