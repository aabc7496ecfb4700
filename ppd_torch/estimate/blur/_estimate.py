"""Choose among the candidates, and say how far the answer can be trusted."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ppd_torch.core.allocation import keep_freed_memory
from ppd_torch.core.constants import fitted
from ppd_torch.core.notes import Note
from ppd_torch.estimate.blur._candidates import Candidate, candidates, noise_to_contrast
from ppd_torch.estimate.blur._evidence import DOUBTFUL_PHASE, LIGHT_MARGIN, MOST_DEPTH
from ppd_torch.estimate.blur._kernels import moments, speckled_share
from ppd_torch.estimate.blur._regions import SMALLEST_SIDE, Regions, read_regions
from ppd_torch.estimate.blur._result import BlurEstimate
from ppd_torch.estimate.blur._sharp_parts import sharp_cells

LONGEST = 160  # pixels, unless the caller gives another bound
_LEAST_SPREAD = 1.2  # the root mean square radius below which a kernel is any lens's softness
_MOST_SPECKLED = 0.25
_WIDEST_RISK = 4.0  # the radius beyond which a wrong kernel does no more harm
_SURE_CONFIDENCE, _UNSURE_STRENGTH = 0.04, 1.5
_WEIGHT_EXPONENT = 1.7  # with which the restoration's weight grows with the noise
_IN_FOCUS = {"defocus": 0.15, "gaussian": 0.15, "shake": 0.5, "motion": 0.5}  # shares of the detail

_LEFT = "so the image is left as it was."
_TOO_PLAIN = Note(
    f"A blur cannot be estimated without detail and {SMALLEST_SIDE} pixels each way, {_LEFT}"
)
_NONE_FOUND = Note(f"No blur was found that is the same across the image, {_LEFT}")
_UNSUPPORTED = Note(
    f"The image may be blurred, but no kernel explains it well enough to be undone safely, {_LEFT} "
    "If the blur varies from place to place, try a crop.",
    is_warning=True,
)
_PARTLY_SHARP = Note(f"Part of the image is sharp and the blur of the rest may be meant, {_LEFT}")
_UNSURE = Note(
    "The image gives only weak evidence for the estimated blur, so it is restored gently. "
    "Look for ringing and doubled edges.",
    is_warning=True,
)


def find_blur(
    images: Sequence[Tensor], masks: Sequence[Tensor | None], kind: str, max_size: float | None
) -> BlurEstimate:
    """The blur that (C, H, W) images share. Each mask is (1, H, W), and False at missing pixels."""
    keep_freed_memory()
    regions = read_regions(images, masks)
    estimate = _no_blur(_TOO_PLAIN)
    if regions is not None and regions.information.amax() > 1e-5:
        weighed = candidates(regions, kind, max_size or LONGEST)
        estimate = verdict(weighed, partial(noise_to_contrast, regions), max_size or math.inf)
        if estimate.kind != "none" and _is_too_steep(regions.grey, estimate.kernel):
            estimate = _no_blur(_NONE_FOUND)
        if estimate.kind != "none" and _sharp_share(regions, estimate) > _IN_FOCUS[estimate.kind]:
            estimate = _no_blur(_PARTLY_SHARP)
    return estimate.to(images[0].device)


def verdict(
    weighed: Sequence[Candidate], noise: Callable[[Tensor], float], max_size: float = math.inf
) -> BlurEstimate:
    """The best candidate, or no blur if that is safer. `noise` is as `noise_to_contrast`."""
    constants = fitted("blur")
    allowed = [own for own in weighed if own.shape.size <= 1.1 * max_size]
    if not allowed:
        return _no_blur(_UNSUPPORTED)
    best = max(allowed, key=_merit)
    shape, support = best.shape, best.support
    spread = math.sqrt(sum(moments(shape.kernel)[:2]))
    if spread < _LEAST_SPREAD or support.depth < 0.25:
        return _no_blur(_NONE_FOUND)
    if shape.kind == "shake" and support.depth > MOST_DEPTH:
        return _no_blur(_NONE_FOUND)  # A dot with a faint halo mimics the grain of a sharp scene.
    if shape.kind == "shake" and speckled_share(shape.kernel) > _MOST_SPECKLED:
        return _no_blur(_UNSUPPORTED)
    # A wide kernel can do more harm than a narrow one, so it needs more support.
    confidence = support.total / min(spread, _WIDEST_RISK)
    if confidence < constants["least_confidence"] or support.phase < constants["least_phase"]:
        return _no_blur(_UNSUPPORTED if spread > 2 * _LEAST_SPREAD else _NONE_FOUND)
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


def _is_too_steep(grey: Tensor, kernel: Tensor) -> bool:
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


def _sharp_share(regions: Regions, estimate: BlurEstimate) -> float:
    """How much of the detail in the regions is sharper than the estimate allows."""
    cells = [sharp_cells(grey[None], estimate.kernel) for grey in regions.grey]
    return sum(int(own.sharp.sum()) for own in cells) / (
        sum(int(own.detailed.sum()) for own in cells) + 20
    )


def _no_blur(why: Note) -> BlurEstimate:
    return BlurEstimate(torch.ones(1, 1, dtype=torch.float32), "none", 0.0, (why,))
