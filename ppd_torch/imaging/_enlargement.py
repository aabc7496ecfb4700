"""The degradation of an image that keeps only every second, third or fourth sample of the scene."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ppd_torch.imaging._grid import fill_holes
from ppd_torch.imaging._observation import Degradation, Observation, Pixels, UniformBlur
from ppd_torch.operators import resample_kernel, source_index


class Subsampled(Degradation):
    """A blur on a finer grid, of which the image holds the samples `[::scale, ::scale]`.

    The samples in between count as missing pixels, so the blur stays diagonal in the Fourier basis.

    Args:
        fine: The blur on the finer grid.
        scale: The step between the samples that were kept.
    """

    def __init__(self, fine: Degradation, scale: int) -> None:
        self.fine, self.scale = fine, scale
        self.kernel = resample_kernel(fine.kernel, (1, 1), to=(scale, scale))

    def observe(self, pixels: Pixels, boundary: str, split: bool) -> Observation:
        values, mask, step = pixels.values, pixels.mask, self.scale
        seen = torch.ones_like(values[:1, :1], dtype=torch.bool) if mask is None else mask
        guess = _enlarged(values if mask is None else fill_holes(values, mask), step)
        region = pixels.region and tuple(
            range(step * r.start, step * r.stop) for r in pixels.region
        )
        spread = {
            name: _spread(planes, step)
            for name, planes in pixels._replace(mask=seen)._asdict().items()
            if isinstance(planes, Tensor)
        }
        fine = pixels._replace(**spread, region=region)
        return replace(self.fine.observe(fine, boundary, split), guess=guess)

    @property
    def batch_key(self) -> Hashable:
        return self.scale, self.fine.batch_key

    def joined(self, others: Sequence[Degradation]) -> Degradation:
        blurs = [other.fine for other in others if isinstance(other, Subsampled)]
        return Subsampled(self.fine.joined(blurs), self.scale) if others else self


def bicubic_reduction(scale: int) -> UniformBlur:
    """The blur with which image editors shrink an image by `scale`.

    It is centred on the middle of each `scale` × `scale` block, so an enlargement covers the
    same area as the image.
    """
    offsets = torch.arange(-3 * scale, 3 * scale + 1, dtype=torch.float64, device="cpu")
    taps = _cubic((offsets + (scale - 1) / 2) / scale)
    spare = int(taps.nonzero()[0])
    taps = taps[spare : len(taps) - spare] / taps.sum()
    return UniformBlur(torch.outer(taps, taps)[None, None])


def _cubic(distance: Tensor) -> Tensor:
    """The Catmull-Rom interpolation kernel."""
    t = distance.abs()
    near, far = (1.5 * t - 2.5) * t**2 + 1, ((2.5 - 0.5 * t) * t - 4) * t + 2
    return torch.where(t < 1, near, torch.where(t < 2, far, 0))


def _enlarged(image: Tensor, step: int) -> Tensor:
    """Interpolate linearly, keeping sample i at the index `step` i."""
    for dim in (-1, -2):
        size = image.shape[dim]
        following = image.index_select(
            dim, source_index(1, size + 1, size, "replicate", image.device)
        )
        phases = [image.lerp(following, phase / step) for phase in range(step)]
        image = torch.stack(phases, dim).flatten(dim - 1, dim)
    return image


def _spread(planes: Tensor, step: int) -> Tensor:
    """Put the samples `step` apart, with zeros or False between them."""
    fine = planes.new_zeros(*planes.shape[:-2], *(step * side for side in planes.shape[-2:]))
    fine[..., ::step, ::step] = planes
    return fine
