"""What the user gave for one image."""

from dataclasses import dataclass

from ppd_torch.estimate import Camera
from ppd_torch.imaging import BuiltInPrior, Likelihood
from ppd_torch.solvers import Method

CAMERA = Camera._fields


@dataclass(frozen=True)
class Settings:
    """The checked arguments of `deblur`. None marks a slot that an estimator is to fill.

    The four that describe the camera hold one number, or one for each channel.
    """

    prior: BuiltInPrior | None = None
    likelihood: Likelihood | None = None
    method: Method | None = None
    iterations: int | None = None
    linear_light: bool | None = None
    noise: float | None = None
    weight: float | None = None
    gain: tuple[float, ...] | None = None
    offset: tuple[float, ...] | None = None
    read_noise: tuple[float, ...] | None = None
    background: tuple[float, ...] | None = None
    boundary: str = "unknown"
    tile: int | None = None
    strength: float = 1.0
    amount: float = 1.0
    scale: int = 1
    resolution: float | None = None
    ndim: int = 2

    def given(self, *names: str) -> list[str]:
        """Those of these arguments that the user gave."""
        return [name for name in names if getattr(self, name) is not None]

    @property
    def asks_for_camera(self) -> bool:
        """Whether the noise is to be that of a camera that counts photons."""
        names = [choice and choice.name for choice in (self.likelihood, self.prior)]
        return bool(self.given(*CAMERA)) or "photons" in names or "adaptive" in names

    @property
    def asks_for_counts(self) -> bool:
        """Whether the pixels are said to be counts, with or without a camera's offset."""
        return self.asks_for_camera or bool(self.likelihood and self.likelihood.counts_photons)

    @property
    def is_verbatim(self) -> bool:
        """Whether the prior is the paper's, whose kernel and values are taken as they are."""
        return bool(self.prior and self.prior.is_verbatim)
