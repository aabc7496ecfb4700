"""MINRES (Paige and Saunders, 1975), for symmetric systems that may be indefinite or singular."""

import torch
from torch import Tensor

from ppd_torch.core.items import dot, item_norm, safe_divide
from ppd_torch.core.krylov import Approximation, LinearMap


def minres(apply: LinearMap, rhs: Tensor, tol: float, max_iter: int) -> Approximation:
    """Solve apply(x) = rhs for each row, to a residual of `tol` relative to the row.

    The error that comes back is the relative residual, measured afresh: on a system with no
    solution, the recurrence's own estimate can fall while x grows without bound.
    """
    size = item_norm(rhs)[:, None]
    left = (size > 0).to(rhs.dtype)  # The relative residual, with a sign.
    v, v_before = safe_divide(rhs, size), torch.zeros_like(rhs)
    x = direction = direction_before = torch.zeros_like(rhs)
    coupling = sine = sine_before = torch.zeros_like(size)
    cosine = cosine_before = torch.ones_like(size)
    iterations = torch.zeros_like(size, dtype=torch.long)
    for _ in range(max_iter):
        active = left.abs() > tol
        if not active.any():
            break
        # Lanczos gives the next column of a tridiagonal matrix.
        image = apply(v) - coupling * v_before
        diagonal = dot(v, image)[:, None]
        image = image - diagonal * v
        below = item_norm(image)[:, None]
        # The last two rotations and a new one make it a column of a triangular matrix.
        top, turned = sine_before * coupling, cosine_before * coupling
        middle, corner = cosine * turned + sine * diagonal, cosine * diagonal - sine * turned
        pivot = torch.hypot(corner, below)
        cosine_before, sine_before = cosine, sine
        cosine, sine = safe_divide(corner, pivot), safe_divide(below, pivot)
        update = safe_divide(v - middle * direction - top * direction_before, pivot) * active
        direction_before, direction = direction, update
        x, left = x + cosine * left * direction, -sine * left
        v_before, v, coupling = v, safe_divide(image, below), below
        iterations = iterations + active
    x = x * size
    return Approximation(x, safe_divide(item_norm(apply(x) - rhs), size[:, 0]), iterations[:, 0])
