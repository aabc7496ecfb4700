"""The one kernel that explains most of an image, and how far it can be trusted."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ppd_torch.core.constants import fitted
from ppd_torch.core.notes import Note
from ppd_torch.estimate._windows import sample_windows
from ppd_torch.estimate.blur._dictionary import LEAST_SPREAD
from ppd_torch.estimate.blur._evidence import (
    DOUBTFUL_PHASE,
    LIGHT_MARGIN,
    Evidence,
    for_linear_light,
)
from ppd_torch.estimate.blur._kernels import spread
from ppd_torch.estimate.blur._pyramid import LevelKernel, Pyramid
from ppd_torch.estimate.blur._regions import Regions
from ppd_torch.estimate.blur._result import BlurEstimate
from ppd_torch.estimate.blur._shapes import Shape, ShapeFit, defocus, motion, shake
from ppd_torch.estimate.blur._streaks import light_streaks
from ppd_torch.estimate.sensor._statistics import image_statistics

# If a trail has more merit than the search's kernel, or a line far more, the search was lost.
_LOST = {"shake": 0.0, "motion": 2.5}
_SIDE_PER_BLUR = 3  # A longer blur could not be told from the scene.
_UNSURE_STRENGTH = 1.5
_WEIGHT_EXPONENT = 1.7  # with which the restoration's weight grows with the noise

_UNSURE = Note(
    "The image gives only weak evidence for the estimated blur, so it is restored gently. "
    "Look for ringing and doubled edges.",
    is_warning=True,
    topic="unsure",
)


class Candidate(NamedTuple):
    """A blur, and what the local score cannot see of it.

    Attributes:
        phase: As in `Support`.
        linear_light: Positive if this blur seems to have acted in linear light, else negative.
        noise: As the restoration will measure it, over the contrast of the sharp scene.
    """

    shape: Shape
    phase: float
    linear_light: float
    noise: float

    def estimate(self) -> BlurEstimate:
        """The error of a kernel acts like more noise, and so matters most in a clean image."""
        constants, is_sure = fitted("blur"), self.phase > DOUBTFUL_PHASE
        error = math.hypot(
            constants["shake_error" if self.shape.kind == "shake" else "shape_error"],
            constants["error_per_phase"] * min(self.phase - DOUBTFUL_PHASE, 0),
        )
        strength = math.hypot(1, error / self.noise) ** _WEIGHT_EXPONENT
        strength = max(strength, 1.0 if is_sure else _UNSURE_STRENGTH)
        return BlurEstimate(
            *self.shape,
            notes=() if is_sure else (_UNSURE,),
            strength=min(strength, constants["most_strength"]),
            linear_light=self.linear_light > 0 if abs(self.linear_light) > LIGHT_MARGIN else None,
        )


def best_candidate(
    regions: Regions, kind: str, max_size: float, merit: Callable[[Shape], float]
) -> Candidate | None:
    """The blur of this kind that has the most merit, or of any kind if it is "auto".

    A free kernel competes with the simple shapes that are closest to it, with those that the
    notches of the spectrum give, and with the trails of lamps.
    """
    max_size = min(max_size, min(regions.shape) / _SIDE_PER_BLUR)
    pyramid = Pyramid(regions, max_size)
    found, linear, lead = pyramid.in_likelier_light(*pyramid.search())
    fit = ShapeFit(shake(found.at(0)).kernel)
    evidence = Evidence(regions, False), Evidence(regions, True)
    radius, _ = max(
        (own.spectrum.disk_radius(max_size / 2) for own in evidence), key=lambda r: r[1]
    )
    free = shake(pyramid.polished(found, linear).at(0))
    shapes = [free, fit.motion(), fit.defocus(), fit.gaussian(), defocus(radius)]
    shapes += [motion(*evidence[linear].spectrum.line(max_size))]
    shapes += map(shake, light_streaks(regions, max_size))
    weighed = [(merit(own), own, linear, lead * (own is free)) for own in shapes]
    if regions.light is not None and evidence[linear].phase(free.kernel) < DOUBTFUL_PHASE:
        # The search may have settled under the wrong tone curve.
        for _ in range(2):
            found = pyramid.polished(pyramid.resumed(found, not linear), not linear)
        free = shake(found.at(0))
        weighed.append((merit(free), free, not linear, -1.0 if linear else 1.0))

    most, best, *_ = max(weighed, key=lambda own: own[0])
    if best is not free and most > weighed[0][0] + _LOST.get(best.kind, math.inf):
        # Searching again from a trail also takes the lamp's own width out of it.
        pyramid = Pyramid(regions.unlit(), max_size)
        start = pyramid.resumed(LevelKernel(best.kernel.float(), 0), linear)
        again, linear, lead = pyramid.in_likelier_light(start, linear)
        free = shake(pyramid.polished(again, linear).at(0))
        weighed.append((merit(free), free, linear, lead))

    allowed = [
        own
        for own in weighed
        if kind in ("auto", own[1].kind) and own[1].size <= 1.1 * max_size
        if spread(own[1].kernel) > LEAST_SPREAD
    ]
    if not allowed:
        return None
    _, best, linear, lead = max(allowed, key=lambda own: own[0])
    light = lead if abs(lead) > LIGHT_MARGIN else for_linear_light(evidence, best.kernel)
    phase = evidence[linear].phase(best.kernel)
    return Candidate(best, phase, light, _noise_to_contrast(regions, best.kernel))


def _noise_to_contrast(regions: Regions, kernel: Tensor) -> float:
    windows, valid, taps = sample_windows(regions.grey[:1], None, kernel[None].double())
    found = image_statistics(windows.numpy(), valid, taps)
    return max(found.noise / (found.contrast or 1.0), 0.01)
