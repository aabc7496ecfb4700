"""What changes in the model of a photograph if its blur varies, or if it is enlarged."""

import math
from dataclasses import replace

from ppd_torch.core.constants import fitted
from ppd_torch.core.notes import Note
from ppd_torch.estimate import Photograph, noise_beyond_texture
from ppd_torch.imaging import BicubicReduction, BlurField, FramePrior, Subsampled, Units
from ppd_torch.restore._estimated_field import EstimatedField
from ppd_torch.restore._model import ImageModel
from ppd_torch.restore.solvers._enlarging import EnlargingSolver
from ppd_torch.restore.solvers._field import FieldSolver
from ppd_torch.restore.solvers._learned import LearnedPrior

# These are shares of the image's range.
_NEGLIGIBLE_NOISE, _VISIBLE_GRAIN = 0.012, 0.02
_MOST_FALLOFF = 0.6  # Nearer to 1, texture and noise can no longer be told apart.
# The correction was fitted to round and narrow kernels, and rings under others.
_MOST_SPREAD, _MOST_ELONGATION = 0.7, 0.25  # in pixels of the image


def adapted(model: ImageModel, photograph: Photograph) -> ImageModel:
    """Correct parameters that were chosen as if one kernel had blurred the image at its scale."""
    blur = model.forward
    if isinstance(blur, Subsampled):
        model, blur = _enlarging(model, blur, photograph), blur.fine
    return _varying(model, blur) if isinstance(blur, BlurField) else model


def _varying(model: ImageModel, blur: BlurField) -> ImageModel:
    settings, sensor = model.settings, model.sensor
    is_free = not settings.given("likelihood", "method", "iterations", "weight", "boundary")
    is_free &= settings.scale == 1 and model.strength > 0 and not model.likelihood.counts_photons
    is_quick = is_free and blur.is_dense and isinstance(model.prior, FramePrior)
    if not (is_quick or isinstance(model.prior, LearnedPrior)):
        return _with_factors(model, "varying")
    if isinstance(blur, EstimatedField) and not settings.given("noise"):
        # No one kernel tells the noise from the texture of the sharper parts.
        error = blur.field.error
        sensor = replace(sensor, noise=error, deviation=error, noise_excess=math.e)
    # Both priors work in the network's units here.
    dark, white = sensor.light_range
    units = Units(dark, white - dark or 1.0)
    return replace(model, sensor=sensor, solver=FieldSolver(), units=units)


def _enlarging(model: ImageModel, sampling: Subsampled, photograph: Photograph) -> ImageModel:
    settings, sensor = model.settings, model.sensor
    # Shrinking removes most noise, and makes texture look like it. So the noise in a reduced
    # image is believed only if the user gave it.
    is_noisy = (settings.noise or 0.0) > _NEGLIGIBLE_NOISE * sensor.span
    is_sampled = is_noisy or not isinstance(sampling.fine, BicubicReduction)
    name = f"{'sampled' if is_sampled else 'reduced'} {sampling.scale}"
    short, long = sampling.spreads
    is_fitted = sampling.is_same_everywhere and long <= min(_MOST_SPREAD, short + _MOST_ELONGATION)
    # Whoever chooses the model gets its minimiser as it is.
    if is_fitted and not settings.given("prior", "likelihood", "method", "weight"):
        found = photograph.statistics
        white = is_sampled * (settings.noise or _white_noise(sensor.noise, sampling, photograph))
        contrast = found.contrast / found.copies**0.5 or sensor.span
        model = replace(model, solver=EnlargingSolver(name, white, contrast))
    if not is_sampled and sensor.noise > _VISIBLE_GRAIN * sensor.span:
        text = (
            "Fine grain was taken for texture, and so was sharpened; if it is noise, give "
            f"noise={sensor.noise:.2g}."
        )
        model = replace(model, notes=(*model.notes, Note(text)))
    return _with_factors(model, name)


def _white_noise(measured: float, sampling: Subsampled, photograph: Photograph) -> float:
    """The measured noise, less the texture that the kernel lets pass for it."""
    finest, coarser = (float(sampling.transmission(octave)) for octave in (0, 1))
    # The finest texture there can be is white, and falls off only as the kernel does.
    falloff = min(finest / (coarser or 1.0), _MOST_FALLOFF)
    return min(measured, noise_beyond_texture(photograph.windows.values, falloff))


def _with_factors(model: ImageModel, name: str) -> ImageModel:
    parameters, factors = model.parameters, fitted("reconstruct")["forward_models"][name]
    heavier = 1.0 if model.settings.given("weight") else factors["weight"]
    prior_delta = parameters.prior_delta * factors["threshold"] / heavier
    # What the pixels do not show moves only as fast as the data term's step allows.
    longer = factors["data_delta"] * prior_delta ** factors["data_delta_power"]
    parameters = parameters._replace(
        weight=parameters.weight * heavier,
        coarse_share=min(parameters.coarse_share * factors["coarse_share"], 1.0),
        data_delta=parameters.data_delta * longer,
        prior_delta=prior_delta,
        updates=max(parameters.updates, round(factors["updates"])),
    )
    return replace(model, parameters=parameters)
