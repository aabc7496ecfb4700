"""Lights that are far brighter than white, found by Richardson-Lucy's iteration.

A quadratic data term makes such a light ring, since its errors dwarf the scene around it. The
multiplicative update keeps light positive, and reaches a hundred times white in a few steps.
"""

import torch
from torch import Tensor

from ppd_torch.core.fourier import fourier_multiply
from ppd_torch.functions import grown
from ppd_torch.imaging import Grid
from ppd_torch.operators import transfer_function

NEAR_WHITE = 0.98  # Noise and compression scatter clipped values this far below white.
_PEDESTAL = 3e-3  # Added to data and scene, since the update cannot move away from zero.
_BRIGHTEST = 1e4
HEAD_START = 8.0


class LightFit:
    """A scene that is nowhere negative, fitted to (B, C, H, W) light between 0 and 1.

    Args:
        clipped: True where the light may have been brighter.
        kernel: (B or 1, C or 1, h, w).
        mask: False on pixels to leave out.

    Attributes:
        scene: It lies on a periodic grid whose first corner is the image.
    """

    def __init__(
        self, light: Tensor, clipped: Tensor, kernel: Tensor, mask: Tensor | None, updates: int
    ) -> None:
        self.grid = Grid.for_fft(light.shape[2:], kernel.shape[2:])
        self._spectrum = transfer_function(kernel.to(light).clamp(min=0), self.grid.shape)
        self._spectrum = self._spectrum / self._spectrum[..., :1, :1]
        data, adjoint = light.clamp(min=0) + _PEDESTAL, self._spectrum.conj().resolve_conj()
        least_misfit = torch.where(clipped, 0.0, -1.0).to(light)

        # The data say nothing about the middle of a clipped area. Left to itself the iteration
        # would put the missing light on the rim, so the middle starts out brighter.
        covered = fourier_multiply(self.grid.extend(clipped.to(light)), adjoint).clamp(0, 1)
        scene = previous = self.grid.extend(data) * (1 + HEAD_START * covered**8)
        for count in range(updates):
            # Nesterov's momentum, applied to the logarithm so that the scene stays positive.
            ahead = scene * (scene / previous) ** (max(count - 1, 0) / (count + 2))
            misfit = (data / self.blurred(ahead).clamp(min=_PEDESTAL / 4) - 1).clamp(least_misfit)
            misfit = misfit if mask is None else misfit * mask
            factor = 1 + fourier_multiply(grown(misfit, scene), adjoint)
            previous, scene = scene, (ahead * factor).clamp(_PEDESTAL / 10, _BRIGHTEST)
        self.scene = scene - _PEDESTAL

    def blurred(self, scene: Tensor) -> Tensor:
        """The image that a scene on the grid would give."""
        return self.grid.crop(fourier_multiply(scene, self._spectrum))
