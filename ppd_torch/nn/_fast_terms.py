"""Operators and functions that equal those of `UnrolledPPD` but are quicker to differentiate."""

from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.fourier import fast_length, fourier_multiply
from ppd_torch.core.items import Scalar
from ppd_torch.core.krylov import LinearMap
from ppd_torch.core.torch_internals import is_readable, is_transformed
from ppd_torch.functions import L1, Function, LeastSquares
from ppd_torch.nn._arguments import without_autocast
from ppd_torch.nn._operators import ChannelOperator
from ppd_torch.operators import (
    Blur,
    LinearOperator,
    WaveletTransform,
    assemble_bands,
    rank_one_factors,
    source_index,
    transfer_function,
)

LEVELS = 3
BLOCK = 2**LEVELS
MATRIX_LIMIT = 1024  # Up to this height plus width, two matrix products beat four FFTs.


class _Linear(torch.autograd.Function):
    """A linear map whose backward pass is its adjoint, which is cheaper than autograd's."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, apply: LinearMap, adjoint: LinearMap) -> Tensor:
        ctx.maps = apply, adjoint
        return apply(x)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Linear.apply(gradient, *reversed(ctx.maps)), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        return ctx.maps[0](tangent)


class ConstantOperator(LinearOperator):
    """Wraps an operator that needs no gradient itself, so that autograd records one node."""

    def __init__(self, operator: LinearOperator) -> None:
        super().__init__()
        self.operator, self.orthonormal_rows = operator, operator.orthonormal_rows

    def forward(self, x: Tensor) -> Tensor:
        return _Linear.apply(x, self.operator, self.operator.adjoint)

    def adjoint(self, y: Tensor) -> Tensor:
        return _Linear.apply(y, self.operator.adjoint, self.operator)

    def item_norms(self, like: Tensor) -> Tensor:
        return self.operator.item_norms(like)

    def output_shape_for(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        return self.operator.output_shape_for(input_shape)


class ConstantFit(Function):
    """‖Mx - b‖² / 2, for an operator M that needs no gradient itself."""

    is_quadratic = True

    def __init__(self, fit: LeastSquares, like: Tensor) -> None:
        super().__init__()
        M = fit.operator
        self.gram = _quickest_gram(M, like) if isinstance(M, Blur) else M.gram
        self.slope = -(M.pull if isinstance(M, ChannelOperator) else fit._pull(like))

    def gradient(self, x: Tensor) -> Tensor:
        return _Linear.apply(x, self.gram, self.gram) + self.slope


def _quickest_gram(blur: Blur, like: Tensor) -> LinearMap:
    """M*M as a function, computed in the way that suits the kernel and the boundary."""
    if blur.trailing_axes != 2:
        return blur.gram
    factors = rank_one_factors(blur._taps(like))
    if factors is not None and blur.boundary != "circular" and sum(like.shape[-2:]) <= MATRIX_LIMIT:
        return _gram_by_matrices(blur, factors, like)
    repeats_edge = blur.boundary in ("reflect", "symmetric", "replicate")
    by_fft = blur._spatial(like) is None and like.dtype in (torch.float32, torch.float64)
    return _gram_on_one_grid(blur, like) if repeats_edge and by_fft else blur.gram


def _gram_by_matrices(blur: Blur, factors: tuple[Tensor, Tensor], like: Tensor) -> LinearMap:
    """For a kernel of rank one, M*M is one matrix on the left and one on the right."""
    left, right = (
        Blur(factor, blur.boundary).gram(
            torch.eye(side, dtype=like.dtype, device=like.device).repeat(*factor.shape[:-2], 1, 1)
        )
        for factor, side in zip(factors, like.shape[-2:], strict=True)
    )

    def gram(x: Tensor) -> Tensor:
        with without_autocast(x):
            return left @ (x @ right)

    return gram


def _gram_on_one_grid(blur: Blur, like: Tensor) -> LinearMap:
    """Compute M*M on one FFT grid, with a mask in place of M's cropping and M*'s padding."""
    height, width = like.shape[-2:]
    (top, bottom), (left, right) = blur._margins(-2), blur._margins(-1)
    needed = top + height + bottom, left + width + right
    grid = [fast_length(side, step=2) for side in needed]  # Even sides are quicker.
    rows = source_index(-top, grid[0] - top, height, blur.boundary, like.device)
    columns = source_index(-left, grid[1] - left, width, blur.boundary, like.device)
    sources = (rows[:, None] * width + columns).flatten()
    frame = like.new_zeros(grid)
    frame[top : top + height, left : left + width] = 1
    transfer = transfer_function(blur._taps(like), grid)

    def gram(x: Tensor) -> Tensor:
        pixels, index = x.flatten(-2), sources.expand(*x.shape[:-2], -1)
        blurred = fourier_multiply(pixels.gather(-1, index).unflatten(-1, grid), transfer)
        spread = fourier_multiply(blurred.mul_(frame), transfer.conj())
        return torch.zeros_like(pixels).scatter_add_(-1, index, spread.flatten(-2)).view_as(x)

    return gram


class BlockHaar(LinearOperator):
    """Three Haar levels as one matrix product on 8×8 blocks, for sides that divide by 8.

    Maps (..., H, W) to (..., H/8, W/8, 8, 8): each block has the layout of `WaveletTransform`.
    """

    orthonormal_rows = orthonormal_columns = True

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        impulses = torch.eye(BLOCK**2, dtype=like.dtype, device=like.device)
        self.matrix = WaveletTransform("haar", LEVELS)(impulses.view(-1, BLOCK, BLOCK)).flatten(1)

    def forward(self, x: Tensor) -> Tensor:
        blocks = x.unflatten(-1, (-1, BLOCK)).unflatten(-3, (-1, BLOCK)).transpose(-3, -2)
        return _multiply(blocks, self.matrix)

    def adjoint(self, y: Tensor) -> Tensor:
        return _multiply(y, self.matrix.T).transpose(-3, -2).flatten(-2).flatten(-3, -2)

    def output_shape_for(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        *leading, height, width = input_shape
        return *leading, height // BLOCK, width // BLOCK, BLOCK, BLOCK


def _multiply(blocks: Tensor, matrix: Tensor) -> Tensor:
    with without_autocast(blocks):
        return (blocks.reshape(-1, BLOCK**2) @ matrix).view(blocks.shape)


class BandL1(L1):
    """The ℓ1 norm of Haar coefficients shaped as `like`, with one weight for each band."""

    def __init__(self, weights: Tensor, like: Tensor, ndim: int) -> None:
        coarse, *levels = WaveletTransform("haar", LEVELS, ndim=ndim).bands(like)
        bands = [coarse, *(band for level in levels for band in level)]
        pairs = zip(weights.unbind(), bands, strict=True)
        coarse, *details = (weight.expand(band.shape[-ndim:]) for weight, band in pairs)
        count = 2**ndim - 1
        finest_first = [details[count * n : count * (n + 1)] for n in reversed(range(LEVELS))]
        super().__init__(assemble_bands(coarse, finest_first))

    def conjugate_prox(self, v: Tensor, step: Scalar) -> Tensor:
        if v.is_complex() or is_transformed() or not is_readable(v):
            return super().conjugate_prox(v, step)
        return _Clip.apply(v, self._weight(v))


class _Clip(torch.autograd.Function):
    """Clip to ±radius. `clamp` takes many more passes for the gradient of its bounds."""

    @staticmethod
    def forward(ctx: Any, v: Tensor, radius: Tensor) -> Tensor:
        clipped = v.clamp(-radius, radius)
        side = (v - clipped).sign_()
        ctx.save_for_backward(side)
        ctx.save_for_forward(side)
        return clipped

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        (side,) = ctx.saved_tensors
        outward = gradient * side
        return gradient.addcmul(outward, side, value=-1), outward

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, growth: Tensor) -> Tensor:
        (side,) = ctx.saved_tensors
        return tangent + side * (growth - side * tangent)
