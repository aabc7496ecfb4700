"""An observation on the periodic grid where the learned prior works."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ppd_torch.core.fourier import fast_length
from ppd_torch.core.items import squared_modulus
from ppd_torch.operators import transfer_function
from ppd_torch.solvers import fused_multiply

MULTIPLE = 4  # The sides of the grid divide by this, because the network halves them twice.


@dataclass(frozen=True)
class PeriodicObservation:
    """The data term ‖mask (kernel * x - observed)‖² / 2 under circular convolution.

    Attributes:
        observed, mask: The image and its mask, padded to the grid. The mask is zero in the padding.
        spectrum, power: The transfer function of the kernel, and its squared modulus.
        margins: The padding on the left, right, top and bottom.
    """

    observed: Tensor
    mask: Tensor
    spectrum: Tensor
    power: Tensor
    margins: tuple[int, int, int, int]

    @classmethod
    def around(
        cls, observed: Tensor, kernel: Tensor, mask: Tensor, wraps: bool, is_tight: bool = False
    ) -> "PeriodicObservation":
        """Centre the image on a grid with room for all that the blur saw, unless it `wraps`.

        A grid that `is_tight` may have sides with the factors 7 and 11 too, and so wastes less.
        """
        height, width = observed.shape[-2:]
        margins = (0, 0, 0, 0)
        if not wraps or height % MULTIPLE or width % MULTIPLE:
            primes = (2, 3, 5, 7, 11) if is_tight else (2, 3, 5)
            across, down = (_margins(observed.shape[n], kernel.shape[n], primes) for n in (-1, -2))
            margins = (*across, *down)
            observed, mask = pad(observed, margins, "replicate"), pad(mask, margins)
        spectrum = transfer_function(kernel, observed.shape[-2:])
        return cls(observed, mask, spectrum, squared_modulus(spectrum), margins)

    def data_step(self, x: Tensor, penalty: Tensor) -> Tensor:
        """Return prox(x) - x for the data term. Unobserved pixels count as x predicts them."""
        residual = self.mask * (self.observed - fused_multiply(x, self.spectrum))
        return fused_multiply(residual, self.spectrum.conj() * (self.power + penalty) ** -1)

    def unseen(self) -> Tensor:
        """The share of each pixel's light that missed the observed pixels."""
        return 1 - fused_multiply(self.mask, self.spectrum.conj())

    def conditions(self, noise: Tensor) -> list[Tensor]:
        """For each image: its noise, whether it has colour, and shares of usable frequencies."""
        return conditions_under(self.power, noise, self.observed.shape[1])

    def turned(self) -> "PeriodicObservation":
        """The observation that `turn(x)` would have given."""
        observed, mask = turn(self.observed), turn(self.mask)
        return replace(self, observed=observed, mask=mask, spectrum=self.spectrum.conj())

    def crop(self, x: Tensor) -> Tensor:
        """The part of the grid that holds the image."""
        return pad(x, [-margin for margin in self.margins])


def conditions_under(power: Tensor, noise: Tensor, channels: int) -> list[Tensor]:
    """The `conditions` of images whose kernels let this power through."""
    level = (noise.flatten() / 0.03).log()
    passed = [(power / (power + c * noise**2)).mean((1, 2, 3)) * 4 - 2 for c in (3, 30, 300)]
    return [level, torch.full_like(level, channels == 3), *passed]


def turn(x: Tensor) -> Tensor:
    """Return x[-i, -j]. This half turn about the first pixel also regroups the 2×2 blocks."""
    return x.flip(-2, -1).roll((1, 1), (-2, -1))


def _margins(size: int, taps: int, primes: tuple[int, ...]) -> tuple[int, int]:
    extra = fast_length(size + taps + 3, primes, MULTIPLE) - size
    return extra // 2, extra - extra // 2
