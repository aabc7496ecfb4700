"""Telling noise from texture in an image that was sampled too coarsely to show the difference."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

_BLOCK = 8


def noise_beyond_texture(windows: Tensor, falloff: float) -> float:
    """The white noise of (n, C, h, w) windows that no texture could stand in for.

    Noise has the same power in the finest diagonal band as in the next. Texture has at most
    `falloff` times as much, so the two bands tell their shares. They are measured on the calmest
    quarter of the blocks, which the other bands choose.
    """
    side = [length // _BLOCK * _BLOCK for length in windows.shape[-2:]]
    if 0 in side:
        return float("inf")
    coarse, *slopes, fine = _haar(windows[..., : side[0], : side[1]])
    _, *wide_slopes, wide = _haar(coarse)

    def powers(band: Tensor) -> Tensor:
        return avg_pool2d(band.square().mean(1), band.shape[-1] * _BLOCK // side[1]).flatten()

    activity = torch.stack([powers(band) for band in (*slopes, *wide_slopes)]).sum(0)
    varying = activity.argsort()[int((activity == 0).sum()) :]  # Blank blocks hide the noise.
    calmest = varying[: max(len(varying) // 4, 16)]
    near, far = (powers(band)[calmest].sum() / max(len(calmest), 1) for band in (fine, wide))
    return float(((near - falloff * far) / (1 - falloff)).clamp(min=0).sqrt())


def _haar(x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """One orthonormal level; the diagonal band comes last."""
    a, b, c, d = (x[..., row::2, column::2] / 2 for row in (0, 1) for column in (0, 1))
    return a + b + c + d, a + b - c - d, a - b + c - d, a - b - c + d
