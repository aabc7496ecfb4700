"""The model for photographs, and for any image that no other model claims."""

from dataclasses import replace

import torch
from torch import Tensor

from ppd_torch.estimate import (
    Assessment,
    Examination,
    Extremes,
    assess,
    choose_parameters,
    examine,
    image_statistics,
    is_dithered,
)
from ppd_torch.estimate.blur import BlurEstimate
from ppd_torch.imaging import (
    BuiltInPrior,
    Degradation,
    FramePrior,
    GaussianLikelihood,
    Levels,
    Likelihood,
    ToneCurve,
    UniformBlur,
)
from ppd_torch.restore._kernel import is_identity
from ppd_torch.restore._model import ImageModel, Restorer
from ppd_torch.restore._notes import photograph_notes
from ppd_torch.restore._options import DeblurOptions, GivenNumbers
from ppd_torch.restore._variational import VariationalRestorer

_LINEAR_LIGHT = 0.6  # The probability from which the blur is taken to have acted on light.
_MOST_LAMPS = 0.1  # If a larger share of the values is clipped, that is paper or sky.
_BRIGHT, _MOST_BRIGHT = (0.65, 0.95), 4  # A part of the range, and its pixels per clipped one.


def photograph_model(
    pixels: Tensor,
    mask: Tensor | None,
    degradation: Degradation,
    options: DeblurOptions,
    given: GivenNumbers,
    estimate: BlurEstimate | None = None,
) -> ImageModel:
    """Choose the model for one (C, ...) image. `estimate` is where its blur came from."""
    prior, likelihood, restorer = _parts(options)
    restorer.check(options, given)
    kernel = degradation.kernel[0]
    # Without a blur to undo, nothing amplifies what breaks the model.
    classify = pixels.ndim == 3 and not (
        prior.is_verbatim or likelihood.counts_photons or is_identity(kernel)
    )
    exam = examine(pixels, mask, kernel, classify, type(degradation) is UniformBlur)
    if likelihood.name == "poisson" and exam.limits.low < 0:
        raise ValueError(
            f'likelihood="poisson" takes counts, but the image goes down to {exam.limits.low:g}; '
            "clamp it at zero, or subtract less background"
        )
    verdict = Assessment()
    if exam.symptoms is not None and not likelihood.counts_photons:
        verdict = assess(exam.symptoms)
    if given.noise is not None or given.weight is not None:  # What the user gave always wins.
        verdict = verdict._replace(noise_factor=1.0, share=1.0)
    if options.method is not None:
        verdict = verdict._replace(share=1.0)
    if estimate:
        # The estimate allows for its own error, which the perceptron sees too, so only half of its
        # answer counts. The estimator has also tested the kernel, and far more closely.
        is_unsure = any(note.is_warning for note in estimate.notes)
        share = verdict.share if is_unsure else 1.0
        verdict = verdict._replace(noise_factor=verdict.noise_factor**0.5, share=share)
    if estimate and given.weight is None:
        given = given._replace(strength=given.strength * estimate.strength)
    if estimate and estimate.linear_light is not None:
        verdict = verdict._replace(linear_light=float(estimate.linear_light))
    model = assessed_model(exam, verdict, pixels.dtype, degradation, options, given)
    notes = photograph_notes(model, exam.pixels, verdict, options, is_estimated=bool(estimate))
    only_bars = mask is None and not exam.pixels.overlays
    return replace(model, notes=notes, is_estimated=bool(estimate), masks_only_bars=only_bars)


