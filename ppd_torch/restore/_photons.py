"""The model for fluorescence, astronomy and other images that count photons."""

from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.checks import check_positive, non_negative_tensor, real_tensor
from ppd_torch.core.constants import fitted
from ppd_torch.core.notes import Note
from ppd_torch.estimate import Camera, ChannelSurvey, Extremes, ImageParameters, survey_photons
from ppd_torch.imaging import AdaptiveSmoothness, Degradation, PhotonLikelihood, Units
from ppd_torch.restore._flux import FluxKeepingRestorer
from ppd_torch.restore._model import ImageModel
from ppd_torch.restore._options import DeblurOptions, GivenNumbers
from ppd_torch.restore._photograph import photograph_model
from ppd_torch.restore._photon_restorer import PhotonModel, PhotonRestorer
from ppd_torch.restore._photon_scene import without_negative_taps
from ppd_torch.restore._variational import VariationalRestorer


@dataclass(frozen=True)
class CameraSettings:
    """The arguments of `deblur` that describe the camera, in the image's own units.

    Each is a number, one number for each channel, or None to estimate it.
    """

    gain: Any = None
    offset: Any = None
    read_noise: Any = None
    background: Any = None

    def __post_init__(self) -> None:
        if self.gain is not None:
            check_positive(real_tensor(self.gain, "gain"), "gain")
        if self.read_noise is not None:
            non_negative_tensor(self.read_noise, "read_noise")

    @property
    def is_given(self) -> bool:
        return any(getattr(self, field.name) is not None for field in fields(self))

    def for_channels(self, pixels: Tensor) -> list[Camera]:
        """The settings of each channel of a (C, ...) image, in the units of `as_floats`."""
        columns: list[list[Any]] = []
        for name in Camera._fields:
            if (given := getattr(self, name)) is None:
                columns.append([None] * len(pixels))
                continue
            values = real_tensor(given, name).detach().double().flatten() / _full_scale(pixels)
            if len(values) not in (1, len(pixels)):
                raise ValueError(
                    f"{name} takes one number, or one for each of {len(pixels)} channel(s), "
                    f"not {len(values)}"
                )
            columns.append(values.expand(len(pixels)).tolist())
        return [Camera(*row) for row in zip(*columns, strict=True)]


def photon_model(
    pixels: Tensor,
    mask: Tensor | None,
    degradation: Degradation,
    options: DeblurOptions,
    given: GivenNumbers,
    camera: CameraSettings,
) -> ImageModel | None:
    """Choose the model for one (C, ...) image, or return None if it does not count photons."""
    is_asked = camera.is_given or isinstance(options.likelihood, PhotonLikelihood)
    # These arguments belong to the variational model, so whoever gives one has chosen that.
    is_variational = any(value is not None for value in (options.prior, options.method, *given[:2]))
    if is_asked:
        _check_arguments(options)
    elif options.likelihood and options.likelihood.counts_photons:
        model = photograph_model(pixels, mask, degradation, options, given)
        return _keeping_flux(model, options, given)
    elif is_variational or options.likelihood or options.linear_light or given.strength == 0:
        return None
    kernel, cameras = (
        without_negative_taps(degradation.kernel.cpu())[0],
        camera.for_channels(pixels),
    )
    channels = survey_photons(pixels, mask, kernel, cameras, is_asked or pixels.ndim == 4)
    if channels is None:
        return None
    if is_variational:
        return _variational_model(pixels, mask, degradation, options, given, channels)

    noise = max(channel.law.dark_variance for channel in channels) ** 0.5
    low, high = min(c.limits.low for c in channels), max(c.limits.high for c in channels)
    updates = fitted("photons")[f"{pixels.ndim - 1}-D"]["updates"]
    return PhotonModel(
        *(degradation, PhotonLikelihood(), AdaptiveSmoothness(), PhotonRestorer()),
        parameters=ImageParameters(given.strength, 0.0, 1.0, 1.0, 1.0, updates),
        noise=noise,
        limits=Extremes(low, high, 0.0, 0.0),
        units=Units(0.0, 1.0),
        notes=_notes(channels, _full_scale(pixels)),
        channels=tuple(channels),
    )


def _check_arguments(options: DeblurOptions) -> None:
    if options.likelihood is not None and not options.likelihood.counts_photons:
        raise ValueError(
            "gain, offset, read_noise and background describe photon noise; "
            f'leave them out, or leave out likelihood="{options.likelihood.name}"'
        )
    if options.linear_light:
        raise ValueError("photon counts are linear in the light already; leave linear_light out")


def _variational_model(
    pixels: Tensor,
    mask: Tensor | None,
    degradation: Degradation,
    options: DeblurOptions,
    given: GivenNumbers,
    channels: list[ChannelSurvey],
) -> ImageModel:
    """The user's own prior or method, with the counts taken from the camera's pedestal."""
    options = replace(options, likelihood=PhotonLikelihood())
    model = photograph_model(pixels, mask, degradation, options, given)
    pedestal = min(min(c.law.pedestal, float(c.floor.min())) for c in channels)
    mean = max(model.units.scale, *(channel.law.dark for channel in channels))
    return _keeping_flux(
        replace(model, units=Units(pedestal, mean - pedestal or 1.0)), options, given
    )


def _keeping_flux(model: ImageModel, options: DeblurOptions, given: GivenNumbers) -> ImageModel:
    """Whoever gives a weight or a method gets the minimiser itself, and others their photons."""
    is_exact = given.weight is not None or options.method is not None or model.prior.is_verbatim
    if is_exact or type(model.restorer) is not VariationalRestorer:
        return model
    # An area without counts is no solid black that could be put back: it has its share of light.
    limits = replace(model.limits, share_low=0.0)
    return replace(model, restorer=FluxKeepingRestorer(), limits=limits)


def _notes(channels: list[ChannelSurvey], full_scale: float) -> tuple[Note, ...]:
    def listed(values: Any) -> str:
        return ", ".join(f"{full_scale * float(value):.4g}" for value in values)

    notes = [
        Note(
            f"Restored as photon counts, with a gain of {listed(c.law.gain for c in channels)} and "
            f"nothing below a background of about {listed(c.floor.mean() for c in channels)}."
        )
    ]
    if count := sum(int(c.strays.sum()) for c in channels if c.strays is not None):
        notes.append(
            Note(
                f"{count} pixel(s) look like cosmic rays, defects or padding, "
                "and were left as they are."
            )
        )
    if any(channel.saturation == channel.limits.high for channel in channels):
        notes.append(Note("Some pixels are saturated, so the brightest sources may be too faint."))
    return tuple(notes)


def _full_scale(pixels: Tensor) -> float:
    """What `as_floats` divides these pixels by."""
    is_scaled = not (pixels.is_floating_point() or pixels.dtype == torch.bool)
    return float(torch.iinfo(pixels.dtype).max) if is_scaled else 1.0
