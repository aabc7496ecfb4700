"""Everything that is measured from one image. Each thing is measured when it is first needed."""

import numpy as np
import torch
from torch import Tensor

from ppd_torch.core.caching import cached_property
from ppd_torch.core.pixels import full_scale
from ppd_torch.estimate import (
    UNTOUCHED,
    Camera,
    Doubts,
    Extremes,
    Faults,
    NoiseMap,
    Photograph,
    PhotonCounts,
    PhotonSensor,
    extremes,
    find_faults,
    is_everyday_photograph,
    measure_photograph,
)
from ppd_torch.restore._blurs import KnownBlur
from ppd_torch.restore._kernel import without_negative_taps
from ppd_torch.restore._settings import CAMERA, Settings


class Measurements:
    """The measurements of a (C, ...) image on the CPU, which do not depend on how it is solved.

    Of the settings, only those in `depends_on` are read.
    """

    def __init__(
        self,
        pixels: Tensor,
        mask: Tensor | None,
        blur: KnownBlur,
        noise: NoiseMap | None,
        settings: Settings,
    ) -> None:
        self.pixels, self.mask, self.blur = pixels, mask, blur
        self.has_noise_map = noise is not None
        # Only the photon model keeps the flux of stars, and draws no rings around them.
        has_stars = bool(settings.resolution or (blur.estimate and blur.estimate.kind == "stars"))
        self._has_stars = has_stars and not is_everyday_photograph(pixels, mask)
        self._asks_for_counts = settings.asks_for_counts
        sharpest = blur.forward.kernel_within(tuple(slice(0, side) for side in pixels.shape[1:]))
        kernel = without_negative_taps(sharpest[None])[0]
        self._counts = PhotonCounts(pixels, mask, kernel, _cameras(settings, pixels), noise)

    @staticmethod
    def depends_on(settings: Settings) -> tuple:
        return (
            settings.asks_for_counts,
            bool(settings.resolution),
            *(getattr(settings, name) for name in CAMERA),
        )

    @property
    def counts_photons(self) -> bool:
        """Whether the image itself shows that it does."""
        return self._has_stars or self._counts.is_recognised

    @cached_property
    def channels(self) -> tuple[PhotonSensor, ...]:
        """The sensor of each channel if the image counts photons or is said to, and else none."""
        return self._counts.sensors if self._asks_for_counts or self.counts_photons else ()

    @cached_property
    def limits(self) -> Extremes:
        return extremes(self.pixels, self.mask)

    @cached_property
    def faults(self) -> Faults:
        """What is wrong with each pixel, by the shape of the blur and by the law of the noise."""
        faults = Faults.none(self.pixels.shape[1:])
        if not self.counts_photons:  # Where the law of the noise holds, it is the surer guide.
            shot_noise = max((c.deviation_at(c.limits.high) for c in self.channels), default=0)
            may_be_painted = not self.channels or self._counts.may_be_a_photograph
            image = self.pixels, self.mask, self.blur.forward, self.limits
            faults = find_faults(*image, shot_noise, may_be_painted)
        for channel, own in enumerate(self.channels):
            if own.strays is not None:
                # Each channel has strays of its own.
                faults.kinds = faults.kinds.expand_as(self.pixels).contiguous()
                faults.kinds[channel].masked_fill_(own.strays.view_as(self.pixels[0]), UNTOUCHED)
                faults.strays += int(own.strays.sum())
        return faults

    @cached_property
    def kinds(self) -> Tensor | None:
        """The map of the faults, or None if there is none."""
        return self.faults.kinds if np.any(self.faults.kinds.numpy()) else None

    @cached_property
    def photograph(self) -> Photograph:
        return measure_photograph(
            self.pixels, self.mask, self.blur.forward, self.limits, self.faults
        )

    @property
    def doubts_of_kernel(self) -> Doubts:
        """The doubts that hold under any model: whether the image contradicts its kernel.

        They were fitted to photographs, so an image of counts is left to the check of its result.
        """
        doubts = Doubts() if self.counts_photons else self.photograph.doubts
        harm = doubts.harm * (doubts.wrong_kernel > 0.5)
        return Doubts(harm=harm, wrong_kernel=doubts.wrong_kernel)


def _cameras(settings: Settings, pixels: Tensor) -> list[Camera]:
    """What is given of each channel's camera, in the units of `as_floats`."""
    cameras = [Camera()] * len(pixels)
    for name in settings.given(*CAMERA):
        values = torch.tensor(getattr(settings, name), dtype=torch.float64)
        if len(values) not in (1, len(pixels)):
            raise ValueError(
                f"{name} takes one number, or one for each of {len(pixels)} channel(s), "
                f"not {len(values)}"
            )
        each = (values / full_scale(pixels.dtype)).expand(len(pixels)).tolist()
        cameras = [own._replace(**{name: value}) for own, value in zip(cameras, each, strict=True)]
    return cameras
