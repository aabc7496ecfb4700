"""From operators and functions to the tables that the back ends take.

Types are matched exactly, because a subclass may compute something else.
"""

import functools
from typing import TypeGuard

import numpy as np
import torch
from torch import Tensor

from ppd_torch.backends import Balls, Bands, FilterTable, Misfit, rank_one
from ppd_torch.core.items import Scalar, is_uniform, per_item
from ppd_torch.functions import Conjugate, Function, GroupL1, LeastSquares, Observed
from ppd_torch.operators import Blur, GaussianBlur, Gradient, HaarDetails, Identity, LinearOperator

LONGEST_FACTOR = 41  # Past this many taps a side, FFTs give M*M sooner.
MOST_LEVELS = 4
IDENTITY = FilterTable(np.ones((1, 1, 1, 1)), 0, 0)


def unconjugated(g: Function) -> Function | None:
    """h, if g = h*."""
    return g.function if type(g) is Conjugate else None


def is_blur(operator: LinearOperator) -> TypeGuard[Blur]:
    """Whether this is a blur of planes. The tables cannot describe a blur of volumes."""
    return type(operator) in (Blur, GaussianBlur) and operator.trailing_axes == 2


def needs_gradient(*values: object) -> bool:
    return torch.is_grad_enabled() and any(getattr(v, "requires_grad", False) for v in values)


def per_plane(table: Tensor, like: Tensor) -> Tensor:
    """(planes, h, w) from a (..., h, w) table that broadcasts; one plane if it is for all."""
    if table.shape[:-2].numel() > 1:
        table = table.expand(*like.shape[:-2], -1, -1)
    return table.reshape(-1, *table.shape[-2:])


def spectrum_table(spectrum: Tensor, like: Tensor, ndim: int = 2) -> Tensor:
    """A spectrum on the whole grid of `rfftn`: one for all images of `like`, or one for each."""
    leading = like.shape[:-ndim] if spectrum.shape[:-ndim].numel() > 1 else spectrum.shape[:-ndim]
    whole = spectrum.expand(*leading, *like.shape[-ndim:-1], like.shape[-1] // 2 + 1)
    return whole.resolve_conj().contiguous()


def each_item(value: Scalar, like: Tensor) -> Tensor:
    if isinstance(value, Tensor):
        return value.to(like).reshape(-1).expand(len(like))
    return like.new_full((len(like),), value)


def gram_bands(F: Function, like: Tensor) -> Bands | None:
    """The Hessian of F, if it is a short filter down the columns and one along the rows."""
    if type(F) is not LeastSquares or (weight := F._uniform_weight(like)) is None:
        return None
    if is_blur(F.operator):
        kernel, boundary = F.operator._taps(like), F.operator.boundary
    elif type(F.operator) is Identity:
        kernel, boundary = like.new_ones(1, 1), "circular"
    else:
        return None
    sides = list(zip(kernel.shape[-2:], like.shape[-2:], strict=True))
    if any(taps > LONGEST_FACTOR or 2 * taps - 1 > size for taps, size in sides):
        return None
    factors = rank_one(per_plane(kernel * weight.sqrt(), like).detach().cpu().numpy())
    if factors is None:
        return None
    (columns, rows), (height, width) = factors, like.shape[-2:]
    return Bands(_gram_band(columns, height, boundary), _gram_band(rows, width, boundary))


def _gram_band(taps: np.ndarray, size: int, boundary: str) -> np.ndarray:
    """The band of M*M along one axis: read off a short signal, then stretched in the middle."""
    short, reach = min(size, 4 * taps.shape[1]), taps.shape[1] - 1
    is_used = np.abs(taps).sum(1, keepdims=True) > 0  # Blur refuses taps that are all zero.
    blur = Blur(np.where(is_used, taps, 1).astype(np.float64)[:, None], boundary)
    impulses = torch.eye(short, dtype=torch.float64, device="cpu").expand(len(taps), -1, -1)
    responses = blur(impulses).numpy() * is_used[:, None]
    gram = responses @ responses.swapaxes(1, 2)
    row = np.arange(short)[:, None]
    band = gram[:, row, (row + np.arange(-reach, reach + 1)) % short]
    return band.repeat(np.where(row[:, 0] == short // 2, size - short + 1, 1), axis=1)


def filter_bank(operator: LinearOperator, like: Tensor) -> FilterTable | None:
    """The operator's taps, if it is made of circular convolutions."""
    if type(operator) is Identity:
        return IDENTITY
    if is_blur(operator) and operator.boundary == "circular":
        taps = per_plane(operator._taps(like), like).detach().cpu().numpy()[:, None, ::-1, ::-1]
        return FilterTable(taps, (taps.shape[2] - 1) // 2, (taps.shape[3] - 1) // 2)
    if operator.trailing_axes != 2:
        return None
    if type(operator) is HaarDetails and operator.levels <= MOST_LEVELS:
        bank = _impulse_response(HaarDetails, operator.levels, 2**operator.levels)
        return bank._replace(is_haar=operator.levels == 2)
    if type(operator) is Gradient and operator.boundary == "circular":
        return _impulse_response(Gradient, "circular", 2)
    return None


@functools.cache
def _impulse_response(kind: type, argument: object, side: int) -> FilterTable:
    """For an operator that sees a square of this side, below and to the right."""
    impulse = torch.zeros(side, side, dtype=torch.float64, device="cpu")
    impulse[-1, -1] = 1
    taps = kind(argument)(impulse).flip(-2, -1).reshape(1, -1, side, side)
    return FilterTable(taps.numpy(), 0, 0)


def prox_table(g: Function, output: Tensor, delta: Tensor) -> Balls | Misfit | None:
    """τ ↦ δ prox_{g/δ}(τ/δ) on a block shaped as `output`, if the back ends know it."""
    h, gains = unconjugated(g), delta / (1 + delta)
    if type(h) is GroupL1 and output.ndim > 4:
        if {dim % output.ndim for dim in h.dim} != {1, output.ndim - 3}:
            return None
        lengths = output[:, :1, ..., :1, :, :]
        weight = h._weight(lengths)
        if weight.shape[-2:].numel() > 1:
            return None
        weight = weight.expand_as(lengths[..., :1, :1]).reshape(len(output), -1)
        return Balls((weight * delta[:, None]).contiguous())
    if output.ndim != 4:
        return None
    basis = torch.eye(output.shape[1], dtype=output.dtype, device=output.device)
    if type(h) is Observed:
        shape = *output.shape[:2], *h.target.shape[-2:]
        mask = h.mask_in_prox(per_item(delta, output))
        if mask is not None:
            mask = mask.expand(len(output), 1, *shape[2:]).to(output).contiguous()
        clipped = None if h.clipped is None else h.clipped.expand(shape).contiguous()
        basis = basis if h.basis is None else h.basis.to(output).contiguous()
        return Misfit(gains, _copy(h.target.to(output).expand(shape)), mask, clipped, basis)
    if type(h) is LeastSquares and h.is_elementwise and is_uniform(h._weight(output), output):
        scaled = delta * each_item(h._weight(output), output)
        target = _copy(h._fitted("target", output).expand_as(output))
        return Misfit(scaled / (1 + scaled), target, None, None, basis)
    return None


def _copy(target: Tensor) -> Tensor:
    """y is computed when it is first read, by which time the caller may have reused the target."""
    return target.clone(memory_format=torch.contiguous_format)
