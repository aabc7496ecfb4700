"""How strongly an image speaks for a kernel, against there being no blur.

Two witnesses are heard. The edges say whether the kernel explains the image with a simpler
cartoon, which tests its phase. The spectrum says whether the image lacks the frequencies that
the kernel removes, which tests its modulus. Each is easily fooled alone.
"""

from copy import copy
from typing import NamedTuple

import torch
from torch import Tensor

from ppd_torch.core.constants import fitted
from ppd_torch.estimate.blur._canvas import Canvas, cartoon_cost
from ppd_torch.estimate.blur._kernels import zoomed
from ppd_torch.estimate.blur._notches import Spectrum, power_spectrum
from ppd_torch.estimate.blur._regions import Regions
from ppd_torch.operators import transfer_function

_PIXELS = 110_000
_LONGEST = 56  # Edges are judged in an image that is reduced until the kernels are this long.
_CARTOON_WEIGHT = 0.4


class Support(NamedTuple):
    """What speaks for one kernel. All is zero for no blur, and more is better.

    Attributes:
        edges: The log of the factor by which the kernel makes the cartoon cheaper.
        notches: How much of the variance of the log spectrum it explains.
        depth: The depth of its notches in the image, as a share of what it predicts.
    """

    edges: float
    notches: float
    depth: float

    @property
    def total(self) -> float:
        return self.edges + fitted("blur")["notch_weight"] * self.notches


class Evidence:
    """The witnesses for some regions, for kernels up to about `size` pixels long."""

    def __init__(self, regions: Regions, size: int) -> None:
        self.regions, self.size = regions, size
        self._spectra: dict[bool, Spectrum] = {}
        self._canvases: dict[bool, tuple[Canvas, Tensor]] = {}

    def for_size(self, size: int) -> "Evidence":
        """The same for other kernels. The spectra are shared."""
        other = copy(self)
        other.size, other._canvases = size, {}
        return other

    def spectrum(self, linear: bool) -> Spectrum:
        if linear not in self._spectra:
            self._spectra[linear] = power_spectrum(self.regions, linear)
        return self._spectra[linear]

    def support(self, kernel: Tensor, linear: bool) -> Support:
        zoom = min(_LONGEST / self.size, 1.0)
        if linear not in self._canvases:
            side = round(zoom * self.size)
            canvas = self.regions.reduced(zoom).canvas((side, side), _PIXELS, linear)
            self._canvases[linear] = canvas, _cost(canvas, torch.ones(1, 1))
        canvas, unblurred = self._canvases[linear]
        edges = float((unblurred / _cost(canvas, zoomed(kernel, zoom))).log())
        depth, predicted = self.spectrum(linear).agreement(kernel)
        return Support(edges, predicted * (2 * depth - 1), depth)

    def for_linear_light(self, kernel: Tensor) -> float:
        """Positive if the blur acted before a tone curve, which partly fills its notches again."""
        if self.regions.light is None:
            return -1.0
        (stored, _), (linear, _) = (self.spectrum(own).agreement(kernel) for own in (False, True))
        return linear - stored


def _cost(canvas: Canvas, kernel: Tensor) -> Tensor:
    transfer = transfer_function(kernel.to(canvas.observed), canvas.shape)
    return cartoon_cost(canvas, transfer, _CARTOON_WEIGHT).sum() + 1e-6
