"""Measurements and their operator, brought to the units and the grid that the solver likes."""

from copy import copy

import torch
from torch import Tensor

from ppd_torch.core.caching import frozen
from ppd_torch.core.constants import fitted
from ppd_torch.core.fourier import fourier_multiply
from ppd_torch.core.items import dot, item_norm, item_sum, or_one, per_item
from ppd_torch.core.krylov import conjugate_gradients
from ppd_torch.estimate import check_linear_pair, fourier_ceiling, white_noise
from ppd_torch.functions import NonNegative
from ppd_torch.imaging import (
    BuiltInPrior,
    Colours,
    GaussianLikelihood,
    Grid,
    ImageLayout,
    MeasuredScene,
    ModelParameters,
    Observation,
    Pixels,
    PoissonLikelihood,
    StatedProblem,
    Term,
    state_problem,
)
from ppd_torch.operators import Gradient, Identity, LinearOperator

RELAXATION = 1.8
_GUESS_UPDATES = 20
_GUESS_SMOOTHNESS = 0.03
_LEAST_VARIANCE = 0.1  # Keeps a stray photon in the dark from ruling the misfit.
_POSITIVE_DELTA = 10.0


class InverseProblem:
    """The data term of y and Ax, scaled so that A*A and the image's contrast are about 1.

    Args:
        name: What errors call the operator.
        counts_photons: Whether the likelihood is Poisson's. Otherwise it is ‖Ax - y‖² / 2.
        is_nonnegative: Whether x ≥ 0.

    Attributes:
        operator: A, on scenes with the user's channels.
        rows: y, as (B, 1, M).
        measured: (B, 1, M), False for an entry that A always leaves at zero.
        guess: A smooth scene that fits the measurements.
        scale: (B,), the unit of the scene, in the units of the user's image.
    """

    def __init__(
        self,
        measurements: Tensor,
        operator: LinearOperator,
        layout: ImageLayout,
        name: str = "the operator",
        counts_photons: bool = False,
        is_nonnegative: bool = False,
    ) -> None:
        self.counts_photons, self.is_nonnegative = counts_photons, is_nonnegative
        self.likelihood = _CountsAlone() if counts_photons else GaussianLikelihood()
        # A circular convolution wraps around, and a margin would only disturb it.
        example = measurements.real.new_zeros(layout.batch_shape)
        wraps = not operator.orthonormal_columns and operator.is_fourier_diagonal(example)
        size = layout.batch_shape[2:]
        # Without a margin, the periodic priors would tie opposite edges together.
        grid = Grid.without_margin(size, True) if wraps else Grid.for_fft(size, [1] * len(size))
        A = self.operator = MeasuredScene(frozen(operator), layout, measurements, grid)
        rows, channels = A.as_rows(measurements), layout.batch_shape[1] * (1 + layout.is_complex)
        like = rows.new_zeros(len(rows), channels, *grid.shape)
        check_linear_pair(A, like, name)
        self.measured = (A(white_noise(like, 1)) != 0) | (A(white_noise(like, 2)) != 0)

        ceiling = fourier_ceiling(A, like)
        typical = ceiling.flatten(1).mean(1)
        A.gain, A.ceiling = per_item(typical.sqrt(), rows), ceiling / per_item(typical, like)
        # A power of two takes any unit to where squares are finite, and rounds nothing.
        rows = rows * self.measured
        unit = or_one(rows.abs().amax((1, 2))).log2().floor().exp2()
        rows = rows / per_item(unit, rows) / A.gain
        guess = _smooth_fit(A, rows, like)
        image = grid.crop(guess).flatten(2)
        contrast = item_norm(image - image.mean(2, keepdim=True)) / image[0].numel() ** 0.5
        scale = or_one(torch.maximum(contrast, 1e-3 * image.abs().mean((1, 2))))
        self.rows, self.guess = rows / per_item(scale, rows), guess / per_item(scale, like)
        self.scale = scale * unit
        # Times the mean count, Poisson's likelihood is as curved there as the Gaussian one is.
        mean = per_item(item_sum(self.rows) / item_sum(self.measured), rows)
        self.trust = or_one(mean) if counts_photons else None

    def leaves_gaps(self) -> bool:
        """Whether A*A is diagonal, as it is for a mask, and misses some pixel in all channels."""
        first, second = (white_noise(self.guess, seed) for seed in (1, 2))
        one, other = self.operator.gram(first) * second, self.operator.gram(second) * first
        is_seen = self.operator.grid.crop(one).any(1)
        return bool((one - other).norm() <= 1e-3 * one.norm() and not is_seen.all())

    def variances(self, predicted: Tensor) -> Tensor:
        """How the variance of the noise differs among the measurements, about a typical 1."""
        if self.trust is None:
            return predicted.new_ones(())
        return (predicted / self.trust).clamp(min=_LEAST_VARIANCE)

    @property
    def noise_unit(self) -> Tensor:
        """The unit of y, in the units of the user's measurements."""
        return self.scale * self.operator.gain.flatten()

    @property
    def weight_unit(self) -> Tensor:
        """The unit of the prior's weight, in the units of the user's objective."""
        gain = self.operator.gain.flatten()
        return self.scale * gain**2 if self.trust is None else gain / self.trust.flatten()

    def colours(self, prior: BuiltInPrior) -> Colours:
        """The change of variables that makes the prior harder on the chrominance of RGB."""
        is_colour = self.guess.shape[1] == 3 and prior.couples_channels
        chroma = self.rows.new_tensor([fitted("reconstruct")["solver"]["chroma"]])
        return Colours(chroma if is_colour else None, self.guess)

    def observation(self, rows: Tensor, colours: Colours | None = None) -> Observation:
        """The observation of one or several batches of rows, for scenes in these colours."""
        operator = copy(self.operator)
        operator.colours = colours or operator.colours
        start = operator.colours.scale(operator.colours.rotate(self.guess))
        copies = len(rows) // len(self.rows)
        guess = torch.cat([operator.grid.crop(start)] * copies)
        pixels = Pixels(rows, trust=None if self.trust is None else self.trust.repeat(copies, 1, 1))
        # The constraint holds for the user's channels, of which the scene's are a rotation.
        unscaled = operator.colours.unscaled(Identity())
        positive = Term(
            unscaled, operator.colours.in_sensor_channels(NonNegative()), _POSITIVE_DELTA
        )
        constraints = (positive,) * self.is_nonnegative
        return Observation(pixels, operator, operator.grid, False, constraints, guess)

    def parameters(self, prior: BuiltInPrior, weight: Tensor) -> ModelParameters:
        """The weight, with the steps at which ADMM is quickest for it."""
        constants = fitted("reconstruct")["solver"]
        prior_delta = constants["threshold"] * prior.threshold_factor / weight
        data_delta = constants["data_delta"] * prior_delta ** constants["data_delta_power"]
        return ModelParameters(weight, constants["coarse_share"], None, data_delta, prior_delta)

    def state(
        self, prior: BuiltInPrior, weight: Tensor, rows: Tensor, split: bool = True
    ) -> StatedProblem:
        """The problem for these rows, with a weight for each. Its x is in `colours(prior)`."""
        observation = self.observation(rows, self.colours(prior))
        parameters = self.parameters(prior, weight)
        return state_problem(observation, self.likelihood, prior, parameters, split)

    def image(self, scene: Tensor) -> Tensor:
        """The user's image, from a scene with the user's channels."""
        batch = self.operator.grid.crop(scene) * per_item(self.scale, scene)
        return self.operator.layout.from_batch(batch.clamp(min=0) if self.is_nonnegative else batch)


