"""The model for photographs, and for any image that no other model claims."""

from dataclasses import replace

import torch
from torch import Tensor

from ppd_torch.estimate import (
    ImageStatistics,
    choose_parameters,
    extremes,
    image_statistics,
    is_dithered,
    sample_windows,
)
from ppd_torch.imaging import (
    Degradation,
    FramePrior,
    GaussianLikelihood,
    Levels,
    noise_gain,
    to_linear,
)
from ppd_torch.restore._kernel import is_identity
from ppd_torch.restore._model import ImageModel, Restorer
from ppd_torch.restore._options import DeblurOptions, GivenNumbers
from ppd_torch.restore._variational import VariationalRestorer


def photograph_model(
    pixels: Tensor,
    mask: Tensor | None,
    degradation: Degradation,
    options: DeblurOptions,
    given: GivenNumbers,
) -> ImageModel:
    """Choose the model for one (C, ...) image."""
    prior, likelihood = options.prior or FramePrior(), options.likelihood or GaussianLikelihood()
    # A prior that is no convex term, such as a network, brings its own way of solving.
    restorer = prior if isinstance(prior, Restorer) else VariationalRestorer()
    restorer.check(options, given)
    limits = extremes(pixels, mask)
    if likelihood.counts_photons and limits.low < 0:
        raise ValueError(
            f'likelihood="poisson" takes counts, but the image goes down to {limits.low:g}; '
            "clamp it at zero, or subtract less background"
        )
    linear_light = bool(options.linear_light)
    kernel = degradation.kernel[0]
    noise, found = _measure(
        pixels, mask, kernel, given.noise, likelihood.counts_photons, linear_light
    )
    low, high = limits.low, limits.high
    if linear_light:
        low, high = to_linear(torch.tensor([low, high], dtype=torch.float64)).tolist()
    levels = Levels(low, found.mean, high)
    units = likelihood.units(levels) or prior.units(levels, options.boundary == "zeros")
    units = units._replace(scale=units.scale or 1.0)
    parameters = choose_parameters(found, len(pixels), prior, given.weight, given.strength)
    solver_noise = given.strength * found.noise / units.scale
    return ImageModel(
        *(degradation, likelihood, prior, restorer, parameters, noise, limits, units),
        *(solver_noise, linear_light),
    )


def _measure(
    pixels: Tensor,
    mask: Tensor | None,
    kernel: Tensor,
    noise: float | None,
    counts_photons: bool,
    linear_light: bool,
) -> tuple[float, ImageStatistics]:
    windows, valid, taps = sample_windows(pixels, mask, kernel)
    found = image_statistics(windows.numpy(), valid, taps)
    if noise is None:
        is_drawn = is_identity(kernel) and not counts_photons and is_dithered(windows.numpy())
        noise = 0.0 if is_drawn else found.noise
    if not linear_light:
        return noise, replace(found, noise=noise)
    linear = image_statistics(to_linear(windows).numpy(), valid, taps)
    return noise, replace(linear, noise=noise * noise_gain(windows))
