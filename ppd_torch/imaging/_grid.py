"""The enlarged grid of an unknown boundary, and first guesses for what was not observed."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from ppd_torch.core.fourier import fast_length
from ppd_torch.core.items import safe_divide


def grid_length(least: int) -> int:
    """The first length from `least` on that is rich in twos and has only small other factors."""
    return fast_length(least, (2, 3, 5, 7, 11), step=16 if least > 128 else 8)


def enlarged_grid(picture: Tensor, kernel: Tensor) -> tuple[int, int]:
    """A grid on which circular convolution never carries one edge of the picture to another."""
    # Pixels that no observation sees, so that the prior does not tie opposite edges together.
    slack = min(max(3 * max(kernel.shape[-2:]) // 4, 4), 20)
    rows, columns = (picture.shape[dim] + kernel.shape[dim] - 1 + slack for dim in (-2, -1))
    return grid_length(rows), grid_length(columns)


def extend(picture: Tensor, grid: tuple[int, int]) -> Tensor:
    """The picture at the top left of a periodic grid, each edge fading into the opposite one."""
    height, width = picture.shape[-2:]
    extended = picture.new_empty(*picture.shape[:-2], *grid)
    extended[..., :height, :width] = picture
    extended[..., :height, width:] = _bridge(picture, grid[1] - width)
    extended[..., height:, :] = _bridge(extended[..., :height, :].mT, grid[0] - height).mT
    return extended


def _bridge(rows: Tensor, length: int) -> Tensor:
    position = (torch.arange(length, dtype=rows.dtype, device=rows.device) + 0.5) / max(length, 1)
    last, first = rows[..., -1:].clone(), rows[..., :1].clone()
    return torch.lerp(last, first, (2 * position - 0.5).clamp(0, 1))


def fill_holes(picture: Tensor, mask: Tensor) -> Tensor:
    """Replace what is False in a (B, 1, H, W) mask by means over ever wider surroundings."""
    seen = torch.where(mask, picture, 0)
    if max(picture.shape[-2:]) == 1:
        return seen
    share = avg_pool2d(mask.to(picture.dtype), 2, ceil_mode=True)
    coarse = fill_holes(safe_divide(avg_pool2d(seen, 2, ceil_mode=True), share), share > 0)
    return torch.where(mask, picture, interpolate(coarse, picture.shape[-2:], mode="bilinear"))
