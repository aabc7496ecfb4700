"""The white level and the noise level of a batch, as the learned prior needs them."""

import math
import warnings

import torch
from torch import Tensor
from torch.nn.functional import pad

from ppd_torch.core.items import total
from ppd_torch.core.torch_internals import is_exporting_to_onnx, is_readable
from ppd_torch.estimate import image_statistics, sample_windows

LEAST_NOISE, MOST_NOISE = 0.0015, 0.12  # The range of noise levels in training.
_AXES = (1, 2, 3)
_BRIGHTEST_MEAN = 1.5  # No image with white at 1 is brighter than this on average.
_DIMMEST_PEAK, _BRIGHTEST_PEAK = 0.03, 16.0
_OVERSHOOT = 1.25  # Noise may carry values this far past white.


def white_level(images: Tensor) -> Tensor:
    """For each image, 1, or the white of the even bit depth that holds it, such as 255."""
    size = images.detach().abs()
    peak, is_scaled = size.amax(_AXES, True), size.mean(_AXES, True) > _BRIGHTEST_MEAN
    is_odd = ((peak > _BRIGHTEST_PEAK) & ~is_scaled) | ((peak > 0) & (peak < _DIMMEST_PEAK))
    if is_readable(peak) and is_odd.any():
        warnings.warn(
            "LearnedDeblur expects white at 1, but a dark image reaches "
            f"{float(peak[is_odd].max()):g}, so the result may be poor; divide the image and the "
            "noise by its white level",
            RuntimeWarning,
            stacklevel=5,
        )
    digits = ((peak / _OVERSHOOT + 1).log() / math.log(4)).ceil()
    return torch.where(is_scaled, (4**digits).round() - 1, 1)


def with_noise_unclipped(observed: Tensor, noise: Tensor) -> Tensor:
    """Move pixels at exactly 0 or 1 out to the mean of the tail that clipping cut off.

    That mean follows from the share of such pixels nearby. A solid area of them is not noise.
    """
    side = (observed == 1).to(observed.dtype) - (observed == 0).to(observed.dtype)
    share = box_mean(side.abs(), 5)
    return observed + side * noise * (0.4 + 0.9 * share) * (1 - share.square().square())


def box_mean(planes: Tensor, side: int) -> Tensor:
    """The mean of the square around each pixel. Shifted sums are far quicker than pooling."""
    sums = pad(planes, [side // 2] * 4, "replicate")
    for dim in (-2, -1):
        sums = total([sums.narrow(dim, n, planes.shape[dim]) for n in range(side)])
    return sums / side**2


def noise_level(images: Tensor, kernel: Tensor, mask: Tensor) -> Tensor:
    """The standard deviation of the noise in each image, as `estimate_noise` finds it."""
    if is_exporting_to_onnx():
        raise RuntimeError(
            "the noise cannot be estimated inside an ONNX graph; pass noise as a number or a "
            "tensor, and find it with ppd_torch.estimate_noise"
        )
    return _noise_level(images.detach(), kernel.detach(), (mask > 0).all(1, keepdim=True))


# The estimate works in NumPy. As a custom operator it can still be compiled, exported and mapped.
@torch.library.custom_op("ppd_torch::noise_level", mutates_args=())
def _noise_level(images: Tensor, kernel: Tensor, mask: Tensor) -> Tensor:
    kernels = (kernel / kernel.sum((2, 3), keepdim=True)).cpu().double()
    levels = []
    for image, taps, seen in zip(
        images, kernels.expand(len(images), -1, -1, -1), mask, strict=True
    ):
        windows = sample_windows(image, None if seen.all() else seen, taps)
        levels.append(image_statistics(windows.values.numpy(), windows.valid, windows.kernel).noise)
    return images.new_tensor(levels)


@_noise_level.register_fake
def _(images: Tensor, kernel: Tensor, mask: Tensor) -> Tensor:
    return images.new_empty(images.shape[0])
