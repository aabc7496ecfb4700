"""The likelihood and the prior for images whose noise is that of counted photons."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ppd_torch.core.constants import fitted
from ppd_torch.imaging._colour import Colours
from ppd_torch.imaging._likelihoods import PoissonLikelihood
from ppd_torch.imaging._observation import Observation
from ppd_torch.imaging._parameters import ModelParameters
from ppd_torch.imaging._priors import BuiltInPrior
from ppd_torch.imaging._terms import Term
from ppd_torch.solvers import flat_strides

# The power law is not extended beyond these values of log ‖kernel‖₂, or of the ratios in it.
_LARGEST_RATIO = 1e4
_FITTED_SHARPNESS = -4.5, -1.0


class PhotonLikelihood(PoissonLikelihood):
    """The Poisson likelihood for a camera with a gain, an offset and read noise.

    Adding the variance of the read noise to both the counts and their expectation gives numbers
    whose variance equals their mean, so that they can be treated as Poisson counts.
    """

    name = "photons"

    def terms(
        self, observation: Observation, colours: Colours, parameters: ModelParameters
    ) -> list[Term]:
        # Read noise can still take a pixel below zero.
        pixels = observation.pixels._replace(values=observation.pixels.values.clamp(min=0))
        return super().terms(replace(observation, pixels=pixels), colours, parameters)


class AdaptiveSmoothness(BuiltInPrior):
    """First and second differences along each axis are Gaussian, with variances that vary slowly.

    The variances are measured on the current estimate of the scene. A fibre or a membrane is
    therefore smoothed along itself but not across, and voxels may have any proportions. That
    estimate is still blurred or noisy, so each inverse variance is tempered by a fitted power law
    in local ratios of signal to noise. No source affects the weights far from itself.
    """

    name = "adaptive"
    couples_channels = False


class SmoothnessWeights:
    """The weights of `AdaptiveSmoothness` for one scene, as `MultiplicativeUpdates` takes them.

    Args:
        light, variance: (B, C, ...), the mean light above the floor and the mean variance of the
            pixels that see each sample, in photons.
        coverage: The share of each sample's light that is recorded.
        kernel: (B or 1, C or 1, ...), the blur.
        strength: (B, 1, 1), a factor on all weights.
    """

    def __init__(
        self, light: Tensor, variance: Tensor, coverage: Tensor, kernel: Tensor, strength: Tensor
    ) -> None:
        self.law = law = {
            name: torch.as_tensor(value).to(light, non_blocking=True)
            for name, value in fitted("photons")[f"{light.ndim - 2}-D"].items()
        }
        self.strides, self.noise = flat_strides(light.shape[2:]), variance.flatten(2).sqrt()
        sharpness = kernel.flatten(2).norm(dim=2).log().clamp(*_FITTED_SHARPNESS)[..., None, None]
        # Each of these has a row for the first differences and a row for the second.
        self.exponents = law["exponents"] + sharpness * law["exponents_by_sharpness"]
        ratios = torch.stack([light.flatten(2) / self.noise + 1, coverage.flatten(2) + 1e-3], 2)
        scale = law["scale"] + sharpness * law["scale_by_sharpness"] + strength.log()[..., None]
        self.fixed_part = law["fixed_exponents"] @ ratios.clamp_(max=_LARGEST_RATIO).log() + scale

    def __call__(self, x: Tensor, progress: float) -> Tensor:
        """The weights for this estimate, after the share `progress` of the updates."""
        law = self.law
        level, squares = _local_moments(x.flatten(2), self.strides)
        level = level + law["least_level"] * self.noise
        least = law["least_roughness"] * level * level
        totals = [sum(order, least) for order in squares]
        ratios = torch.stack([level / self.noise, totals[0] / least, totals[1] / least], 2)
        logs = ratios.clamp_(max=_LARGEST_RATIO).log()
        del ratios, level, least
        # The exponents change with the slope, so that thin, bright structures can be spared.
        tempering = (self.exponents @ logs).add_(self.fixed_part)
        tempering += progress * law["scale_by_progress"]
        tempering = tempering.addcmul_(law["exponents_by_slope"] @ logs, logs[:, :, 1:2]).exp_()
        del logs

        weights = x.new_empty(*x.shape[:2], len(self.strides), *tempering.shape[2:])
        for order, own in enumerate(tempering.unbind(2)):
            shared = law["isotropy"][order] * totals[order]
            for axis, square in enumerate(squares[order]):
                weights[:, :, axis, order] = own / (square + shared)
        return weights


def _local_moments(x: Tensor, strides: Sequence[int]) -> tuple[Tensor, list[list[Tensor]]]:
    """Local means of x, and of its squared first and second differences along each axis."""
    samples, reach = x.shape[-1], sum(strides)
    halo = reach + strides[-1]
    turns = math.ceil(halo / samples)
    around = x if turns == 1 else x.repeat(1, 1, turns)
    wide = torch.cat([around[..., -halo:], x, around[..., :halo]], -1)

    def shifted(offset: int) -> Tensor:
        return wide[..., strides[-1] + offset :][..., : samples + 2 * reach]

    def local_mean(values: Tensor, factor: float = 1.0) -> Tensor:
        # Two sums of neighbours make the filter [1, 2, 1], and use up one stride of each halo.
        for stride in [*strides, *strides]:
            values = values[..., stride:] + values[..., :-stride]
        return values.mul_(factor / 4 ** len(strides))

    twice = 2 * shifted(0)
    slopes = [local_mean((shifted(s) - shifted(-s)).square(), 1 / 4) for s in strides]
    bends = [local_mean((shifted(s) + shifted(-s) - twice).square()) for s in strides]
    return local_mean(shifted(0)), [slopes, bends]
