"""An observation on the periodic grid where the learned prior works."""

from dataclasses import dataclass, replace

from torch import Tensor
from torch.nn.functional import pad

from ppd_torch.core.fourier import fast_length, fourier_multiply
from ppd_torch.core.items import squared_modulus
from ppd_torch.operators import transfer_function

MULTIPLE = 4  # The network halves the resolution twice.


@dataclass(frozen=True)
class Canvas:
    """The data term ‖mask (kernel * x - observed)‖² / 2 under circular convolution."""

    observed: Tensor
    mask: Tensor
    spectrum: Tensor
    power: Tensor
    margins: tuple[int, int, int, int]

    def data_step(self, x: Tensor, penalty: Tensor) -> Tensor:
        """prox(x) - x for the data term, taking what x predicts for the pixels not observed."""
        residual = self.mask * (self.observed - fourier_multiply(x, self.spectrum))
        return fourier_multiply(residual, self.spectrum.conj() * (self.power + penalty) ** -1)

    def unseen(self) -> Tensor:
        """The share of each pixel's light that missed the observed pixels."""
        return 1 - fourier_multiply(self.mask, self.spectrum.conj())

    def turned(self) -> "Canvas":
        """The data term of `turn(x)`."""
        observed, mask = turn(self.observed), turn(self.mask)
        return replace(self, observed=observed, mask=mask, spectrum=self.spectrum.conj())

    def crop(self, x: Tensor) -> Tensor:
        return pad(x, [-margin for margin in self.margins])


def turn(x: Tensor) -> Tensor:
    """x[-i, -j]: half a turn about the first pixel, which also regroups the 2×2 blocks."""
    return x.flip(-2, -1).roll((1, 1), (-2, -1))


def lay_out(observed: Tensor, kernel: Tensor, mask: Tensor, wraps: bool) -> Canvas:
    """Centre the picture on a grid with room for all that the blur saw, unless it `wraps`."""
    height, width = observed.shape[-2:]
    margins = (0, 0, 0, 0)
    if not wraps or height % MULTIPLE or width % MULTIPLE:
        margins = (*_margins(width, kernel.shape[-1]), *_margins(height, kernel.shape[-2]))
        observed, mask = pad(observed, margins, "replicate"), pad(mask, margins)
    spectrum = transfer_function(kernel, observed.shape[-2:])
    return Canvas(observed, mask, spectrum, squared_modulus(spectrum), margins)


def _margins(size: int, taps: int) -> tuple[int, int]:
    extra = fast_length(size + taps + 3, step=MULTIPLE) - size
    return extra // 2, extra - extra // 2
