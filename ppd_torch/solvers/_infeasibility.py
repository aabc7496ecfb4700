"""Telling constraints that cannot be met from slow progress."""

import torch
from torch import Tensor

from ppd_torch.core.items import item_norm, per_item, safe_divide
from ppd_torch.core.momentum import extrapolate
from ppd_torch.solvers._problem import SaddleProblem

CHECK_EVERY = 10


def violation(problem: SaddleProblem, image: Tensor) -> Tensor:
    """The part of Ax - ∇G outside the domain of g*. A curved G leaves no constraint."""
    if not problem.G.is_affine:
        return torch.zeros_like(image)
    shifted = image - problem.G.gradient(image)
    return shifted - problem.g.conjugate().project_to_domain(shifted)


@torch.no_grad()
def is_infeasible(problem: SaddleProblem, x: Tensor, implied: Tensor, budget: int) -> Tensor:
    """Which items have no feasible point within a vast multiple of the size that x should have.

    With r the violation at x, every feasible x' has <A*r, x - x'> ≥ ‖r‖². So where the
    projected gradient of ‖r‖²/2 vanishes and r does not, there is none. An accelerated
    projected gradient method looks for such a point.
    """
    A, project = problem.A, problem.f.project_to_domain
    precision = torch.finfo(x.dtype).eps
    norm = A.item_norms(x)
    step = per_item(safe_divide(torch.ones_like(norm), norm**2), x)
    proven = torch.zeros_like(norm, dtype=torch.bool)
    x = ahead = project(x)
    age = torch.zeros_like(norm)
    for k in range(budget):
        r = violation(problem, A(ahead))
        x_next = project(ahead - step * A.adjoint(r))
        if k % CHECK_EVERY == 0:
            size = torch.maximum(item_norm(ahead), implied)
            distance, slope = item_norm(r), item_norm(ahead - x_next) * norm**2
            violated = distance > 100 * precision**0.75 * norm * size
            rounding = precision * norm**2 * size
            proven |= violated & ((slope + rounding) * size < precision**0.4 * distance**2)
            if (proven | ~violated).all():
                break
        x, (ahead, age) = x_next, extrapolate(x_next, x, ahead, age)
    return proven
