"""Lights that are far brighter than white, found by Richardson-Lucy's iteration.

A quadratic data term makes such a light ring, since its errors dwarf the scene around it. The
multiplicative update keeps light positive, and reaches a hundred times white in a few steps.
"""

from torch import Tensor

from ppd_torch.core.caching import frozen
from ppd_torch.core.pixels import masked
from ppd_torch.functions import grown
from ppd_torch.imaging import Degradation, Pixels

NEAR_WHITE = 0.98  # Noise and compression scatter clipped values this far below white.
_PEDESTAL = 3e-3  # Added to data and scene, since the update cannot move away from zero.
_BRIGHTEST = 1e4


class LightFit:
    """A scene that is nowhere negative, fitted to light that has its white at 1.

    Args:
        light: Its clipped pixels are lower bounds.
        head_start: How many times its value is added to the middle of a clipped area at first.

    Attributes:
        scene: It lies on a periodic `grid` whose first corner is the image.
    """

    def __init__(
        self, light: Pixels, forward: Degradation, updates: int, head_start: float
    ) -> None:
        assert light.clipped is not None
        observation = forward.observe(light, "unknown", split=True)
        self.grid, self._blur = observation.grid, frozen(observation.operator)
        data = observation.filled.clamp(min=0) + _PEDESTAL
        least_misfit = light.clipped.to(data) - 1

        # The data say nothing about the middle of a clipped area. Left to itself the iteration
        # would put the missing light on the rim, so the middle starts out brighter.
        covered = self._blur.adjoint(self.grid.extend(light.clipped.to(data))).clamp(0, 1)
        scene = previous = self.grid.extend(data) * (1 + head_start * covered**8)
        for count in range(updates):
            # Nesterov's momentum, applied to the logarithm so that the scene stays positive.
            ahead = scene * (scene / previous) ** (max(count - 1, 0) / (count + 2))
            misfit = (data / self.blurred(ahead).clamp(min=_PEDESTAL / 4) - 1).clamp(least_misfit)
            factor = 1 + self._blur.adjoint(grown(masked(misfit, light.mask, 0.0), scene))
            previous, scene = scene, (ahead * factor).clamp(_PEDESTAL / 10, _BRIGHTEST)
        self.scene = scene - _PEDESTAL

    def blurred(self, scene: Tensor) -> Tensor:
        """The image that a scene on the grid would give."""
        return self.grid.crop(self._blur(scene))
