"""Linear algebra on batches. The first axis counts items, which never affect one another."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

LinearMap = Callable[[Tensor], Tensor]
Scalar = float | Tensor  # One number for all, or one for each item.

DENSE_LIMIT = 1500  # The most unknowns for which a matrix is formed and factorised.
WITHOUT_FLOAT64 = {"mps"}
LANCZOS_STEPS = 60
LANCZOS_MARGIN = 1.01  # Ritz values approach the largest eigenvalue from below.


def flat(x: Tensor) -> Tensor:
    return x.reshape(x.shape[0], -1)


def total(x: Tensor) -> Tensor:
    return flat(x).sum(1)


def dot(x: Tensor, y: Tensor) -> Tensor:
    return total(x * y)


def length(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(flat(x), dim=1)


def per_item(values: Tensor, like: Tensor) -> Tensor:
    """One value per item, shaped to broadcast against `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def shaped(value: Any, like: Tensor) -> Scalar:
    """A number, or one for each item, ready to multiply `like`."""
    return per_item(value, like) if isinstance(value, Tensor) else value


def is_uniform(values: Tensor, like: Tensor) -> bool:
    """Whether `values`, broadcast against `like`, is one number for each item."""
    return values.numel() == (len(values) if values.ndim == like.ndim else 1)


def select(items: Tensor, chosen: Tensor, otherwise: Tensor) -> Tensor:
    return torch.where(per_item(items, chosen), chosen, otherwise)


def ratio(top: Tensor, bottom: Tensor, otherwise: float = 0.0) -> Tensor:
    """top / bottom, and `otherwise` where bottom is zero, with finite gradients."""
    zero = bottom == 0
    return torch.where(zero, otherwise, top / torch.where(zero, 1, bottom))


def or_one(scale: Tensor) -> Tensor:
    """The scale, or 1 where it is zero or NaN and so says nothing."""
    return torch.where(scale > 0, scale, 1)


def squared_modulus(z: Tensor) -> Tensor:
    return torch.addcmul(z.real * z.real, z.imag, z.imag) if z.is_complex() else z * z


def widened(x: Tensor) -> Tensor:
    """In float32 at least: FFTs lack half precision, and it is too coarse to invert a blur."""
    return x.to(torch.promote_types(x.dtype, torch.float32))


def widest_dtype(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type in WITHOUT_FLOAT64 else torch.float64


def fourier_multiply(x: Tensor, spectrum: Tensor) -> Tensor:
    """Multiply by an operator that is diagonal on the grid of `rfft2`."""
    return torch.fft.irfft2(torch.fft.rfft2(widened(x)) * spectrum, s=x.shape[-2:]).to(x.dtype)


def fourier_divide(x: Tensor, spectrum: Tensor) -> Tensor:
    """Solve with a Fourier-diagonal operator, on a batch of pictures or of vectors."""
    if is_uniform(spectrum, x):
        return x / spectrum
    if x.ndim == 2:
        return fourier_multiply(x[:, None], 1 / spectrum[..., None, :])[:, 0]
    return fourier_multiply(x, 1 / spectrum)


def dense(apply: LinearMap, like: Tensor) -> Tensor:
    """The matrices of a linear map on flattened items, as (items, outputs, inputs)."""
    basis = torch.eye(like[0].numel(), dtype=like.dtype, device=like.device)
    columns = [flat(apply(unit.reshape(like.shape[1:]).expand_as(like))) for unit in basis]
    return torch.stack(columns, dim=-1)


def largest_eigenvalue(apply: LinearMap, like: Tensor) -> Tensor:
    """Of a positive semidefinite map, per item: the Lanczos estimate with a safety margin."""
    start = torch.randn(like.shape[1:], generator=torch.Generator().manual_seed(0), device="cpu")
    vector = (start / start.norm()).to(like).expand_as(like)
    previous, coupling = vector, like.new_zeros(len(like))
    diagonal, couplings = [], []
    for _ in range(min(LANCZOS_STEPS, start.numel() + 1)):
        image = apply(vector) - per_item(coupling, like) * previous
        diagonal.append(dot(vector, image))
        image = image - per_item(diagonal[-1], like) * vector
        coupling = length(image)
        couplings.append(coupling)
        previous, vector = vector, ratio(image, per_item(coupling, like))
    lower = torch.stack(diagonal, 1).diag_embed() + torch.stack(couplings[:-1], 1).diag_embed(-1)
    return LANCZOS_MARGIN * torch.linalg.eigvalsh(lower.cpu())[:, -1].to(like)


class Approximation(NamedTuple):
    solution: Tensor
    error: Tensor
    iterations: Tensor


def conjugate_gradients(
    apply: LinearMap, rhs: Tensor, tolerance: Tensor, max_iter: int
) -> Approximation:
    """Solve apply(x) = rhs from zero, until each item's residual is within its tolerance."""
    x, residual, direction = torch.zeros_like(rhs), rhs, rhs
    energy = dot(residual, residual)
    iterations = torch.zeros_like(energy, dtype=torch.long)
    for _ in range(max_iter):
        active = energy.sqrt() > tolerance
        if not active.any():
            break
        image = apply(direction)
        step = per_item(active * ratio(energy, dot(direction, image)), rhs)
        x, residual = x + step * direction, residual - step * image
        energy, previous = dot(residual, residual), energy
        direction = residual + per_item(active * ratio(energy, previous), rhs) * direction
        iterations = iterations + active
    return Approximation(x, energy.sqrt(), iterations)
