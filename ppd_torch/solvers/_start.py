"""The point that a run starts from."""

from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.checks import real_tensor
from ppd_torch.functions import Function, Weighted
from ppd_torch.solvers._problem import SaddleProblem


def starting_point(problem: SaddleProblem, x0: Any, y0: Any) -> tuple[Tensor, Tensor | None]:
    """x0 and y0 as batches. A missing x0 is zero in the shape that the data implies."""
    y = None if y0 is None else _given(y0, "y0")
    x = _zeros(problem, y) if x0 is None else _batch(_given(x0, "x0"), problem)
    if x.numel() == 0:
        raise ValueError(f"there is nothing to solve for in a batch of shape {tuple(x.shape)}")
    if y is None:
        return x, None
    shape = tuple(dual_like(problem, x).shape)
    if y.shape not in (shape, shape[1:]):
        raise ValueError(f"y0 must have the shape of Ax, {shape}, not {tuple(y.shape)}")
    return x, y.to(x).expand(shape)


def dual_like(problem: SaddleProblem, x: Tensor) -> Tensor:
    return problem.A.output_like(x)


def _given(point: Any, name: str) -> Tensor:
    if isinstance(point, Tensor) and not (point.is_floating_point() or point.is_complex()):
        raise TypeError(f"{name} must hold floating-point values, not {point.dtype}; use .float()")
    return real_tensor(point, name)


def _batch(x: Tensor, problem: SaddleProblem) -> Tensor:
    """Give a batch axis to a single vector or picture."""
    return x[None] if x.ndim <= max(1, problem.A.trailing_axes) else x


@torch.no_grad()
def _zeros(problem: SaddleProblem, y: Tensor | None) -> Tensor:
    duals = [*_examples(problem.g, problem.G), *([] if y is None else [y])]
    examples = [*_examples(problem.f, problem.F), *map(problem.A.adjoint, duals)]
    if not examples:
        raise ValueError("no term of this problem shows the shape of x; pass x0")
    like = max((_batch(example, problem) for example in examples), key=torch.numel)
    weights = [term.weight for term in problem.modules() if isinstance(term, Weighted)]
    items = max((len(weight) for weight in weights if weight.ndim == 1), default=1)
    if len(like) > 1 or items == like.shape[-1]:  # The latter may be meant per entry: refuse it.
        items = len(like)
    return like.new_zeros(items, *like.shape[1:])


def _examples(*terms: Function) -> list[Tensor]:
    return [example for term in terms if (example := term.argument_example()) is not None]
