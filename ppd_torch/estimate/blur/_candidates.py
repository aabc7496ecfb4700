"""The blurs that an image may have, each with the evidence for it."""

import math
from typing import NamedTuple

from torch import Tensor

from ppd_torch.estimate._windows import sample_windows
from ppd_torch.estimate.blur._evidence import LIGHT_MARGIN, Evidence, Support, for_linear_light
from ppd_torch.estimate.blur._pyramid import LevelKernel, Pyramid
from ppd_torch.estimate.blur._regions import Regions
from ppd_torch.estimate.blur._shapes import Shape, ShapeFit, defocus, motion, shake
from ppd_torch.estimate.blur._streaks import light_streaks
from ppd_torch.estimate.sensor._statistics import image_statistics

_SIMILAR = 0.012  # the misfit up to which a simple shape may stand for a free kernel
# A trail shows its phase directly. If clipped lights make it fail that test, it is only in doubt.
_TRAIL_PHASE = -0.06


class Candidate(NamedTuple):
    """A blur with its support.

    Attributes:
        misfit: For a simple shape, how far it is from the free kernel; else 0.
        linear_light: Positive if this blur seems to have acted in linear light, else negative.
    """

    shape: Shape
    support: Support
    misfit: float
    linear_light: float


def candidates(regions: Regions, kind: str, max_size: float) -> list[Candidate]:
    """A free kernel, the simple shapes that resemble it, and those that are read directly."""
    pyramid = Pyramid(regions, max_size)
    found, linear, lead_of_light = pyramid.in_likelier_light(*pyramid.search())
    fit = ShapeFit(shake(found.at(0)).kernel)
    evidence = Evidence(regions, False), Evidence(regions, True)

    def weighed(shape: Shape, linear: bool = linear, lead: float = lead_of_light) -> Candidate:
        support = evidence[linear].support(shape.kernel, is_free=shape.kind == "shake")
        misfit = 0.0 if shape.kind == "shake" else fit.misfit(shape.kernel)
        light = for_linear_light(evidence, shape.kernel)
        is_decided = shape.kind == "shake" and abs(lead) > LIGHT_MARGIN
        return Candidate(shape, support, misfit, lead if is_decided else light)

    free = weighed(shake(pyramid.polished(found, linear).at(0)))
    fitted = fit.motion(), fit.defocus(), fit.gaussian()
    result = [free]
    result += [
        weighed(own) for own in fitted if own.kind == kind or fit.misfit(own.kernel) < _SIMILAR
    ]

    radius, _ = max(
        (own.spectrum.disk_radius(max_size / 2) for own in evidence), key=lambda r: r[1]
    )
    read = [defocus(radius), motion(*evidence[linear].spectrum.line(max_size))]
    for shape in read:
        # The phase takes longer to test, and only matters if the notches are in the running.
        explained = max(own.spectrum.explained(shape.kernel) for own in evidence)
        if shape.kind == kind or explained > max(0.6 * free.support.total, 0):
            result.append(weighed(shape))
    if trails := [shake(kernel) for kernel in light_streaks(regions, max_size)]:
        trail = max(trails, key=lambda own: evidence[True].spectrum.explained(own.kernel))
        if evidence[True].spectrum.explained(trail.kernel) > max(free.support.total, 0):
            seen = max((weighed(trail, own) for own in (False, True)), key=_total)
            result.append(_with_phase(seen, max(seen.support.phase, _TRAIL_PHASE)))

    # If a trail does better than the search, or a line far better, the search was lost. It starts
    # again from there, which also takes the lamp's own width out of its trail.
    best = max(result, key=_total)
    margin = {"shake": 1.0, "motion": 1.5}.get(best.shape.kind, math.inf)
    if best.support.total > margin * max(free.support.total, 0.1):
        start = pyramid.resumed(LevelKernel(best.shape.kernel.to(regions.grey), 0), linear)
        again, linear, lead = pyramid.in_likelier_light(start, linear)
        result.append(weighed(shake(pyramid.polished(again, linear).at(0)), linear, lead))
    # A Gaussian has no phase that could fail the test, so the free kernel's stands in. If
    # that fails, the image fits no kernel well; if it passes, the blur has a phase after all.
    doubt = -abs(free.support.phase)
    return [
        _with_phase(own, doubt) if own.shape.kind == "gaussian" else own
        for own in result
        if kind in ("auto", own.shape.kind)
    ]


def _with_phase(candidate: Candidate, phase: float) -> Candidate:
    return candidate._replace(support=candidate.support._replace(phase=phase))


def _total(candidate: Candidate) -> float:
    return candidate.support.total


def noise_to_contrast(regions: Regions, kernel: Tensor) -> float:
    """The noise as the restoration will measure it, over the contrast of the sharp scene."""
    windows, valid, taps = sample_windows(regions.grey[:1], None, kernel[None].double())
    found = image_statistics(windows.numpy(), valid, taps)
    return max(found.noise / (found.contrast or 1.0), 0.01)
