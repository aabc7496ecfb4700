"""The noise of an image whose file states it for each pixel."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ppd_torch.estimate.photons._noise_law import NoiseLaw

_BRIGHT = 10.0  # deviations above the sky, from which a pixel shows how the variance rises
_SAMPLES = 2**20


class NoiseMap(NamedTuple):
    """The command gives this as `noise`.

    Attributes:
        weights: Shaped as the images: the inverse variances, in the units of `as_floats`.
        is_absolute: False if only their ratios are known, as those of exposure times are.
    """

    weights: Tensor
    is_absolute: bool

    def of_each(self) -> list["NoiseMap"]:
        """Of each image of a batch, or of each channel of an image."""
        return [NoiseMap(weights, self.is_absolute) for weights in self.weights]

    def evened(self, values: Tensor) -> Tensor:
        """The values less the sky, scaled to have everywhere the noise of a typical pixel."""
        weights = self.weights.view_as(values)
        return (values - self._typical(values)) * (weights / self._typical(weights)).sqrt().to(
            values
        )

    def law(self, values: Tensor, even: NoiseLaw) -> tuple[NoiseLaw, Tensor]:
        """The law at a typical pixel, and the trust in each pixel's sky relative to that.

        Args:
            even: The law that the `evened` values show. A map that understates their noise, as
                that of a resampled image may, is scaled up. One that leaves out the noise of the
                sources gets it from there.
        """
        weights = self.weights.view_as(values)
        stated, sky = 1 / self._typical(weights), self._typical(values)
        typical = max(even.dark_variance, stated * self.is_absolute)
        variance, light = typical / stated / weights, (values - sky).nan_to_num(0, 0, 0)
        is_bright = (weights > 0) & (light > _BRIGHT * variance.sqrt())
        slopes = (variance[is_bright] - typical) / light[is_bright]
        slope = max(float(slopes.median().nan_to_num()), 0.0)
        of_sky = torch.maximum(variance - slope * light, variance.clamp(max=typical) / 2)
        trust = (typical / of_sky).where(weights > 0, 1).to(values)
        return NoiseLaw(slope + even.gain, sky, typical), trust

    def _typical(self, values: Tensor) -> float:
        sample = values.flatten()[self.weights.flatten() > 0]
        return float(np.nanmedian(sample[:: 1 + len(sample) // _SAMPLES].numpy()))
