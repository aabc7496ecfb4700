"""Move, resize and measure (..., h, w) kernels of sum 1, whose centre is at `size // 2`."""

import math

import torch
from torch import Tensor

from ppd_torch.estimate._regions import connected_parts, dilated

_LIGHTEST = 0.025  # the least mass of a separate part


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


def moments(kernel: Tensor) -> tuple[float, float, float]:
    """The variances of one kernel along rows and along columns, and their covariance."""
    row, column = centroid(kernel)
    down = offsets(kernel.shape[0], kernel)[:, None] - row
    right = offsets(kernel.shape[1], kernel) - column
    return (
        float((kernel * down**2).sum()),
        float((kernel * right**2).sum()),
        float((kernel * down * right).sum()),
    )


def spread(kernel: Tensor) -> float:
    """The root mean square distance of one kernel's mass from its centre of mass."""
    return math.sqrt(max(sum(moments(kernel)[:2]), 0))


def roundness(kernel: Tensor) -> float:
    """The least variance of one kernel along any direction, over the largest."""
    down, right, mixed = moments(kernel)
    difference = math.hypot(down - right, 2 * mixed)
    return (down + right - difference) / (down + right + difference + 1e-9)


def on_support(kernel: Tensor, support: tuple[int, int]) -> Tensor:
    """Padded or cut to odd sides about the same centre, and again of sum 1."""
    (top, bottom), (left, right) = (
        (new // 2 - old // 2, new // 2 - (old - 1) // 2)
        for old, new in zip(kernel.shape[-2:], support, strict=True)
    )
    kernel = torch.nn.functional.pad(kernel, (left, right, top, bottom))
    return kernel / kernel.sum((-2, -1), keepdim=True)


def resampled(kernel: Tensor, support: tuple[int, int], zoom: float = 1.0) -> Tensor:
    """Enlarged `zoom` times about the tap nearest to its centre of mass, on a new support."""
    matrices = []
    for old, new, middle in zip(kernel.shape[-2:], support, centroid(kernel), strict=True):
        source = offsets(new, kernel) / zoom + middle.round()[..., None]
        distance = (source[..., None] - offsets(old, kernel)).abs() * min(zoom, 1)
        matrices.append(_cubic(distance))
    moved = (matrices[0] @ kernel @ matrices[1].mT).relu() + 1e-9 * point(support, kernel)
    return moved / moved.sum((-2, -1), keepdim=True)


def zoomed(kernel: Tensor, zoom: float) -> Tensor:
    """One kernel for an image that is enlarged `zoom` times, on a support that just holds it."""
    if zoom == 1:
        return kernel
    rows, columns = (math.ceil(zoom * (side + 0.5)) for side in reach(kernel))
    return resampled(kernel, (2 * rows + 1, 2 * columns + 1), zoom)


def _cubic(distance: Tensor) -> Tensor:
    """The weights of Catmull-Rom interpolation."""
    near = (1.5 * distance - 2.5) * distance.square() + 1
    far = -0.5 * (distance - 1) * (distance - 2).square()
    return torch.where(distance < 1, near, far * (distance < 2))


def reach(kernel: Tensor, outside: float = 0.002) -> tuple[int, int]:
    """How many rows and columns from its centre hold all but this share of one (h, w) kernel."""
    reaches = []
    for profile in (kernel.sum(1), kernel.sum(0)):
        below = profile.cumsum(0)
        inside = (below > outside / 2) & (below - profile < 1 - outside / 2)
        reaches.append(int((offsets(len(profile), kernel).abs() * inside).max()))
    return reaches[0], reaches[1]


def trimmed(kernel: Tensor) -> Tensor:
    """One kernel, centred, on the smallest support that holds it."""
    height, width = kernel.shape
    kernel = resampled(kernel, (2 * height + 1, 2 * width + 1))
    rows, columns = reach(kernel, 1e-4)
    return resampled(kernel, (2 * rows + 1, 2 * columns + 1))


def extent(kernel: Tensor) -> float:
    """The length in pixels of one kernel, along the direction in which it is longest."""
    angles = torch.linspace(0, torch.pi, 13)[:-1, None, None].to(kernel)
    rows, columns = (offsets(side, kernel) for side in kernel.shape)
    along, order = (angles.sin() * rows[:, None] + angles.cos() * columns).flatten(1).sort()
    below = kernel.flatten()[order].cumsum(1)
    first, last = (along.gather(1, (below < q).sum(1, keepdim=True)) for q in (0.01, 0.99))
    return float((last - first).max()) + 1


def pruned(kernel: Tensor, faintest: float = 0.01) -> Tensor:
    """One kernel without its specks: taps below a share of the peak, and small separate parts."""
    kernel = kernel * (kernel > faintest * kernel.amax()) / kernel.sum()
    labels, _ = connected_parts(dilated(kernel > 0, 1))  # A path may have small gaps.
    masses = torch.bincount(labels.flatten(), kernel.flatten())
    kernel = kernel * (masses >= masses.amax().clamp(max=_LIGHTEST))[labels]
    return kernel / kernel.sum()
