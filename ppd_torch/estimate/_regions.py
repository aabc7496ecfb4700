"""Sets of pixels: growing and shrinking them, and finding their connected parts."""

import torch
from scipy import ndimage
from torch import Tensor


def dilated(values: Tensor, radius: int) -> Tensor:
    """The maximum over a square of this radius, on the last two axes. On booleans, a dilation.

    Unlike SciPy's filter, this runs on the device of the values.
    """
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
    labels, count = ndimage.label(area.numpy())
    return torch.from_numpy(labels).long(), count
