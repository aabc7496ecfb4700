"""Sets of pixels: growing and shrinking them, and finding their connected parts."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor


def dilated(values: Tensor, radius: int) -> Tensor:
    """The maximum over a square of this radius, on the last two axes. On booleans, a dilation."""
    if values.dtype == torch.bool:  # Torch has vectorised code for bytes but not for booleans.
        return dilated(values.view(torch.uint8), radius).view(torch.bool)
    for dim in (-2, -1):
        reach = 0
        while reach < min(radius, values.shape[dim] - 1):
            # Each pass more than doubles the reach, so wide squares cost little more.
            step = min(reach + 1, radius - reach, values.shape[dim] - 1)
            length, wider = values.shape[dim] - step, values.clone()
            for here, there in ((0, step), (step, 0)):
                wider.narrow(dim, here, length).clamp_(min=values.narrow(dim, there, length))
            values, reach = wider, reach + step
    return values


def eroded(values: Tensor, radius: int) -> Tensor:
    """The minimum over a square of this radius."""
    return ~dilated(~values, radius) if values.dtype == torch.bool else -dilated(-values, radius)


def closed(values: Tensor, radius: int) -> Tensor:
    """Fill the gaps and holes that a square of this radius does not fit into."""
    return eroded(dilated(values, radius), radius)


def connected_parts(area: Tensor) -> tuple[Tensor, int]:
    """Number the 4-connected parts of an (H, W) area from 1, and return them with their count."""
    inside = area.numpy()
    starts = inside.copy()
    starts[:, 1:] &= ~inside[:, :-1]
    runs = np.cumsum(starts, dtype=np.int32).reshape(inside.shape) * inside
    # Two runs in neighbouring rows overlap exactly if one starts beside the other.
    joins = inside[:-1] & inside[1:] & (starts[:-1] | starts[1:])
    roots = _roots(int(starts.sum()) + 1, runs[:-1][joins], runs[1:][joins])
    distinct, numbers = np.unique(roots, return_inverse=True)
    return torch.from_numpy(numbers[runs]), len(distinct) - 1


def _roots(count: int, first: NDArray, second: NDArray) -> NDArray:
    """The lowest node that each node is connected to, given the two ends of every edge."""
    roots = np.arange(count)
    while (apart := roots[first] != roots[second]).any():
        ends = np.sort([roots[first[apart]], roots[second[apart]]], axis=0)
        roots[ends[1]] = ends[0]
        while not np.array_equal(shorter := roots[roots], roots):
            roots = shorter
    return roots