def assessed_model(
    exam: Examination,
    verdict: Assessment,
    dtype: torch.dtype,
    degradation: Degradation,
    options: DeblurOptions,
    given: GivenNumbers,
) -> ImageModel:
    """The model that follows from the measurements."""
    prior, likelihood, restorer = _parts(options)
    found, limits, (windows, valid, kernel) = exam.statistics, exam.limits, exam.windows
    if dtype == torch.uint8 and limits.high < 0.9 and not prior.is_verbatim:
        limits = replace(limits, share_high=0.0)  # No sensor stopped at such a plateau.
    noise, excess = given.noise, 1.0
    if noise is None:
        is_drawn = is_identity(degradation.kernel[0]) and not likelihood.counts_photons
        is_drawn = is_drawn and is_dithered(windows.numpy())
        noise = 0.0 if is_drawn else found.noise * verdict.noise_factor
        excess = found.noise_excess * verdict.noise_factor

    linear_light, tone, gain = options.linear_light, ToneCurve(), 1.0
    if linear_light is None:
        # A weight or a method was chosen for the values as they are.
        is_free = given.weight is None and options.method is None
        linear_light = is_free and (
            verdict.linear_light > _LINEAR_LIGHT or _has_lamps(exam, limits)
        )
        tone = _assumed_tone(limits, dtype)
    low, high = limits.low, limits.high
    if linear_light:
        found = image_statistics(tone.decode(windows).numpy(), valid, kernel)
        low, high = tone.decode(
            torch.tensor([low, high], dtype=torch.float64, device="cpu")
        ).tolist()
        gain = float(tone.slope(windows).log().mean().exp())  # A geometric mean, as shadows count.
    found = replace(found, noise=noise * gain)

    levels = Levels(low, found.mean, high)
    units = likelihood.units(levels) or prior.units(levels, options.boundary == "zeros")
    units = units._replace(scale=units.scale or 1.0)
    # Each sign alone is weak. A light is worth its fit where two of the three agree.
    has_lights = exam.pixels.has_lights + (0 < limits.share_high < _MOST_LAMPS) + linear_light >= 2
    has_lights &= exam.symptoms is not None and not likelihood.counts_photons
    dark, white = min(low, 0.0) if linear_light else low, high
    if linear_light and not limits.share_high:
        white = max(high, float(tone.white - tone.black))
    return ImageModel(
        *(degradation, likelihood, prior, restorer),
        parameters=choose_parameters(found, windows.shape[1], prior, given.weight, given.strength),
        noise=noise,
        limits=limits,
        units=units,
        solver_noise=given.strength * found.noise / units.scale,
        linear_light=linear_light,
        tone=tone,
        noise_gain=gain,
        kinds=exam.pixels.kinds,
        has_lights=has_lights,
        light_range=(dark, white),
        share=verdict.share,
        noise_excess=excess,
    )


def _has_lamps(exam: Examination, limits: Extremes) -> bool:
    """Whether small lights stay clipped after the blur, so were far past white as only light is.

    Pale things that just touch white differ from lamps by their many pixels that are not clipped.
    """
    if not (exam.pixels.has_lights and 0 < limits.share_high < _MOST_LAMPS):
        return False
    levels = (exam.windows.values.amax(1) - limits.low) / (limits.high - limits.low)
    is_bright = (levels > _BRIGHT[0]) & (levels < _BRIGHT[1])
    return float(is_bright.float().mean()) < _MOST_BRIGHT * limits.share_high


def _parts(options: DeblurOptions) -> tuple[BuiltInPrior, Likelihood, Restorer]:
    prior = options.prior or FramePrior()
    # A prior that is no convex term, such as a network, brings its own way of solving.
    restorer = prior if isinstance(prior, Restorer) else VariationalRestorer()
    return prior, options.likelihood or GaussianLikelihood(), restorer


def _assumed_tone(limits: Extremes, dtype: torch.dtype) -> ToneCurve:
    """Black and white, for an image of which the user did not say that it is sRGB."""
    if dtype.is_floating_point or limits.low < 0:  # Its units and offset must not matter.
        return ToneCurve(limits.low, limits.high)
    is_full_range = dtype == torch.uint8 or limits.high > 0.25  # Else it may be 12 bits in 16.
    return ToneCurve(0.0, 1.0 if is_full_range else limits.high)
