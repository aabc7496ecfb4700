"""Move, resize and measure (..., h, w) kernels of sum 1, whose centre is at `size // 2`."""

import torch
from torch import Tensor


def offsets(side: int, like: Tensor) -> Tensor:
    """The distance of each tap from the centre, along one axis."""
    return torch.arange(side).to(like) - side // 2


def point(support: tuple[int, int], like: Tensor) -> Tensor:
    """The kernel that does not blur."""
    rows, columns = ((offsets(side, like) == 0).to(like) for side in support)
    return rows[:, None] * columns


def centroid(kernel: Tensor) -> tuple[Tensor, Tensor]:
    """The row and column of the centre of mass, counted from the centre."""
    rows, columns = kernel.sum(-1), kernel.sum(-2)
    return rows @ offsets(rows.shape[-1], kernel), columns @ offsets(columns.shape[-1], kernel)


def resampled(kernel: Tensor, support: tuple[int, int], zoom: float = 1.0) -> Tensor:
    """Enlarged `zoom` times about the tap nearest to its centre of mass, on a new support."""
    matrices = []
    for old, new, middle in zip(kernel.shape[-2:], support, centroid(kernel), strict=True):
        source = offsets(new, kernel) / zoom + middle.round()[..., None]
        distance = (source[..., None] - offsets(old, kernel)).abs() * min(zoom, 1)
        matrices.append(_cubic(distance))
    moved = (matrices[0] @ kernel @ matrices[1].mT).relu() + 1e-9 * point(support, kernel)
    return moved / moved.sum((-2, -1), keepdim=True)


def _cubic(distance: Tensor) -> Tensor:
    """The weights of Catmull-Rom interpolation."""
    near = (1.5 * distance - 2.5) * distance.square() + 1
    far = -0.5 * (distance - 1) * (distance - 2).square()
    return torch.where(distance < 1, near, far * (distance < 2))
