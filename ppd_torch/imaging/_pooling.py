"""Several observations of one scene, pooled into one that says all that they do.

Let frame i be Aᵢx plus noise, with transfer function Hᵢ and weight wᵢ, and let G² = Σ wᵢ|Hᵢ|².
Then Σ wᵢ‖Aᵢx - yᵢ‖² and ‖Gx - Y‖² differ by a constant, for the pooled image

    Y = G x₀ + Σ wᵢ Aᵢ*(yᵢ - Aᵢx₀) / G

whatever x₀ is. Y has white noise and the one blur G, so any prior restores it as it would a single
image (B. Zackay and E. Ofek, "How to coadd images? II", ApJ 836, 2017). Edges, holes and
subsampling keep the Aᵢ from being convolutions. The identity then holds only near x₀, which is
therefore taken to be the joint linear estimate of the scene.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.fft import fftfreq, irfft2, rfft2, rfftfreq

from ppd_torch.core.items import item_norm, squared_modulus
from ppd_torch.core.krylov import conjugate_gradients
from ppd_torch.imaging._grid import Grid
from ppd_torch.operators import laplacian_spectrum, transfer_function

_UPDATES = 5  # of conjugate gradients, for each unit of the scale
# Where every blur removes a frequency, this much of a sharp point decides the phase of the filters.
_POINT = 1e-3
_SMOOTHNESS = 1e-4, 0.05  # The least and the most weight of the linear estimate's roughness.


class Exposure(NamedTuple):
    """How one frame saw the scene.

    Attributes:
        kernel: (C or 1, h, w), on the grid of the scene.
        shift: By how many of its rows and columns the blurred scene moved before it was sampled.
        noise: Its standard deviation.
    """

    kernel: Tensor
    shift: tuple[float, float]
    noise: float


def shifting(shift: Sequence[float], shape: Sequence[int], like: Tensor) -> Tensor:
    """The transfer function that moves an image by fractions of a pixel."""
    rows, columns = fftfreq(shape[0]).to(like), rfftfreq(shape[1]).to(like)
    return torch.exp(-2j * math.pi * (shift[0] * rows[:, None] + shift[1] * columns))


def pooled_noise(exposures: Sequence[Exposure]) -> float:
    return sum(own.noise**-2 for own in exposures) ** -0.5


def pooled_kernel(exposures: Sequence[Exposure]) -> Tensor:
    """The (C or 1, h, w) kernel of G, which is symmetric and may have negative taps."""
    reach = [max(3 * own.kernel.shape[dim] // 4 for own in exposures) for dim in (1, 2)]
    shape, noise = [4 * side + 4 for side in reach], pooled_noise(exposures)
    powers = (
        (noise / own.noise) ** 2 * squared_modulus(transfer_function(own.kernel, shape))
        for own in exposures
    )
    taps = irfft2(sum(powers, torch.zeros(())).sqrt(), shape).roll(reach, (1, 2))
    taps = taps[:, : 2 * reach[0] + 1, : 2 * reach[1] + 1]
    return taps / taps.sum((1, 2), keepdim=True)


class Pool:
    """The joint linear estimate of a scene, from (C, H, W) frames that lie on one grid.

    Args:
        seen: For each frame, (1, H, W) and False where it says nothing. The masks may be changed
            between calls of `fit`.
        scale: The frames hold every so many samples of the scene.
    """

    def __init__(
        self,
        frames: Sequence[Tensor],
        seen: list[Tensor],
        exposures: Sequence[Exposure],
        scale: int,
    ) -> None:
        self.frames, self.seen, self.exposures, self._scale = frames, seen, exposures, scale
        like, noise = frames[0], pooled_noise(exposures)
        self._kernel = pooled_kernel(exposures).to(like)
        self._grid = Grid.for_fft([scale * side for side in like.shape[1:]], self._kernel.shape[1:])
        shape = self._grid.shape
        self._weights = [(noise / own.noise) ** 2 for own in exposures]
        self._transfers = [
            torch.lerp(
                transfer_function(own.kernel.to(like), shape), like.new_ones(()) + 0j, _POINT
            )
            * shifting(own.shift, shape, like)
            for own in exposures
        ]
        each = zip(self._weights, self._transfers, strict=True)
        self._power = sum((w * squared_modulus(h) for w, h in each), like.new_tensor(1e-12))

        start = like.repeat_interleave(scale, 1).repeat_interleave(scale, 2)
        self._scene = rfft2(self._grid.extend(start))
        contrast = float((like.diff(dim=1) / noise).square().sum() / like.numel())
        smoothness = min(max(scale**2 / (8 * contrast + 1e-9), _SMOOTHNESS[0]), _SMOOTHNESS[1])
        self._roughness = smoothness * laplacian_spectrum(like.new_empty(()).expand(shape), 2)

    def fit(self) -> None:
        """Move the estimate towards the minimum of the frames' misfits and of its roughness."""
        root, shape = (self._power + self._roughness).rsqrt(), self._grid.shape

        def system(z: Tensor) -> Tensor:
            change = rfft2(z) * root
            blurred = (self._sampled(change, n) for n in range(len(self.frames)))
            return irfft2((self._gathered(blurred) + self._roughness * change) * root, shape)

        pull = irfft2((self._pull() - self._roughness * self._scene) * root, shape)
        found = conjugate_gradients(system, pull, 1e-3 * item_norm(pull), _UPDATES * self._scale)
        self._scene = self._scene + rfft2(found.solution) * root

    def predicted(self, number: int) -> Tensor:
        """What one frame would show of the estimate."""
        return self._sampled(self._scene, number)

    def image(self) -> Tensor:
        """The pooled image Y, whose blur is `pooled_kernel`."""
        blurred = self._scene * transfer_function(self._kernel, self._grid.shape)
        return self._grid.crop(
            irfft2(blurred + self._pull() * self._power.rsqrt(), self._grid.shape)
        )

    def _sampled(self, spectrum: Tensor, number: int) -> Tensor:
        blurred = self._grid.crop(irfft2(spectrum * self._transfers[number], self._grid.shape))
        return blurred[:, :: self._scale, :: self._scale]

    def _pull(self) -> Tensor:
        return self._gathered(frame - self.predicted(n) for n, frame in enumerate(self.frames))

    def _gathered(self, residuals: Iterable[Tensor]) -> Tensor:
        """The spectrum of Σ wᵢ Aᵢ* rᵢ. A sample stands for all those of the scene that it skips."""
        total, step = torch.zeros_like(self._scene), self._scale
        spread = self.frames[0].new_zeros(len(total), *self._grid.shape)
        for residual, seen, weight, transfer in zip(
            residuals, self.seen, self._weights, self._transfers, strict=True
        ):
            self._grid.crop(spread)[:, ::step, ::step] = residual * seen
            total.addcmul_(rfft2(spread), transfer.conj(), value=weight * step**2)
        return total
