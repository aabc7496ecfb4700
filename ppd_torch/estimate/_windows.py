"""A few windows of an image, which stand for all of it in the estimates."""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ppd_torch.core.fourier import fourier_multiply
from ppd_torch.core.pixels import as_floats
from ppd_torch.imaging import fill_holes
from ppd_torch.operators import transfer_function

_MOST_PLANES = 4
_FILLING_ROUNDS, _NOISE_TO_CONTRAST = 24, 1.0


class Windows(NamedTuple):
    """Windows on the CPU, and the blur that they show.

    Attributes:
        values: (n, C, h, w). Pixels that are not valid have been filled in smoothly.
        valid: (n, h, w).
        kernel: (C or 1, h, w).
    """

    values: Tensor
    valid: NDArray
    kernel: NDArray


def sample_windows(pixels: Tensor, mask: Tensor | None, kernel: Tensor) -> Windows:
    """Sample a (C, H, W) image, or a few planes of a (C, D, H, W) volume."""
    # A plane of a volume shows the sum over the depth as the blur of whatever extends through it.
    kernel = _with_depth(kernel).sum(1)
    values = as_floats(_cut(pixels, kernel)).cpu()
    valid = np.ones((len(values), *values.shape[2:]), bool)
    if mask is not None:
        usable = _cut(mask, kernel).cpu()
        # A window that is mostly filling shows little but the filling's rim.
        share = usable.flatten(1).float().mean(1)
        some = share >= 0.5 * share.max()
        values, usable = values[some], usable[some]
        values, valid = _filled_like_a_blur(values, usable, kernel), usable[:, 0].numpy()
    return Windows(values, valid, kernel.numpy())


def _filled_like_a_blur(values: Tensor, usable: Tensor, kernel: Tensor) -> Tensor:
    """Fill the holes with what the blur could have made, or their rims would pass for noise.

    Each round keeps only what the kernel lets through, and then puts the known pixels back.
    """
    values, size = fill_holes(values, usable), values.shape[2:]
    has_holes = ~usable.flatten(1).all(1)
    if not has_holes.any() or kernel.shape[1:].numel() == 1:
        return values
    squared = torch.fft.fftfreq(size[0])[:, None] ** 2 + torch.fft.rfftfreq(size[1]) ** 2
    passed = transfer_function(kernel, size).abs() ** 2
    gain = (passed / (passed + _NOISE_TO_CONTRAST**2 * squared)).to(values)
    known, seen = values[has_holes], usable[has_holes]
    filled = previous = known
    for count in range(_FILLING_ROUNDS):
        ahead = filled.lerp(previous, -count / (count + 3))
        previous, filled = filled, known.where(seen, fourier_multiply(ahead, gain))
    # Overshoot would change the range by which the windows are scaled.
    values[has_holes] = filled.clamp(values.min(), values.max())
    return values


def _with_depth(image: Tensor) -> Tensor:
    """A (C, H, W) image as a volume of one plane, and a volume as it is."""
    return image.reshape(len(image), -1, *image.shape[-2:])


def _cut(image: Tensor, kernel: Tensor) -> Tensor:
    volume = _with_depth(image)
    count = min(volume.shape[1], _MOST_PLANES)
    planes = [volume[:, (2 * n + 1) * volume.shape[1] // (2 * count)] for n in range(count)]
    rows, columns = (_spans(image.shape[dim], kernel.shape[dim]) for dim in (-2, -1))
    return torch.stack([p[:, row, column] for p in planes for row in rows for column in columns])


def _spans(length: int, kernel_side: int) -> list[slice]:
    """Up to six evenly spread windows along one axis, starting on JPEG's grid."""
    # The side doubles, from 128 up to 512, until it holds the kernel several times.
    side = min(length, 128 << bisect_left((48, 128), kernel_side))
    count = min(6, max(round(length / (1.35 * side)), 2 if length >= 1.25 * side else 1))
    centres = (np.arange(count) + 0.5) * length / count
    starts = (centres - side / 2).clip(0, length - side).astype(int) // 8 * 8
    return [slice(start, start + side) for start in starts.tolist()]
