"""The model for fluorescence, astronomy and other images that count photons."""

from dataclasses import replace

from ppd_torch.core.constants import fitted
from ppd_torch.estimate import ImageParameters, PhotonSensor
from ppd_torch.imaging import BuiltInPrior, Likelihood
from ppd_torch.restore._measurements import Measurements
from ppd_torch.restore._model import ImageModel, Sensor, Solver
from ppd_torch.restore._notes import doubt_notes, photon_notes, star_notes
from ppd_torch.restore._settings import Settings


def photon_model(
    image: Measurements, settings: Settings, likelihood: Likelihood, prior: BuiltInPrior
) -> ImageModel:
    """The model under the adaptive prior, whose weight is 1 unless the user changes it."""
    assert isinstance(prior, Solver)
    measured = max(channel.law.dark_variance for channel in image.channels) ** 0.5
    noise = settings.noise or measured
    factor = (noise or 1.0) / (measured or noise or 1.0)
    channels = tuple(_noisier(own, factor) for own in image.channels)
    weight = settings.strength * (1.0 if settings.weight is None else settings.weight)
    updates = fitted("photons")[f"{settings.ndim}-D"]["updates"]
    return ImageModel(
        settings,
        Sensor(image.limits, noise, noise, image.kinds, channels),
        image.blur.forward,
        likelihood,
        prior,
        solver=prior,
        parameters=ImageParameters(weight, 0.0, 1.0, 1.0, 1.0, updates),
        notes=(
            *photon_notes(channels, image.pixels.dtype),
            *star_notes(image, settings),
            *doubt_notes(image, image.doubts_of_kernel),
        ),
    )


def _noisier(channel: PhotonSensor, factor: float) -> PhotonSensor:
    """The sensor with this many times the noise at every level."""
    gain, variance = (factor**2 * x for x in (channel.law.gain, channel.law.dark_variance))
    return replace(channel, law=channel.law._replace(gain=gain, dark_variance=variance))
