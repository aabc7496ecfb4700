"""Pixels that did not come through the optics: cosmic rays, hot pixels and dead ones."""

import torch
from torch import Tensor

_DEVIATIONS = 7.0
_SHARPER = 1.6  # A real source may be this much more peaked than the kernel that was given.


def stray_pixels(light: Tensor, variance: Tensor, kernel: Tensor) -> Tensor:
    """Mark what is more peaked than any blurred scene can be, or far below the background.

    A scene is a sum of points. So no pixel exceeds the mean of two opposite neighbours by a larger
    factor than the kernel's own peak does.

    Args:
        light: (Z, H, W), in photons above the background. NaN is never marked.
        variance: That of the background, in photons.
        kernel: (d, h, w).
    """
    is_stray = light < -_DEVIATIONS * variance.sqrt() - 2
    light = light.clamp(min=0)
    # Subtracting the uncertainty on the scale of square roots also suits very few photons.
    least = ((light + variance).sqrt() - _DEVIATIONS / 2).clamp(min=0).square() - variance
    for dim in (-2, -1):
        for reach in (1, 2):
            inner = light.shape[dim] - 2 * reach
            if inner > 0 and (ratio := _peakedness(kernel, dim, reach)) < 20:
                sides = light.narrow(dim, 0, inner) + light.narrow(dim, 2 * reach, inner)
                allowed = (sides / 2 + variance.sqrt().mean() + 1) * (_SHARPER * ratio)
                is_stray.narrow(dim, reach, inner).logical_or_(
                    least.narrow(dim, reach, inner) > allowed
                )
    return is_stray


def _peakedness(kernel: Tensor, dim: int, reach: int) -> float:
    """The largest ratio of a strong tap to the mean of the taps `reach` away on both sides."""
    taps = torch.nn.functional.pad(kernel.transpose(dim, -1), (reach, reach))
    sides, centre = (taps[..., : -2 * reach] + taps[..., 2 * reach :]) / 2, taps[..., reach:-reach]
    ratio = float((centre / sides)[centre >= 0.2 * centre.max()].max())
    # The logarithm of this ratio goes as the inverse square of the width, so the power allows
    # for a kernel that is half again too wide.
    return min(ratio, 100.0) ** 2.25
