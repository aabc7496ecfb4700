"""A small filter that responds to detail too sharp to have come through a given blur."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import conv2d

from ppd_torch.estimate.sensor._noise import blocks
from ppd_torch.operators import transfer_function

RADIUS = 2
_NOISE_TO_CONTRAST = 0.15  # The filter is designed for a typical image, before it is measured.
_DEVIATIONS = 6.5
_NORMAL_MEDIAN = 0.6745  # of |z|, for standard normal z
_EDGES_AT_ONCE = 1.8  # A thin line or a corner is two edges whose responses may add up.
_LEAST_RESPONSE = 0.045  # of the range; compression leaves fainter marks, which do little harm


class SharpnessFilter(NamedTuple):
    """The error of the best linear guess of a pixel from its neighbours, in a blurred image.

    Attributes:
        taps: (5, 5), with 1 in the middle, so that a lone wrong pixel reads as its own error.
        leak: The largest response to a blurred step of height 1.
        allows_spikes: Whether the blur leaves a point much brighter than all its neighbours.
        least: The lowest threshold.
    """

    taps: Tensor
    leak: float
    allows_spikes: bool
    least: float = _LEAST_RESPONSE

    def __call__(self, planes: Tensor) -> Tensor:
        """Filter (n, H, W) planes, continuing their slopes past the edges."""
        for dim in (-2, -1):
            first, last = planes.narrow(dim, 0, 1), planes.narrow(dim, -1, 1)
            before = 2 * first - planes.narrow(dim, 1, RADIUS).flip(dim)
            after = 2 * last - planes.narrow(dim, -1 - RADIUS, RADIUS).flip(dim)
            planes = torch.cat([before, planes, after], dim)
        # On a single channel, a sum of shifted planes is quicker than conv2d.
        height, width = (side - 2 * RADIUS for side in planes.shape[1:])
        response = planes.new_zeros(len(planes), height, width)
        for (top, left), tap in np.ndenumerate(self.taps.numpy()):
            response.add_(planes[:, top : top + height, left : left + width], alpha=float(tap))
        return response

    def threshold(self, response: Tensor, share: float = 1.0) -> float:
        """What neither the noise nor a blurred scene of range 1 makes the response reach.

        A `share` below 1 gives a more sensitive threshold that noise still rarely passes.
        """
        from_noise = _DEVIATIONS * _deviation(response) * share**0.5
        return max(from_noise + share * _EDGES_AT_ONCE * self.leak, share * self.least)


def _deviation(response: Tensor) -> float:
    """The noise in the noisier parts of (n, H, W) planes. It may grow with the brightness."""
    sample = response[:, ::3, ::3].abs().cpu().numpy()
    side = min(12, *sample.shape[1:])
    cells = blocks(sample, side).reshape(-1, side * side)
    cells = cells[:: len(cells) // 128 + 1]
    medians = np.sort(np.partition(cells, side * side // 2)[:, side * side // 2])
    return float(medians[len(medians) * 3 // 4]) / _NORMAL_MEDIAN


def sharpness_filter(kernel: Tensor) -> SharpnessFilter:
    """Design the filter for an (h, w) kernel on the CPU."""
    return _design(kernel.double().numpy().tobytes(), kernel.shape)


@lru_cache(maxsize=16)
def _design(taps: bytes, shape: tuple[int, int]) -> SharpnessFilter:
    kernel = torch.from_numpy(np.frombuffer(taps).reshape(shape).copy())
    side = 2 * max(*shape, 16)
    frequency = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))
    frequency[0, 0] = 0.1 / side
    passed = transfer_function(kernel, (side, side)).abs().numpy() / frequency
    correlation = np.fft.irfft2(passed**2 + _NOISE_TO_CONTRAST**2)
    rows, columns = np.indices((2 * RADIUS + 1,) * 2).reshape(2, -1)
    covariance = correlation[rows[:, None] - rows, columns[:, None] - columns]
    inverse = torch.linalg.inv(torch.from_numpy(covariance))[len(rows) // 2]
    inverse = (inverse - inverse.mean()).view(2 * RADIUS + 1, -1)
    best = inverse / inverse[RADIUS, RADIUS]
    leaked = conv2d(kernel[None, None], best[None, None], padding=2 * RADIUS)[0, 0]

    row, column = divmod(int(kernel.argmax()), shape[1])
    around = kernel[max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2].flatten()
    is_peaked = len(around) < 2 or bool(around.topk(2).values[1] < 0.6 * kernel.max())
    return SharpnessFilter(best.float(), _largest_step_response(leaked.numpy()), is_peaked)


def _largest_step_response(taps: NDArray) -> float:
    """Over edges of all directions and positions, each smoothed by the width of one pixel."""
    rows, columns = np.indices(taps.shape).reshape(2, -1)
    angles = np.linspace(0, np.pi, 24, endpoint=False)[:, None]
    distance = rows * np.sin(angles) + columns * np.cos(angles) + taps.shape[1]
    length = 2 * sum(taps.shape) + 2
    below = distance.astype(int) + length * np.arange(len(angles))[:, None]
    above, size = distance % 1, length * len(angles)
    profiles = np.bincount(below.ravel(), ((1 - above) * taps.ravel()).ravel(), size)
    profiles += np.bincount(below.ravel() + 1, (above * taps.ravel()).ravel(), size)
    return float(np.abs(profiles.reshape(-1, length).cumsum(1)).max())
