"""The one kernel that explains most of an image, and how far it can be trusted."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from torch import Tensor
from torch.nn.functional import pad

from ppd_torch.core.constants import fitted
from ppd_torch.core.notes import Note
from ppd_torch.estimate.blur._candidates import Candidate, candidates, noise_to_contrast
from ppd_torch.estimate.blur._evidence import DOUBTFUL_PHASE, LIGHT_MARGIN, MOST_DEPTH
from ppd_torch.estimate.blur._field import LEAST_SPREAD
from ppd_torch.estimate.blur._kernels import speckled_share, spread
from ppd_torch.estimate.blur._regions import Regions
from ppd_torch.estimate.blur._result import BlurEstimate, no_blur

LONGEST = 160  # pixels, unless the caller gives another bound
_MOST_SPECKLED = 0.25
_WIDEST_RISK = 4.0  # the radius beyond which a wrong kernel does no more harm
_SURE_CONFIDENCE, _UNSURE_STRENGTH = 0.04, 1.5
_WEIGHT_EXPONENT = 1.7  # with which the restoration's weight grows with the noise

LEFT = "so the image is left as it was."
NONE_FOUND = Note(f"No blur was found, {LEFT}")
UNSUPPORTED = Note(
    f"The image may be blurred, but no kernel explains it well enough to be undone safely, {LEFT}",
    is_warning=True,
    topic="unclear",
)
_UNSURE = Note(
    "The image gives only weak evidence for the estimated blur, so it is restored gently. "
    "Look for ringing and doubled edges.",
    is_warning=True,
    topic="unsure",
)


def kernels_by_merit(regions: Regions, kind: str, max_size: float) -> Iterator[BlurEstimate]:
    """Search for a kernel of this kind, or of any if it is "auto". The best comes first."""
    weighed = candidates(regions, kind, LONGEST if math.isinf(max_size) else max_size)
    for candidate in sorted(weighed, key=_merit, reverse=True):
        yield verdict([candidate], partial(noise_to_contrast, regions), max_size)


def verdict(
    weighed: Sequence[Candidate], noise: Callable[[Tensor], float], max_size: float = math.inf
) -> BlurEstimate:
    """The best candidate, or no blur if that is safer. `noise` is as `noise_to_contrast`."""
    constants = fitted("blur")
    allowed = [own for own in weighed if own.shape.size <= 1.1 * max_size]
    if not allowed:
        return no_blur(UNSUPPORTED)
    best = max(allowed, key=_merit)
    shape, support = best.shape, best.support
    width = spread(shape.kernel)
    # The local score is fooled by a kernel that was fitted to a sharp scene's own grain, which is
    # a dot with a faint halo or specks. Nor can it see a phase.
    is_grain = support.depth > MOST_DEPTH or speckled_share(shape.kernel) > _MOST_SPECKLED
    # A wide kernel can do more harm than a narrow one, so it needs more support.
    confidence = support.total / min(width + 1e-9, _WIDEST_RISK)
    is_weak = confidence < constants["least_confidence"] or support.phase < constants["least_phase"]
    if width < LEAST_SPREAD or is_weak or (is_grain and shape.kind == "shake"):
        return no_blur(NONE_FOUND)
    is_sure = confidence > _SURE_CONFIDENCE and not support.is_doubtful
    # The error of the kernel acts like more noise, and so matters most in a clean image.
    error = constants["shake_error" if shape.kind == "shake" else "shape_error"]
    error = math.hypot(error, constants["error_per_phase"] * min(support.phase - DOUBTFUL_PHASE, 0))
    strength = math.hypot(1, error / noise(shape.kernel)) ** _WEIGHT_EXPONENT
    return BlurEstimate(
        *shape,
        notes=() if is_sure else (_UNSURE,),
        strength=min(
            max(strength, 1.0 if is_sure else _UNSURE_STRENGTH), constants["most_strength"]
        ),
        linear_light=best.linear_light > 0 if abs(best.linear_light) > LIGHT_MARGIN else None,
    )


def _merit(candidate: Candidate) -> float:
    """A free kernel also fits the scene's accidents, so a simple shape like it gets a bonus."""
    constants, total = fitted("blur"), candidate.support.total
    if candidate.shape.kind == "shake":
        return total
    likeness = math.exp(-candidate.misfit / constants["like_misfit"])
    return total + constants["shape_share"] * abs(total) + constants["shape_bonus"] * likeness


def is_too_steep(grey: Tensor, kernel: Tensor) -> bool:
    """Whether most edges are steeper than any that the kernel leaves, as in a regular pattern.

    A step from black to white changes by at most half of ‖k - shifted k‖₁ between neighbours.
    Lamps are brighter than white and break this bound, so a dark image is not judged.
    """
    if grey.mean() < 0.2:
        return False
    kernel = pad(kernel, (1, 1, 1, 1))
    for shift in ((0, 1), (1, 0), (1, 1), (1, -1)):
        bound = float((kernel - kernel.roll(shift, (0, 1))).abs().sum()) / 2
        squares = (grey - grey.roll(shift, (1, 2)))[:, 1:, 1:-1].square()
        if (squares * (squares > (2 * bound) ** 2)).sum() > 0.6 * squares.sum():
            return True
    return False
