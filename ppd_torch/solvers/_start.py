"""The point that a run starts from."""

import warnings
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.checks import data_tensor
from ppd_torch.core.complex import matched
from ppd_torch.functions import Box, Function, NormBall, Separable, Weighted
from ppd_torch.operators import LinearOperator, Matrix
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
    return x, matched(y, x).expand(shape)


def dual_like(problem: SaddleProblem, x: Tensor) -> Tensor:
    """Zeros in the shape of y, which take no memory."""
    return problem.A.output_like(x)


def _given(point: Any, name: str) -> Tensor:
    if isinstance(point, Tensor) and not (point.is_floating_point() or point.is_complex()):
        raise TypeError(f"{name} must hold floating-point values, not {point.dtype}; use .float()")
    return data_tensor(point, name)


def _batch(x: Tensor, problem: SaddleProblem) -> Tensor:
    """Give a batch axis to a single vector or image."""
    axes = max(operator.trailing_axes for operator in _operators_on_x(problem))
    if x.ndim > max(1, problem.A.trailing_axes if not problem.is_uncoupled else axes):
        return x
    if x.ndim == 2:
        _check_is_one_image(x, problem)
    return x[None]


def _check_is_one_image(x: Tensor, problem: SaddleProblem) -> None:
    """Two axes could be one image, or a batch of vectors that an image operator was given."""
    rows, columns = x.shape
    message = (
        f"A acts on images, and x of shape {(rows, columns)} looks like a batch of vectors. For "
        "signals use ndim=1, and for flattened images Reshape; if it is one image, give the data "
        "a batch axis"
    )
    has_matrix = any(isinstance(operator, Matrix) for operator in _operators_on_x(problem))
    if (has_matrix or rows <= 3) and columns >= rows**2:
        raise ValueError(message)
    if has_matrix or columns >= 8 * rows:
        warnings.warn(message, UserWarning, stacklevel=2)


def _operators_on_x(problem: SaddleProblem) -> list[LinearOperator]:
    """A, and those within terms such as `LeastSquares`."""
    terms = [
        part
        for term in (problem.f, problem.F)
        for part in term.modules()
        if isinstance(part, Function)
    ]
    inner = [
        child for term in terms for child in term.children() if isinstance(child, LinearOperator)
    ]
    return [problem.A, *inner]


@torch.no_grad()
def _zeros(problem: SaddleProblem, y: Tensor | None) -> Tensor:
    duals = [*_examples(problem.g, problem.G), *([] if y is None else [y])]
    examples = [*_examples(problem.f, problem.F), *map(problem.A.adjoint, duals)]
    like = max((_batch(e, problem) for e in examples or [_from_shapes(problem)]), key=torch.numel)
    return like.new_zeros(
        len(like) if len(like) > 1 else _count_items(problem, like), *like.shape[1:]
    )


def _examples(*terms: Function) -> list[Tensor]:
    return [example for term in terms if (example := term.argument_example()) is not None]


def _from_shapes(problem: SaddleProblem) -> Tensor:
    """An example of x from weaker evidence: the width of a matrix, or the shape of bounds."""
    examples = [*_bounds(problem.f)]
    held = [
        t for t in (*problem.buffers(), *problem.parameters()) if t.ndim and t.is_floating_point()
    ]
    dtype = reduce(
        torch.promote_types,
        [t.dtype for t in held],
        held[0].dtype if held else torch.get_default_dtype(),
    )
    for operator in _operators_on_x(problem):
        if (
            operator.input_shape is not None
            and len(operator.input_shape) >= problem.A.trailing_axes
        ):
            examples.append(
                torch.zeros(operator.input_shape, device=held[0].device if held else None)
            )
    if not examples and not isinstance(problem.g, Separable):
        examples = [problem.A.adjoint(bound.nan_to_num(0, 0, 0)) for bound in _bounds(problem.g)]
    if not examples:
        raise ValueError("no term of this problem shows the shape of x; pass x0")
    shape = torch.broadcast_tensors(*examples)[0].shape
    return examples[-1].new_zeros(shape, dtype=dtype)


def _bounds(function: Function) -> list[Tensor]:
    boxes = [part for part in function.modules() if isinstance(part, Box)]
    return [bound for box in boxes for bound in (box.lower, box.upper) if bound.ndim]


def _count_items(problem: SaddleProblem, like: Tensor) -> int:
    """The size of the batch, where only weights, bounds or matrices differ between the items."""
    parts = list(problem.modules())
    vectors = [part.weight for part in parts if isinstance(part, Weighted)]
    vectors += [part.radius for part in parts if isinstance(part, NormBall)]
    # A vector as long as an item may be meant per entry. It is not counted, and so gets refused.
    counts = [len(v) for v in vectors if v.ndim == 1 and len(v) != like.shape[-1]]
    counts += [len(bound) for bound in _bounds(problem.f) if bound.ndim == like.ndim]
    if like.ndim == 2:
        counts += [
            len(bound)
            for bound in _bounds(problem.g)
            if bound.ndim == 2 == dual_like(problem, like).ndim
        ]
        counts += [len(p.matrix) for p in parts if isinstance(p, Matrix) and p.matrix.ndim == 3]
    return max(counts, default=1)
