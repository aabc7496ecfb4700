"""The blurs that an image may have, each with the evidence for it."""

from typing import NamedTuple

from ppd_torch.estimate.blur._evidence import Evidence, Support
from ppd_torch.estimate.blur._pyramid import Pyramid
from ppd_torch.estimate.blur._regions import Regions
from ppd_torch.estimate.blur._shapes import Candidate, ShapeFit, defocus, motion, shake

_SIMILAR = 0.12  # the misfit up to which a simple shape may stand for a free kernel
_LEAST_DEPTH = 0.25  # of the notches from which a disk or a line is read


class Hearing(NamedTuple):
    """Candidates that were weighed on the same pixels.

    Attributes:
        weighed: Each candidate with its support.
        linear_light: Positive if the blur seems to have acted in linear light, else negative.
    """

    weighed: list[tuple[Candidate, Support]]
    linear_light: float


def weigh_candidates(regions: Regions, kind: str, max_size: float) -> Hearing:
    """A free kernel, the simple shapes that resemble it, and those that the spectrum suggests."""
    pyramid = Pyramid(regions, max_size)
    found, linear = pyramid.search()
    fit = ShapeFit(shake(found.at(0)).kernel)
    free = shake(pyramid.polished(found, linear).at(0))
    fitted = [fit.motion(), fit.defocus(), fit.gaussian()]
    candidates = [free, *(own for own, misfit in fitted if misfit < _SIMILAR or own.kind == kind)]

    evidence = Evidence(regions, 1)
    # Lenses blur light itself, so the rings of a disk are looked for there too.
    rings = (evidence.spectrum(own).disk_radius(max_size / 2) for own in (False, True))
    radius, _ = max(rings, key=lambda ring: ring[1])
    for read in (defocus(radius), motion(*evidence.spectrum(linear).line(max_size))):
        depths = (evidence.spectrum(own).agreement(read.kernel)[0] for own in (False, True))
        if max(depths) > _LEAST_DEPTH:
            candidates.append(read)
    candidates = [own for own in candidates if kind in ("auto", own.kind)]

    evidence = evidence.for_size(max(max(own.kernel.shape) for own in candidates))
    weighed = [(own, evidence.support(own.kernel, linear)) for own in candidates]
    best, _ = max(weighed, key=lambda pair: pair[1].total)
    return Hearing(weighed, evidence.for_linear_light(best.kernel))
