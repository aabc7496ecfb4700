"""The likelihoods, which say what the noise is."""

from torch import Tensor

from ppd_torch.functions import Function, LeastSquares, NonNegative, Observed, Poisson
from ppd_torch.imaging._colour import Colours
from ppd_torch.imaging._observation import Observation
from ppd_torch.imaging._parameters import Levels, ModelParameters, Units
from ppd_torch.imaging._terms import Corner, SmoothMisfit, Term
from ppd_torch.operators import Blur


class Likelihood:
    """The data term of a restoration.

    Attributes:
        name: How `info` and the report call it.
        is_smooth: Whether its gradient is Lipschitz, so that `smooth_term` can state it.
        counts_photons: Whether the pixels are proportional to counts, which are never negative
            and have no tone curve.
    """

    name: str
    is_smooth = False
    counts_photons = False

    def terms(
        self, observation: Observation, colours: Colours, parameters: ModelParameters
    ) -> list[Term]:
        """The block that compares the operator's output with the pixels, then any constraints."""
        raise NotImplementedError

    def smooth_term(self, observation: Observation, colours: Colours) -> Function:
        """The same data term, as one smooth function of x."""
        raise NotImplementedError

    def units(self, levels: Levels) -> Units | None:
        """The solver's units, or None to leave them to the prior."""
        return None


class GaussianLikelihood(Likelihood):
    """Half the squared misfit, in which a clipped pixel is only a lower bound."""

    name = "gaussian"
    is_smooth = True

    def terms(
        self, observation: Observation, colours: Colours, parameters: ModelParameters
    ) -> list[Term]:
        operator = colours.unscaled(observation.operator)
        return [Term(operator, self._misfit(observation, colours), parameters.data_delta)]

    def smooth_term(self, observation: Observation, colours: Colours) -> Function:
        operator, pixels = colours.unscaled(observation.operator), observation.pixels
        if pixels.clipped is None:
            return LeastSquares(operator, colours.rotate(observation.filled), _weights(observation))
        like = pixels.values.new_zeros(()).expand(*pixels.values.shape[:2], *observation.grid.shape)
        return SmoothMisfit(self._misfit(observation, colours), operator, like)

    def _misfit(self, observation: Observation, colours: Colours) -> Observed:
        mask, clipped = observation.pixels.weights, observation.pixels.clipped
        return Observed(colours.rotate(observation.filled), mask, clipped, colours.basis)


class PoissonLikelihood(Likelihood):
    """The Kullback-Leibler divergence from counts in any unit, for a scene that is not negative."""

    name = "poisson"
    counts_photons = True

    def terms(
        self, observation: Observation, colours: Colours, parameters: ModelParameters
    ) -> list[Term]:
        counts = colours.in_sensor_channels(Poisson(observation.filled, _weights(observation)))
        data = Corner(counts, observation.filled.shape[2:])
        return [
            Term(colours.unscaled(observation.operator), data, parameters.data_delta),
            Term(Blur(1 / colours.gains), colours.in_sensor_channels(NonNegative())),
        ]

    def units(self, levels: Levels) -> Units:
        # At this scale the data term has the Gaussian one's curvature where the image is average.
        return Units(0.0, max(levels.mean, 1e-4 * levels.high))


def _weights(observation: Observation) -> Tensor | float:
    values, mask = observation.pixels.values, observation.pixels.weights
    return 1.0 if mask is None else mask.to(values.dtype)
