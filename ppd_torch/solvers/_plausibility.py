"""Warnings for problems that are valid, but almost surely not what their author meant."""

import warnings

from ppd_torch.functions import Function, GroupL1, Separable
from ppd_torch.operators import Composition, Gradient, LinearOperator, Scaled, Stack
from ppd_torch.solvers._problem import SaddleProblem


def warn_of_likely_mistakes(problem: SaddleProblem) -> None:
    """The warnings point at the line that called `solve`."""
    A, g = problem.A, problem.g
    if g.is_zero and problem.G.is_zero and A.orthonormal_columns:
        message = "without g and G, the problem demands Ax = 0 and so x = 0; for no A, pass None"
        warnings.warn(message, stacklevel=3)
    if isinstance(A, Stack) and isinstance(g, Separable):
        for block, function in zip(A.blocks(), g.blocks(), strict=True):
            _check_groups(block, function)
    else:
        _check_groups(A, g)


def _check_groups(block: LinearOperator, function: Function) -> None:
    while isinstance(block, Composition | Scaled):
        block = block.outer if isinstance(block, Composition) else block.operator
    if not isinstance(block, Gradient) or block.trailing_axes < 3:
        return
    if any(isinstance(part, GroupL1) and part.dim == (-3,) for part in function.modules()):
        axis = -block.trailing_axes - 1
        warnings.warn(
            f"Gradient(ndim={block.trailing_axes}) has its directions on axis {axis}, but GroupL1 "
            f"groups axis -3; for isotropic total variation, pass dim={axis}",
            stacklevel=4,
        )
