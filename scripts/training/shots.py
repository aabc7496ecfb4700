"""Photographs as users bring them, each with the kernel that a user or `estimate_blur` has."""

from dataclasses import replace
from typing import NamedTuple, TypeVar

import torch
from blind.blurs import RandomBlur, random_blur
from restoration import troubles
from restoration.scenes import Case, blurred, eight_bit, noisy
from torch import Tensor
from torch.nn.functional import conv2d, pad

from ppd_torch.imaging import ToneCurve
from ppd_torch.restore import BlurEstimate, estimate_blur
from training.kernels import chance, guessed_kernel, log_uniform, misjudge, mismeasure, uniform
from training.samples import random_patch

_KNOWN_KERNEL = {
    troubles.camera: 0.5,
    troubles.night: 0.07,
    troubles.compressed: 0.12,
    troubles.bayer_noise: 0.06,
    troubles.smoothed_grain: 0.05,
    troubles.enlarged: 0.03,
    troubles.clean: 0.17,
}
_UNKNOWN_KERNEL = {troubles.camera: 0.45, troubles.compressed: 0.1, troubles.clean: 0.45}
_LARGEST_KERNEL = 73

Choice = TypeVar("Choice")


class Shot(NamedTuple):
    """A case with its true kernel, and what `deblur` is told instead."""

    case: Case
    told: Tensor | BlurEstimate


class Guess(NamedTuple):
    """A true kernel, and what `estimate_blur` made of it."""

    true: Tensor
    estimate: BlurEstimate


def known_shot(pictures: list[Tensor], side: int, grey: bool) -> Shot:
    """A photograph of this side whose kernel is known, though not always well."""
    kernel = _any_blur(least_reach=3)[1]
    if chance(0.35):
        told = misjudge(pad(kernel, [2] * 4))
        if chance(0.45):
            kernel, told = guessed_kernel(min(len(kernel) + 4, 31))
        return Shot(troubles.quiet(_scene(pictures, side + len(kernel) - 1, grey), kernel), told)
    case = _photograph(pictures, side, grey, kernel, _KNOWN_KERNEL)
    return Shot(case, mismeasure(kernel) if chance(0.08) else kernel)


def blind_shot(pictures: list[Tensor], side: int, grey: bool, guess: Guess) -> Shot:
    """Another photograph under the blur of `guess`, as estimating each one's would be slow."""
    trouble = _any_of(_UNKNOWN_KERNEL)
    case = trouble(_scene(pictures, side + len(guess.true) - 1, grey), guess.true)
    is_light = guess.estimate.linear_light if chance(0.15) else trouble is troubles.camera
    return Shot(case, replace(guess.estimate, linear_light=is_light))


def light_shot(pictures: list[Tensor], side: int, grey: bool, guess: Guess | None) -> Shot:
    """A photograph that is to be restored in linear light. A few are taken for such by mistake."""
    odds = {troubles.camera: 0.76, troubles.night: 0.1, _srgb: 0.11, troubles.compressed: 0.03}
    kernel = _any_blur(least_reach=3)[1] if guess is None else guess.true
    case = _photograph(pictures, side, grey, kernel, odds)
    if guess is not None:
        return Shot(case, replace(guess.estimate, linear_light=True))
    return Shot(case, misjudge(pad(kernel, [2] * 4)) if chance(0.12) else kernel)


def _srgb(scene: Tensor, kernel: Tensor) -> Case:
    """A blur of light under exactly the assumed curve, with white noise and no compression."""
    tone = ToneCurve()
    case = blurred(tone.decode(scene), kernel)
    observed = noisy(tone.encode(case.observed), log_uniform(0.002, 0.05))
    return Case(tone.encode(case.truth), eight_bit(observed), kernel)


def guess_a_blur(pictures: list[Tensor]) -> Guess:
    """Estimate random blurs until one estimate is of use."""
    for _ in range(4):
        blur, kernel = _any_blur(least_reach=5)
        case = _photograph(pictures, 200 + 2 * len(kernel), True, kernel, _UNKNOWN_KERNEL)
        estimate = estimate_blur(as_file(case.observed))
        is_sure = not any(note.is_warning for note in estimate.notes)
        if is_sure and estimate.kind != "none" and max(estimate.kernel.shape) <= _LARGEST_KERNEL:
            true, likeness = _aligned(blur, len(kernel) + 4, estimate.kernel)
            if likeness > 0.6:
                return Guess(true, estimate)
    return Guess(kernel, BlurEstimate(mismeasure(kernel), blur.kind, len(kernel)))


def as_file(picture: Tensor) -> Tensor:
    return (255 * picture).round().byte()


def _any_of(odds: dict[Choice, float]) -> Choice:
    return list(odds)[int(torch.multinomial(torch.tensor(list(odds.values())), 1))]


def _any_blur(least_reach: float) -> tuple[RandomBlur, Tensor]:
    kind = _any_of({"shake": 0.55, "motion": 0.15, "defocus": 0.2, "gaussian": 0.1})
    is_long = kind in ("shake", "motion") and chance(0.25)
    reach = uniform(14, 30) if is_long else log_uniform(least_reach, 14)
    blur = random_blur(reach, kind)
    return blur, blur.kernel(2 * round(reach) + 3)


def _scene(pictures: list[Tensor], side: int, grey: bool) -> Tensor:
    return random_patch(pictures[troubles.below(len(pictures))], side, grey)


def _photograph(pictures: list[Tensor], side: int, grey: bool, kernel: Tensor, odds: dict) -> Case:
    return _any_of(odds)(_scene(pictures, side + len(kernel) - 1, grey), kernel)


def _aligned(blur: RandomBlur, side: int, estimate: Tensor) -> tuple[Tensor, float]:
    """The blur moved to where it is most like the estimate, and the cosine between the two.

    No picture tells where its kernel's centre is, so a shift is not an error to learn from.
    """
    side = max(side, max(estimate.shape) | 1)
    steps = torch.linspace(-1.5, 1.5, 13)
    still = blur.kernel(side)
    moved = [_moved(still, shift) for shift in torch.cartesian_prod(steps, steps)]
    scores = [float((k * centred(estimate, side)).sum() / k.norm()) for k in moved]
    best = int(torch.tensor(scores).argmax())
    return moved[best] / moved[best].sum(), scores[best] / float(estimate.norm())


def _moved(kernel: Tensor, shift: Tensor) -> Tensor:
    """Shift by a fraction of a pixel with Lanczos's window, which does not soften the kernel."""
    lags = torch.arange(-4, 5) + shift[:, None]
    rows, columns = lags.sinc() * (lags / 3).sinc() * (lags.abs() < 3)
    return conv2d(kernel[None], rows.outer(columns)[None, None], padding=4)[0].clamp(min=0)


def centred(kernel: Tensor, side: int) -> Tensor:
    """Pad to (side, side) around the tap at `size // 2`."""
    top, left = (side // 2 - size // 2 for size in kernel.shape[-2:])
    return pad(kernel, (left, side - left - kernel.shape[-1], top, side - top - kernel.shape[-2]))