class _CountsAlone(PoissonLikelihood):
    """Without its constraint, which the problem states in its own colours."""

    def terms(
        self, observation: Observation, colours: Colours, parameters: ModelParameters
    ) -> list[Term]:
        return super().terms(observation, colours, parameters)[:1]


def _smooth_fit(A: MeasuredScene, rows: Tensor, like: Tensor) -> Tensor:
    """Roughly minimise ‖Ax - y‖² + μ‖∇x‖², by preconditioned conjugate gradients."""
    # Starting from the best constant gives a fair value to what the measurements barely see.
    ones = torch.ones_like(like)
    flat = A(ones)
    level = per_item(dot(flat, rows) / (dot(flat, flat) + 1e-4 * like[0].numel()), like)
    pull, ndim = A.adjoint(rows - per_item(level, rows) * flat), A.grid.ndim
    roughness = _GUESS_SMOOTHNESS * Gradient("circular", ndim).gram_ceiling(pull)
    root = (A.ceiling + roughness).rsqrt()

    def system(z: Tensor) -> Tensor:
        data = fourier_multiply(A.gram(fourier_multiply(z, root, ndim)), root, ndim)
        return data + fourier_multiply(z, roughness * root**2, ndim)

    target = fourier_multiply(pull, root, ndim)
    found = conjugate_gradients(system, target, 1e-4 * item_norm(target), _GUESS_UPDATES)
    return level + fourier_multiply(found.solution, root, ndim)
