"""The rules that choose a model. Each fills one slot, and only if the user left it empty."""

from dataclasses import replace

from ppd_torch.core.notes import Note
from ppd_torch.estimate import ImageParameters, is_everyday_photograph
from ppd_torch.imaging import (
    BuiltInPrior,
    FramePrior,
    GaussianLikelihood,
    Likelihood,
    PhotonLikelihood,
)
from ppd_torch.restore._estimated_field import EstimatedField
from ppd_torch.restore._measurements import Measurements
from ppd_torch.restore._model import ImageModel, Sensor
from ppd_torch.restore._notes import fault_notes, unused_notes
from ppd_torch.restore._photograph import photograph_model
from ppd_torch.restore._photons import photon_model
from ppd_torch.restore._settings import Settings
from ppd_torch.restore.solvers._learned import LearnedPrior
from ppd_torch.restore.solvers._multiplicative import AdaptivePrior
from ppd_torch.restore.solvers._unchanged import Unchanged

_MOST_NOISE = 0.055  # of the range
_NO_NOISE_MAP = Note(
    "Only the model for photons uses the file's errors or weights; this one did not.", topic="file"
)


def choose_model(image: Measurements, settings: Settings) -> ImageModel:
    """The model for one image."""
    estimate = image.blur.estimate
    if estimate and estimate.kind == "none":
        model = _unchanged_model(image, settings)
    else:
        likelihood = _likelihood(image, settings)
        prior = settings.prior or _prior(image, settings, likelihood)
        build = photon_model if isinstance(prior, AdaptivePrior) else photograph_model
        model = build(image, settings, likelihood, prior)
        unheeded = [_NO_NOISE_MAP] * (image.has_noise_map and build is not photon_model)
        model = replace(model, notes=(*fault_notes(image.faults), *unheeded, *model.notes))
    notes = *image.blur.notes, *model.notes, *unused_notes(model, image.pixels.shape[1:])
    return replace(model, estimate=estimate, notes=notes, remedy=image.blur.remedy)


def _likelihood(image: Measurements, settings: Settings) -> Likelihood:
    # Each of these arguments was written with the Gaussian model in mind.
    is_free = not (
        settings.given("likelihood", "prior", "method", "noise", "weight")
        or settings.linear_light
        or settings.strength == 0
        or settings.scale > 1
    )
    if settings.asks_for_camera or (is_free and image.counts_photons):
        return PhotonLikelihood()
    return settings.likelihood or GaussianLikelihood()


def _prior(image: Measurements, settings: Settings, likelihood: Likelihood) -> BuiltInPrior:
    if isinstance(likelihood, PhotonLikelihood):
        return FramePrior() if settings.given("method", "noise", "weight") else AdaptivePrior()
    # The network has learned the errors of an estimated kernel, so it gets such photographs.
    is_free = not settings.given("likelihood", "method", "iterations", "weight")
    is_learned = is_free and settings.strength > 0 and image.blur.estimate is not None
    # Only a photograph has depth and things that move, and a field has larger errors still.
    is_field = isinstance(image.blur.forward, EstimatedField)
    if is_learned and (is_field or is_everyday_photograph(image.pixels, image.mask)):
        return FramePrior() if _is_too_noisy(image) else LearnedPrior()
    return FramePrior()


def _is_too_noisy(image: Measurements) -> bool:
    """In a dim picture with few photons, the network draws blotches and shifts the shadows."""
    field = image.blur.estimate and image.blur.estimate.field
    noise = field.noise if field else image.photograph.statistics.noise
    return noise > _MOST_NOISE * (image.limits.high - image.limits.low)


def _unchanged_model(image: Measurements, settings: Settings) -> ImageModel:
    likelihood, prior = settings.likelihood or GaussianLikelihood(), settings.prior or FramePrior()
    nothing = ImageParameters(0.0, 0.0, 1.0, 1.0, 1.0, 0)
    slots = Sensor(image.limits), image.blur.forward, likelihood, prior, Unchanged(), nothing
    return ImageModel(settings, *slots)
