"""The model for photographs, and for any image that the adaptive prior does not restore."""

from dataclasses import replace

import torch

from ppd_torch.estimate import (
    Doubts,
    Extremes,
    PhotonSensor,
    choose_parameters,
    is_dithered,
)
from ppd_torch.imaging import (
    BuiltInPrior,
    Levels,
    Likelihood,
    NoCurve,
    PhotonLikelihood,
    ToneCurve,
    Units,
)
from ppd_torch.restore._adaptation import adapted
from ppd_torch.restore._measurements import Measurements
from ppd_torch.restore._model import ImageModel, Sensor, Solver
from ppd_torch.restore._notes import doubt_notes, light_notes
from ppd_torch.restore._settings import Settings
from ppd_torch.restore.solvers._variational import FluxKeepingSolver, VariationalSolver

_LINEAR_LIGHT = 0.6  # The probability from which the blur is taken to have acted on light.


def photograph_model(
    image: Measurements, settings: Settings, likelihood: Likelihood, prior: BuiltInPrior
) -> ImageModel:
    """The model that follows from the measurements and from the doubts that they raise."""
    lowest = image.photograph.limits.low
    if likelihood.name == "poisson" and lowest < 0:
        raise ValueError(
            f'likelihood="poisson" takes counts, but the image goes down to {lowest:g}; '
            "clamp it at zero, or subtract less background"
        )
    doubts = _doubts(image, settings, likelihood)
    model = model_under(doubts, image, settings, likelihood, prior)
    model = replace(model, notes=(*light_notes(model), *doubt_notes(image, doubts)))
    return adapted(model, image.photograph)


def _doubts(image: Measurements, settings: Settings, likelihood: Likelihood) -> Doubts:
    """The doubts to act on. Those that the user has overruled can still draw a warning."""
    if settings.is_verbatim or likelihood.counts_photons or settings.scale > 1:
        return image.doubts_of_kernel  # The remedies were not fitted to these models.
    doubts, estimate = image.photograph.doubts, image.blur.estimate
    if estimate and estimate.field:
        doubts = Doubts()  # They were fitted to one kernel. A field has its own, place by place.
    if settings.given("noise", "weight"):
        doubts = doubts._replace(noise_factor=1.0)
    # The estimator has tested its kernel far more closely than the doubts can.
    is_sure = estimate and not any(note.is_warning for note in estimate.notes)
    if is_sure or settings.given("noise", "weight", "method"):
        doubts = doubts._replace(share=1.0)
    if estimate:
        # The estimate already raises the weight for the errors of its kernel. The noise factor
        # answers to the same errors, so only its square root is applied on top.
        doubts = doubts._replace(noise_factor=doubts.noise_factor**0.5)
        if estimate.linear_light is not None:
            doubts = doubts._replace(linear_light=float(estimate.linear_light))
    return doubts


def model_under(
    doubts: Doubts,
    image: Measurements,
    settings: Settings,
    likelihood: Likelihood,
    prior: BuiltInPrior,
) -> ImageModel:
    """The model that acts on these doubts."""
    photograph, estimate = image.photograph, image.blur.estimate
    sensor = _sensor(doubts, image, settings, likelihood)
    found = replace(
        photograph.statistics_under(sensor.tone), noise=sensor.noise * sensor.noise_gain
    )
    low, high = _decoded(sensor.tone, sensor.limits.low, sensor.limits.high)
    levels = Levels(low, found.mean, high)
    units = likelihood.units(levels) or prior.units(levels, settings.boundary == "zeros")
    if isinstance(likelihood, PhotonLikelihood):
        units = _counted_from_pedestal(units, image.channels)
    strength = settings.strength
    if estimate and settings.weight is None:
        strength *= estimate.strength
    solver = _solver(settings, likelihood, prior)
    return ImageModel(
        *(settings, sensor, image.blur.forward, likelihood, prior, solver),
        parameters=choose_parameters(found, len(image.pixels), prior, settings.weight, strength),
        units=units._replace(scale=units.scale or 1.0),
        strength=strength,
        share=doubts.share,
        masks_only_paint=image.mask is None and not image.faults.overlays,
    )


def _solver(settings: Settings, likelihood: Likelihood, prior: BuiltInPrior) -> Solver:
    if isinstance(prior, Solver):  # A prior that is no convex term brings its own way of solving.
        return prior
    # Whoever gives a weight or a method gets the minimiser itself, and others their photons.
    is_exact = settings.given("weight", "method") or settings.is_verbatim or settings.scale > 1
    return (
        FluxKeepingSolver() if likelihood.counts_photons and not is_exact else VariationalSolver()
    )


def _sensor(
    doubts: Doubts, image: Measurements, settings: Settings, likelihood: Likelihood
) -> Sensor:
    photograph, dtype = image.photograph, image.pixels.dtype
    found, limits, windows = photograph.statistics, photograph.limits, photograph.windows.values
    noise, excess = settings.noise, 1.0
    if noise is None:
        may_be_drawn = not (image.blur.forward.is_blur or likelihood.counts_photons)
        is_drawn = may_be_drawn and is_dithered(windows.numpy())
        noise = 0.0 if is_drawn else found.noise * doubts.noise_factor
        excess = found.noise_excess * doubts.noise_factor

    is_judged = photograph.features is not None and settings.scale == 1
    is_judged &= not (likelihood.counts_photons or settings.is_verbatim)
    tone = ToneCurve() if settings.linear_light else NoCurve()
    # A weight or a method was chosen for the values as they are.
    is_free = is_judged and not settings.given("linear_light", "weight", "method")
    if is_free and doubts.linear_light > _LINEAR_LIGHT:
        tone = _assumed_tone(limits, dtype)
    # Each sign alone is weak. Highlights are worth their fit where two of the three agree.
    signs = photograph.faults.has_lights, limits.share_high > 0, tone.is_curved
    dark, white = _decoded(tone, limits.low, limits.high)
    if tone.is_curved:
        dark = min(dark, 0.0)
        white = max(white, float(tone.white - tone.black) * (not limits.share_high))
    return Sensor(
        *(limits, noise, noise / doubts.noise_factor),
        # The solvers of photographs have one weight for all the channels of a pixel.
        kinds=None if image.kinds is None else image.kinds.amax(0, keepdim=True),
        channels=() if settings.given("noise") else image.channels,
        tone=tone,
        noise_gain=tone.typical_slope(windows),
        light_range=(dark, white),
        has_highlights=is_judged and sum(signs) >= 2,
        noise_excess=excess,
    )


def _decoded(tone: ToneCurve, *values: float) -> list[float]:
    return tone.decode(torch.tensor(values, dtype=torch.float64, device="cpu")).tolist()


def _counted_from_pedestal(units: Units, channels: tuple[PhotonSensor, ...]) -> Units:
    """The units in which zero is the value at which a camera's noise would vanish."""
    pedestal = min(min(own.law.pedestal, float(own.floor.min())) for own in channels)
    mean = max(units.scale, *(own.law.dark for own in channels))
    return Units(pedestal, mean - pedestal)


def _assumed_tone(limits: Extremes, dtype: torch.dtype) -> ToneCurve:
    """Black and white, for an image of which the user did not say that it is sRGB."""
    if dtype.is_floating_point or limits.low < 0:  # Its units and offset must not matter.
        return ToneCurve(limits.low, limits.high)
    is_full_range = dtype == torch.uint8 or limits.high > 0.25  # Else it may be 12 bits in 16.
    return ToneCurve(0.0, 1.0 if is_full_range else limits.high)
