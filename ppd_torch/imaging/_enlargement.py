"""The degradation of an image that keeps only every second, third or fourth sample of the scene."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from ppd_torch.core.fourier import fast_length, fourier_multiply
from ppd_torch.core.items import Scalar, or_one, squared_modulus
from ppd_torch.imaging._grid import fill_holes
from ppd_torch.imaging._observation import Box, Degradation, Observation, Pixels, UniformBlur
from ppd_torch.operators import Gradient, pad, transfer_function

_SLOPE = 1.25  # The power of scenes falls as the squared frequency to this exponent.
LEAST_NOISE = 1e-3  # Its power, relative to the scene's at one radian a pixel.
_CORNER = 0.01  # The power law levels off below this squared frequency, in radians a pixel.


class Subsampled(Degradation):
    """A blur on a finer grid, of which the image holds the samples `[::scale, ::scale]`.

    The samples in between count as missing pixels, so the blur stays diagonal in the Fourier basis.

    Args:
        fine: The blur on the finer grid.
        scale: The step between the samples that were kept.
    """

    def __init__(self, fine: Degradation, scale: int) -> None:
        self.fine, self.scale = fine, scale
        self.steady_length = fine.steady_length / scale
        # Aliasing fills the frequencies that the blur empties, so the noise must be measured as
        # in a sharp image. The size of the kernel still tells the tiles how far to overlap.
        rows, columns = (side // (2 * scale) for side in fine.kernel.shape[-2:])
        impulse = torch.ones_like(fine.kernel[:, :1, :1, :1])
        self.kernel = pad(pad(impulse, -2, rows, rows, "zeros"), -1, columns, columns, "zeros")

    @property
    def psf(self) -> Tensor:
        return self.fine.psf

    @property
    def is_blur(self) -> bool:
        return self.fine.is_blur and not isinstance(self.fine, BicubicReduction)

    def kernel_within(self, box: Box) -> Tensor:
        step = self.scale
        fine = self.fine.kernel_within(tuple(slice(step * s.start, step * s.stop) for s in box))
        # A point of the scene shows as every so many taps, and most sharply with the peak in view.
        row, column = divmod(int(fine.sum(0).argmax()), fine.shape[2])
        taps = fine[:, row % step :: step, column % step :: step]
        return taps / or_one(taps.sum((1, 2), keepdim=True))

    def steadiest_box(self, size: Sequence[int]) -> Box:
        fine = self.fine.steadiest_box([self.scale * side for side in size])
        return tuple(slice(s.start // self.scale, s.stop // self.scale) for s in fine)

    def unrestored(self, image: Tensor) -> Tensor:
        """A bicubic enlargement, shifted as the kernel's centre of mass shifts the result."""
        kernel, places = self.fine.kernel.mean((0, 1)), []
        for side, profile in zip(image.shape[2:], (kernel.sum(1), kernel.sum(0)), strict=True):
            shift = float((profile * (torch.arange(len(profile)) - len(profile) // 2)).sum())
            pixel = (torch.arange(self.scale * side).to(image) + shift) / self.scale
            places.append((2 * pixel + 1) / side - 1)
        grid = torch.stack(torch.meshgrid(*places[::-1], indexing="xy"), -1)
        return grid_sample(image, grid.expand(len(image), -1, -1, -1), "bicubic", "border", False)

    def observe(self, pixels: Pixels, boundary: str, split: bool) -> Observation:
        values, mask, step = pixels.values, pixels.mask, self.scale
        seen = torch.ones_like(values[:1, :1], dtype=torch.bool) if mask is None else mask
        region = pixels.region and tuple(
            range(step * r.start, step * r.stop) for r in pixels.region
        )
        spread = {
            name: _spread(planes, step)
            for name, planes in pixels._replace(mask=seen)._asdict().items()
            if isinstance(planes, Tensor)
        }
        fine = pixels._replace(**spread, region=region)
        return replace(self.fine.observe(fine, boundary, split), guess=self.linear_estimate(pixels))

    def linear_estimate(self, pixels: Pixels, noise: Scalar = LEAST_NOISE) -> Tensor:
        """The scene on the finer grid, as a linear filter finds it.

        Args:
            noise: Its power, relative to the scene's at one radian a pixel.
        """
        return _interpolated(fill_holes(*pixels[:2]), self.fine.kernel, self.scale, noise)

    @property
    def spreads(self) -> list[float]:
        """The kernel's deviations along its shortest and longest axis, in pixels of the image."""
        taps = self.fine.kernel.mean((0, 1)).cpu()
        places = torch.cartesian_prod(*map(torch.arange, taps.shape)).to(taps) / self.scale
        places -= taps.flatten() @ places
        return (
            torch.linalg.eigvalsh(places.T * taps.flatten() @ places).clamp(min=0).sqrt().tolist()
        )

    def transmission(self, octave: int) -> Tensor:
        """(B, 1, 1, 1), the share of the power that passes in a diagonal band; 0 is the finest."""
        kernel, frequency = self.fine.kernel, 0.75 * math.pi / (self.scale * 2**octave)
        rows, columns = (frequency * torch.arange(side).to(kernel) for side in kernel.shape[-2:])
        phases = torch.stack([rows[:, None] + columns, rows[:, None] - columns])[:, None, None]
        real, imaginary = ((kernel * wave).sum((-2, -1)) for wave in (phases.cos(), phases.sin()))
        return (real**2 + imaginary**2).mean((0, 2)).view(-1, 1, 1, 1)

    @property
    def is_same_everywhere(self) -> bool:
        return self.fine.is_same_everywhere

    @property
    def batch_key(self) -> Hashable:
        return self.scale, self.fine.batch_key

    def joined(self, others: Sequence[Degradation]) -> Degradation:
        blurs = [other.fine for other in others if isinstance(other, Subsampled)]
        return Subsampled(self.fine.joined(blurs), self.scale) if others else self


class BicubicReduction(UniformBlur):
    """The blur with which image editors shrink an image by `scale`.

    It is centred on the middle of each `scale` × `scale` block, so an enlargement covers the
    same area as the image.
    """

    def __init__(self, scale: int) -> None:
        offsets = torch.arange(-3 * scale, 3 * scale + 1, dtype=torch.float64, device="cpu")
        taps = _cubic((offsets + (scale - 1) / 2) / scale)
        spare = int(taps.nonzero()[0])
        taps = taps[spare : len(taps) - spare] / taps.sum()
        super().__init__(torch.outer(taps, taps)[None, None])


def _cubic(distance: Tensor) -> Tensor:
    """The Catmull-Rom interpolation kernel."""
    t = distance.abs()
    near, far = (1.5 * t - 2.5) * t**2 + 1, ((2.5 - 0.5 * t) * t - 4) * t + 2
    return torch.where(t < 1, near, torch.where(t < 2, far, 0))


def _interpolated(image: Tensor, kernel: Tensor, step: int, noise: Scalar) -> Tensor:
    """The expected scene, if scenes were Gaussian with a power that falls as a power law.

    This is Wiener's filter for samples: each frequency of the image is shared among the
    frequencies of the scene that alias to it, in proportion to the power that they contribute.
    """
    size, margin = image.shape[-2:], max(kernel.shape[-2:]) // step + 4
    for dim in (-2, -1):
        after = fast_length(size[dim] + 2 * margin) - size[dim] - margin
        image = pad(image, dim, margin, after, "symmetric")
    samples = _spread(image, step)
    transfer = transfer_function(kernel.to(image), samples.shape[-2:])
    roughness = step**2 * Gradient("circular").gram_ceiling(samples)
    scene = (roughness + _CORNER) ** -_SLOPE
    # Summing a spectrum over its aliases is the same as subsampling its autocorrelation.
    lags = torch.fft.irfft2(scene * squared_modulus(transfer), samples.shape[-2:])
    seen = torch.fft.rfft2(_spread(lags[..., ::step, ::step], step)).real
    gain = scene * transfer.conj() / (seen.clamp(min=0) + noise / step**2)
    start = step * margin
    estimate = fourier_multiply(samples, gain)
    return estimate[..., start : start + step * size[0], start : start + step * size[1]]


def _spread(planes: Tensor, step: int) -> Tensor:
    """Put the samples `step` apart, with zeros or False between them."""
    fine = planes.new_zeros(*planes.shape[:-2], *(step * side for side in planes.shape[-2:]))
    fine[..., ::step, ::step] = planes
    return fine
