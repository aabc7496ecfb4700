"""Everything that is decided once for a whole image, and then holds in each of its tiles."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ppd_torch.core.items import per_item, uploaded
from ppd_torch.core.notes import Note
from ppd_torch.estimate import Extremes, ImageParameters, PhotonSensor
from ppd_torch.estimate.blur import BlurEstimate
from ppd_torch.imaging import (
    BuiltInPrior,
    Degradation,
    Likelihood,
    ModelParameters,
    NoCurve,
    Pixels,
    ToneCurve,
    Units,
)
from ppd_torch.restore._settings import Settings
from ppd_torch.restore._tiles import TileSpan, cut, tiling

_GRAIN = 0.4


@dataclass(frozen=True)
class Sensor:
    """How light became the numbers of one image. Its values are in the units of `as_floats`.

    Attributes:
        limits: The ends of the range, at which values may have been clipped.
        noise: The standard deviation that the prior's weight is chosen for.
        deviation: The one that a result is checked against. Doubts about the model do not raise it.
        kinds: The map of what is wrong with each pixel, as (C or 1, ...) kinds of `Faults`, or
            None if nothing is.
        channels: The law of each channel's noise, if the image counts photons.
        tone: The curve that is undone before the solve.
        noise_gain: The factor by which that scales the noise of a typical pixel.
        light_range: Darkness and white, after the curve is undone.
        has_highlights: Whether the scene is likely to be far brighter than white in places.
        noise_excess: `noise` over the white noise that was measured, and 1 if it was given.
    """

    limits: Extremes
    noise: float = 0.0
    deviation: float = 0.0
    kinds: Tensor | None = None
    channels: tuple[PhotonSensor, ...] = ()
    tone: ToneCurve = NoCurve()  # noqa: RUF009
    noise_gain: float = 1.0
    light_range: tuple[float, float] = (0.0, 1.0)
    has_highlights: bool = False
    noise_excess: float = 1.0

    @property
    def has_trust(self) -> bool:
        return any(channel.trust is not None for channel in self.channels)

    def trust_in(self, region: Sequence[range] | None, like: Tensor) -> Tensor | float:
        """The (C, ...) variance that the law gives the floor of a tile, over that of each pixel."""
        maps = [own.trust.squeeze(0) for own in self.channels if own.trust is not None]
        return cut(torch.stack(maps), region or ()).to(like) if maps else 1.0

    @property
    def span(self) -> float:
        """The size of the image's range, which is 1 for an image without any."""
        return self.limits.high - self.limits.low or 1.0


@dataclass(frozen=True)
class ImageModel:
    """The filled slots of a plan, for one image.

    Attributes:
        settings: What the user gave. Everything else was measured, or follows from it.
        units: How the solver sees the image, after the tone curve is undone.
        estimate: Where the forward model came from, if it was not given.
        strength: The user's, times what the errors of an estimated blur call for.
        share: How much of the way from the image to its restoration the result goes.
        masks_only_paint: Whether the only pixels without weight are flat paint and single spikes.
            They are handed back as they were, so the solver need not wait for them to be filled.
        notes: What the user should know about the choices.
        remedy: What to try if the result does not fit the image.
    """

    settings: Settings
    sensor: Sensor
    forward: Degradation
    likelihood: Likelihood
    prior: BuiltInPrior
    solver: "Solver"
    parameters: ImageParameters
    units: Units = Units(0.0, 1.0)  # noqa: RUF009
    estimate: BlurEstimate | None = None
    strength: float = 1.0
    share: float = 1.0
    masks_only_paint: bool = False
    notes: tuple[Note, ...] = ()
    remedy: str = ""

    @property
    def linear_light(self) -> bool:
        return self.sensor.tone.is_curved

    @property
    def grain(self) -> float:
        """How much of what the result leaves unexplained is put back into the picture."""
        is_everyday = self.estimate is not None and self.prior.name == "learned"
        return _GRAIN * is_everyday

    @property
    def changes_nothing(self) -> bool:
        """Whether the image is its own result."""
        is_solved = not self.forward.is_blur and self.parameters.weight == 0
        return self.settings.scale == 1 and (is_solved or self.settings.amount == 0)


class Tiles(NamedTuple):
    """A batch of tiles, which are solved at once.

    Attributes:
        pixels: In the units of `as_floats`. Their mask hides all that is wrong with a pixel.
        models: One for each tile.
        boundary: What lies past their edges.
        report: A solver may call this with the share of its work that is done.
    """

    pixels: Pixels
    models: Sequence[ImageModel]
    boundary: str = "unknown"
    report: Callable[[float], None] = lambda share: None

    @property
    def forward(self) -> Degradation:
        """The forward model of the whole batch."""
        return self.models[0].forward.joined([model.forward for model in self.models[1:]])

    @property
    def parameters(self) -> ModelParameters:
        """The parameters of the whole batch, in the solver's units."""
        each = [
            m.parameters._replace(weight=m.parameters.weight / m.units.scale) for m in self.models
        ]
        rows = [[getattr(own, name) for name in ModelParameters._fields] for own in each]
        return ModelParameters(*uploaded(rows, self.pixels.values).T)

    def column(self, value: Callable[[ImageModel], float]) -> Tensor:
        """A number from each tile's model, shaped to broadcast against the pixels."""
        like = self.pixels.values
        return per_item(uploaded([value(model) for model in self.models], like), like)

    def columns(self, values: Callable[[ImageModel], Sequence[float]]) -> list[Tensor]:
        """Like `column`, for several numbers from each model."""
        like = self.pixels.values
        rows = uploaded([values(model) for model in self.models], like)
        return [per_item(column, like) for column in rows.T]


class Restored(NamedTuple):
    """Restored (B, C, ...) images, with the updates and the `Status` of each.

    Attributes:
        predicted: The pixels that the restored scenes would have given, without noise or clipping.
        weights: How far each of those can be checked. It is under 1 in the glare of a highlight.
        stars: What is to be added to the images once those have the `resolution` that was asked.
    """

    images: Tensor
    predicted: Tensor
    iterations: Tensor
    status: Tensor
    weights: Tensor | float = 1.0
    stars: Tensor | float = 0.0

    @classmethod
    def after(cls, updates: int, images: Tensor, predicted: Tensor, status: Tensor) -> "Restored":
        """The result of a solver that takes a fixed number of updates."""
        return cls(images, predicted, torch.full_like(status, updates), status)


class Solver:
    """A way of solving for the scene, which says what plans it supports."""

    method = "ADMM"  # How a printed plan calls it.

    def restore(self, tiles: Tiles) -> Restored:
        """Restore the tiles, and leave their pixels as they are."""
        raise NotImplementedError

    def check(self, settings: Settings, psf: Any) -> None:
        """Refuse arguments that this solver cannot honour."""

    def knows(self, boundary: str, size: Sequence[int]) -> bool:
        """Whether it can make use of this boundary, for an image that is restored in one piece."""
        return True

    def tiles(self, size: Sequence[int], model: ImageModel) -> list[list[TileSpan]]:
        """The spans of the tiles along each spatial axis of an image of this size."""
        settings, kernel_size = model.settings, model.forward.kernel.shape[2:]
        return tiling(size, kernel_size, settings.tile, settings.boundary, settings.scale)

    def batch_key(self, model: ImageModel, region: Sequence[range]) -> object:
        """Tiles of one solver can be solved at once if they have equal keys."""
        place = tuple(map(len, region)) if model.forward.is_same_everywhere else region
        kinds = type(model.likelihood), type(model.prior), model.linear_light
        return model.forward.batch_key, kinds, place
