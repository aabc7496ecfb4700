"""Everything that is decided once for a whole image, and then holds in each of its tiles."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ppd_torch.core.items import per_item, uploaded
from ppd_torch.core.notes import Note
from ppd_torch.estimate import Extremes, ImageParameters
from ppd_torch.imaging import (
    BuiltInPrior,
    Degradation,
    Likelihood,
    ModelParameters,
    Pixels,
    ToneCurve,
    Units,
)
from ppd_torch.restore._options import DeblurOptions, GivenNumbers
from ppd_torch.restore._tiles import TileSpan, tiling

_SRGB = ToneCurve()


class Restored(NamedTuple):
    """Restored (B, C, ...) images, with the updates and the `Status` of each."""

    images: Tensor
    iterations: Tensor
    status: Tensor


class Restorer:
    """A way of solving for the scene."""

    def restore(
        self, pixels: Pixels, models: Sequence["ImageModel"], options: DeblurOptions
    ) -> Restored:
        """Restore tiles whose models have equal `batch_key`s.

        Unless the models are the same everywhere, all are cut from the same `region`.
        The values come and go in the units of `as_floats`, and must be left as they are.
        """
        raise NotImplementedError

    def check(self, options: DeblurOptions, given: GivenNumbers) -> None:
        """Refuse arguments that would have no effect."""

    def tiles(
        self, size: Sequence[int], model: "ImageModel", options: DeblurOptions
    ) -> list[list[TileSpan]]:
        """The spans of the tiles along each spatial axis of an image of this size."""
        kernel_size = model.degradation.kernel.shape[2:]
        return tiling(size, kernel_size, options.tile, options.boundary, model.degradation.scale)


@dataclass(frozen=True)
class ImageModel:
    """The four choices of a restoration for one image, and the numbers that go with them.

    Attributes:
        noise: The standard deviation of the noise in the image as given.
        units: How the solver sees the image, after any change to linear light.
        solver_noise: The noise in those units, times the strength.
        notes: What the user should know about the choices.
        tone: The curve that is undone if `linear_light` is true.
        noise_gain: The factor by which that scales the noise of a typical pixel.
        kinds: What each pixel is, as in `PixelKinds`, or None if all are ordinary.
        masks_only_bars: Whether the only masked pixels are flat paint and single spikes. They
            are handed back as they were, so the solver need not wait for them to be filled.
        has_lights: Whether lights past white are restored apart from the rest.
        light_range: Darkness and white, after any change to linear light.
        share: How much of the way from the image to its restoration the result goes.
        noise_excess: `noise` over the white noise that was measured, and 1 if it was given.
        is_estimated: Whether the blur was estimated from the image.
    """

    degradation: Degradation
    likelihood: Likelihood
    prior: BuiltInPrior
    restorer: Restorer
    parameters: ImageParameters
    noise: float
    limits: Extremes
    units: Units
    solver_noise: float = 0.0
    linear_light: bool = False
    notes: tuple[Note, ...] = ()
    tone: ToneCurve = _SRGB
    noise_gain: float = 1.0
    kinds: Tensor | None = None
    masks_only_bars: bool = False
    has_lights: bool = False
    light_range: tuple[float, float] = (0.0, 1.0)
    share: float = 1.0
    noise_excess: float = 1.0
    is_estimated: bool = False

    @property
    def batch_key(self) -> object:
        """Images with equal keys can share a solve."""
        if self.kinds is not None or self.has_lights:
            return id(self)
        kinds = type(self.likelihood), type(self.prior), type(self.restorer)
        return self.degradation.batch_key, kinds, self.linear_light

    @property
    def is_same_everywhere(self) -> bool:
        """Whether it does not matter where a tile lies, so that tiles can share a solve."""
        return self.kinds is None and not self.has_lights and self.degradation.is_same_everywhere


def joint_degradation(models: Sequence[ImageModel]) -> Degradation:
    """The degradation of the batch that these images form."""
    return models[0].degradation.joined([model.degradation for model in models[1:]])


def joint_parameters(models: Sequence[ImageModel], like: Tensor) -> ModelParameters:
    """The parameters of the batch that these images form, in the solver's units."""
    each = [m.parameters._replace(weight=m.parameters.weight / m.units.scale) for m in models]
    rows = [[getattr(own, name) for name in ModelParameters._fields] for own in each]
    return ModelParameters(*uploaded(rows, like).T)


def column(values: Sequence[float], like: Tensor) -> Tensor:
    """One number for each image, shaped to broadcast against the batch `like`."""
    return per_item(uploaded(values, like), like)
