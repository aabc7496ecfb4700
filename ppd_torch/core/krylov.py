"""Methods that know a linear map only by applying it. Each item is treated separately."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ppd_torch.core.items import Scalar, dot, flat, item_norm, or_one, per_item, safe_divide

LinearMap = Callable[[Tensor], Tensor]
DENSE_LIMIT = 1500  # The most unknowns for which a matrix is formed and factorised.
LANCZOS_STEPS = 60
LANCZOS_MARGIN = 1.01  # Ritz values approach the largest eigenvalue from below.


def dense(apply: LinearMap, like: Tensor) -> Tensor:
    """The matrices of a linear map on flattened items, as (items, outputs, inputs)."""
    basis = torch.eye(like[0].numel(), dtype=like.dtype, device=like.device)
    columns = [flat(apply(unit.reshape(like.shape[1:]).expand_as(like))) for unit in basis]
    return torch.stack(columns, dim=-1)


def largest_eigenvalue(
    apply: LinearMap, like: Tensor, margin: float = LANCZOS_MARGIN, steps: int = LANCZOS_STEPS
) -> Tensor:
    """Estimate each item's largest eigenvalue of a positive semidefinite map, with a margin.

    The Lanczos method reduces the map to a small tridiagonal matrix with nearly the same extreme
    eigenvalues. It starts from a fixed vector, so the result is the same on every call.
    """
    start = torch.randn(like.shape[1:], generator=torch.Generator().manual_seed(0), device="cpu")
    vector = (start / start.norm()).to(like).expand_as(like)
    previous, coupling = vector, like.real.new_zeros(len(like))
    diagonal, couplings = [], []
    # The map is divided by its gain on the start, so that squares neither overflow nor vanish.
    gain = or_one(flat(apply(vector)).abs().amax(1))
    for _ in range(min(steps, start.numel() + 1)):
        image = apply(vector) / per_item(gain, like) - per_item(coupling, like) * previous
        diagonal.append(dot(vector, image))
        image = image - per_item(diagonal[-1], like) * vector
        coupling = item_norm(image)
        couplings.append(coupling)
        previous, vector = vector, safe_divide(image, per_item(coupling, like))
    lower = torch.stack(diagonal, 1).diag_embed() + torch.stack(couplings[:-1], 1).diag_embed(-1)
    return margin * gain * torch.linalg.eigvalsh(lower.cpu())[:, -1].to(coupling)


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
        step = per_item(active * safe_divide(energy, dot(direction, image)), rhs)
        x, residual = x + step * direction, residual - step * image
        energy, previous = dot(residual, residual), energy
        direction = residual + per_item(active * safe_divide(energy, previous), rhs) * direction
        iterations = iterations + active
    return Approximation(x, energy.sqrt(), iterations)


def solve_damped(apply: LinearMap, step: Scalar, rhs: Tensor) -> Tensor:
    """Solve x + step apply(x) = rhs to rounding error, as the prox of a quadratic must."""
    tolerance = 8 * torch.finfo(rhs.dtype).eps * item_norm(rhs)
    limit = 10 * rhs[0].numel()
    return conjugate_gradients(lambda x: x + step * apply(x), rhs, tolerance, limit).solution
