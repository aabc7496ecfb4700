"""Estimate a kernel of any shape, from coarse to fine.

In a much reduced image every blur is a few pixels long, and is easy to find. Each finer level
starts from the kernel of the one before, on a support that follows the kernel's size. A wrong
turn at a coarse level is seldom mended later, so several attempts are made there, where they
are cheap, and the one with the best evidence goes on.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ppd_torch.core.batching import is_shared, on_device
from ppd_torch.core.constants import fitted
from ppd_torch.estimate.blur._canvas import Canvas
from ppd_torch.estimate.blur._evidence import LIGHT_MARGIN, Evidence, Support, for_linear_light
from ppd_torch.estimate.blur._kernels import pruned, reach, resampled, zoomed
from ppd_torch.estimate.blur._least_squares import plain_round
from ppd_torch.estimate.blur._network import network_round
from ppd_torch.estimate.blur._regions import Regions
from ppd_torch.operators import gaussian_kernel

_RATIO = math.sqrt(2)
_FIRST_REACH, _MOST_REACH = 6, 50  # taps each way from the centre
_COARSEST_SIDE = 44
_ATTEMPT_PIXELS, _PIXELS, _POLISH_PIXELS = 48_000, 170_000, 550_000  # that a round reads
_PLAIN_RIDGE, _PLAIN_FAINTEST = 0.005, 0.03  # Plain rounds leave more noise to be pruned.


class Attempt(NamedTuple):
    """One way to search the coarse levels.

    Attributes:
        schedule: A letter for each round of a level: n for the network's, p for a plain one.
            The network leaves a wrong kernel sooner; plain rounds invent less and keep faint arms.
        skipped: The number of coarsest levels that are left out.
        sigma: Of the Gaussian that it starts from. From a point, a wide loop is seldom found.
    """

    schedule: str
    skipped: int = 0
    sigma: float = 0.1


_ATTEMPTS = (
    Attempt("npnpnp", skipped=1),
    Attempt("nnnn", sigma=1.5),
    Attempt("ppnppn"),
    Attempt("nnnn"),
    Attempt("nnpnnp", skipped=2),
)
_USUAL_ATTEMPTS = 3  # The others are made only while the best kernel is in doubt.
_ONWARD = "npn"
_LIGHT_PER_PHASE = 1.5  # which brings a difference of phases to the scale of `for_linear_light`


class LevelKernel(NamedTuple):
    """A kernel for the image that is reduced `level` times by √2."""

    kernel: Tensor
    level: int

    def at(self, level: int) -> Tensor:
        return zoomed(self.kernel, _RATIO ** (self.level - level))


class Pyramid:
    """The search for the kernel of some regions, which is at most `max_size` pixels wide."""

    def __init__(self, regions: Regions, max_size: float) -> None:
        self.max_size = max_size
        zoom = max(_FIRST_REACH / max_size, _COARSEST_SIDE / min(regions.shape))
        self.levels = [regions]
        for level in range(1, math.floor(-math.log(zoom, _RATIO)) + 1):
            self.levels.append(
                self.levels[-2].reduced(0.5) if level > 1 else regions.reduced(1 / _RATIO)
            )

    def search(self) -> tuple[LevelKernel, bool]:
        """The kernel, and whether it was found in linear light."""
        coarsest = len(self.levels) - 1
        small = [n for n, own in enumerate(self.levels) if math.prod(own.shape) <= _ATTEMPT_PIXELS]
        meeting = min(small, default=coarsest)
        evidence = Evidence(self.levels[meeting], False), Evidence(self.levels[meeting], True)
        attempts: list[tuple[LevelKernel, Support]] = []
        linear = False
        for schedule, skipped, sigma in _ATTEMPTS:
            first = max(coarsest - skipped, meeting)
            found = LevelKernel(gaussian_kernel(sigma).to(self.levels[0].grey), first)
            for level in range(first, meeting - 1, -1):
                found = self.improved(found, level, schedule, linear, _ATTEMPT_PIXELS)
            # A dot has no notches by which to judge the tone curve.
            if not attempts and max(reach(found.kernel, 0.2)) > 1:
                linear = for_linear_light(evidence, found.kernel) > LIGHT_MARGIN
            attempts.append((found, evidence[linear].support(found.kernel, is_free=True)))
            found, support = max(attempts, key=lambda attempt: attempt[1].total)
            if len(attempts) >= _USUAL_ATTEMPTS and not support.is_doubtful:
                break
        linear = for_linear_light(evidence, found.kernel) > LIGHT_MARGIN
        for level in range(meeting - 1, -1, -1):
            if max(reach(found.kernel)) * _RATIO > _MOST_REACH:
                break
            found = self.improved(found, level, _ONWARD, linear)
        return found, linear

    def in_likelier_light(
        self, found: LevelKernel, linear: bool
    ) -> tuple[LevelKernel, bool, float]:
        """Fit the kernel under the other tone curve too, since a fit flatters the curve it had.

        Returns the one whose phase is borne out better, its curve, and the lead of linear light.
        """
        regions = self.levels[found.level]
        if regions.light is None:
            return found, linear, 0.0
        fits = {linear: found, not linear: self.improved(found, found.level, _ONWARD, not linear)}
        stored, light = (Evidence(regions, own).phase(fits[own].kernel) for own in (False, True))
        lead = _LIGHT_PER_PHASE * (light - stored)
        linear = lead > 0 if abs(lead) > LIGHT_MARGIN else linear
        return fits[linear], linear, lead

    def resumed(self, start: LevelKernel, linear: bool) -> LevelKernel:
        """Improve a kernel that is nearly right, at the finest level that its size allows."""
        fits = (n for n in range(len(self.levels)) if max(reach(start.at(n))) <= _MOST_REACH)
        return self.improved(start, next(fits, len(self.levels) - 1), _ONWARD, linear)

    def improved(
        self, start: LevelKernel, level: int, schedule: str, linear: bool, pixels: int = _PIXELS
    ) -> LevelKernel:
        """Run a schedule of rounds at one level."""
        kernel = start.at(level)
        canvas = self.levels[level].canvas(self._support(kernel, level), pixels, linear)
        for letter in schedule:
            kernels = resampled(kernel, self._support(kernel, level))[None]
            if letter == "n":
                canvas, kernels = _round(network_round, canvas, kernels)
                kernel = pruned(kernels[0])
            else:
                canvas, kernels = _plain_round(canvas, kernels, 1.0, _PLAIN_RIDGE)
                kernel = pruned(kernels[0], _PLAIN_FAINTEST)
        return LevelKernel(kernel, level)

    def polished(self, start: LevelKernel, linear: bool) -> LevelKernel:
        """The network smooths a kernel. Plain rounds with weaker edges bring out its detail."""
        kernel, level, constants = start.kernel, start.level, fitted("blur")
        canvas = self.levels[level].canvas(self._support(kernel, level), _POLISH_PIXELS, linear)
        noise = canvas.noise_share()
        weight = constants["polish_weight"] + constants["polish_weight_per_noise"] * noise
        ridge = _PLAIN_RIDGE + constants["polish_ridge_per_noise"] * noise
        for _ in range(constants["polish_rounds"]):
            kernels = resampled(kernel, self._support(kernel, level))[None]
            canvas, kernels = _plain_round(canvas, kernels, weight, ridge)
            kernel = pruned(kernels[0])
        return LevelKernel(kernel, level)

    def _support(self, kernel: Tensor, level: int) -> tuple[int, int]:
        """Room for the kernel to grow, since a coarse level may have missed a faint arm."""
        # The centre of mass of a lopsided kernel lies far from the middle of its length.
        allowed = math.ceil(0.7 * self.max_size / _RATIO**level)
        most = max(min(allowed, min(self.levels[level].shape) // 4), 1)
        reaches = reach(kernel)
        margin = 3 + max(reaches) // 5
        rows, columns = (min(max(side + margin, _FIRST_REACH), most) for side in reaches)
        return 2 * rows + 1, 2 * columns + 1


def _round(
    step: Callable[..., tuple], canvas: Canvas, kernels: Tensor, *settings: Tensor
) -> tuple[Canvas, Tensor]:
    """On a device the kernel is padded to one of few sizes, so that many searches fit one batch."""
    if not is_shared():
        return step(canvas, kernels, *settings)
    half = 2 ** math.ceil(math.log2(max(kernels.shape[1:]) // 2))
    margins = [half - kernels.shape[dim] // 2 for dim in (2, 2, 1, 1)]
    padded, inside = pad(kernels, margins), pad(torch.ones_like(kernels), margins)
    canvas, padded = on_device(step, canvas, padded, *settings, inside)
    return canvas, pad(padded, [-margin for margin in margins])


def _plain_round(
    canvas: Canvas, kernels: Tensor, weight: float, ridge: float
) -> tuple[Canvas, Tensor]:
    """As tensors, the settings may differ between the searches that share a batch."""
    settings = kernels.new_full((1, 1, 1, 1), weight), kernels.new_full((1, 1, 1), ridge)
    return _round(plain_round, canvas, kernels, *settings)
