"""Photographs of any size under a camera shake, made without any data."""

import numpy as np
import pywt.data
import torch
from torch import Tensor
from training.kernels import shake

from ppd_torch.estimate.blur._kernels import extent
from ppd_torch.operators import Blur
from timing.clock import NOISE


def built_in_scene() -> np.ndarray:
    """A 512 × 512 × 3 picture that needs no optional package."""
    tint = np.dstack([pywt.data.aero(), pywt.data.camera(), pywt.data.ascent()])
    return (0.8 * pywt.data.camera()[..., None] + 0.2 * tint).astype(np.uint8)


def shake_of(length: int) -> Tensor:
    """The next random shake that is this many pixels long."""
    while True:
        kernel = shake(length + length // 4 | 1)
        if round(extent(kernel / kernel.sum())) == length:
            return kernel / kernel.sum()


def mirrored_under(scene: np.ndarray, kernel: Tensor, size: tuple[int, int]) -> Tensor:
    """Mirrored copies of an 8-bit HWC scene, blurred and with noise, as (C, *size) in 8 bits."""
    rows, columns = (side + taps - 1 for side, taps in zip(size, kernel.shape, strict=True))
    planes = []
    for plane in np.moveaxis(scene, 2, 0):
        copies = np.pad(plane, [(0, rows), (0, columns)], "symmetric")[:rows, :columns]
        blurred = Blur(kernel, "valid")(torch.from_numpy(copies) / 255)
        noisy = blurred.add_(torch.randn_like(blurred), alpha=NOISE)
        planes.append(noisy.mul_(255).round_().clamp_(0, 255).byte())
    return torch.stack(planes)
