"""Richardson-Lucy with momentum and a quadratic prior, for scenes whose photons were counted.

The objective is the Kullback-Leibler divergence of the counts from Ax + background, plus

    ½ Σ (w₁ (first difference of x)² + w₂ (second difference of x)²)

over all samples and spatial axes, for x ≥ 0. One update is a gradient step from a point y in the
diagonal metric curvature / y + stiffness, which bounds the Hessians of the two terms:

    x⁺ = y - ∇(y) / (curvature / y + stiffness)        y⁺ ≈ x⁺ (x⁺ / x)^momentum

Without the prior, the background and the momentum, that is exactly Richardson-Lucy. Its step is in
proportion to each sample's brightness, so that faint and bright sources converge together. ADMM,
whose step is the same everywhere, costs as many FFTs for each update and needs far more updates.

That is Nesterov's momentum. A heavy update measures the trend from the last y instead, which makes
it Polyak's heavy ball. It bears steps that are three times as long, and so gets as far in
six updates as the other does in ten. But it leaves the coarsest errors swinging, so a run must end
with a few ordinary updates.

Differences are taken along the flattened scene, in which the end of a row adjoins the start of the
next, and the last sample adjoins the first. So all faces of the scene must be out of sight.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ppd_torch.core.items import Scalar
from ppd_torch.operators import LinearOperator


class StepLimits(NamedTuple):
    """What keeps a multiplicative update stable and positive.

    Attributes:
        stiffness: The share of the prior's curvature that the metric holds. With a momentum of
            one, a step may be at most 4/3 times the inverse of the curvature.
        least_factor, most_factor: The range of x⁺ / y.
        least_trend, most_trend: The range of t in y⁺ = x⁺ (1 + t) / (1 - t).
        least_value: A sample that reached zero could never leave it.
    """

    stiffness: float = 0.75
    least_factor: float = 0.1
    most_factor: float = 4.0
    least_trend: float = -1 / 3
    most_trend: float = 1 / 4
    least_value: float = 1e-6


LIMITS = StepLimits()
# A heavy update lengthens the data term's step by this factor. Momentum then doubles that step, and
# the heavy ball is stable up to four times Richardson-Lucy's.
_HEAVY_STEP = 1.5


class CountedPhotons(NamedTuple):
    """The data term. Its tensors are in photons and shaped as the operator's output.

    Attributes:
        operator: A, which has no negative entries.
        excess: The counts less the background, and 0 where nothing was seen.
        background: What is counted where x = 0. It is above zero, and includes the variance of
            the read noise.
        ceiling: An upper limit on the derivative by Ax. The derivative is always below 1, so 1
            changes nothing. With 0, Ax may exceed `excess` at no cost, as it may where a pixel
            was saturated or not seen.
    """

    operator: LinearOperator
    excess: Tensor
    background: Tensor
    ceiling: Tensor

    def gradient(self, x: Tensor) -> Tensor:
        light = self.operator(x).clamp(min=0)
        slope = (light - self.excess) / (light + self.background)
        return self.operator.adjoint(torch.minimum(slope, self.ceiling))


class MultiplicativeUpdates:
    """The iteration on a (B, C, ...) scene, in plain PyTorch.

    Args:
        start: The first x, above zero.
        curvature: Shaped as x. The data term's Hessian is at most about diag(curvature / x).
    """

    def __init__(self, data: CountedPhotons, start: Tensor, curvature: Tensor) -> None:
        self.data, self.curvature = data, curvature.flatten(2)
        self.x = self.y = start
        self.is_heavy = False

    def make_heavy(self, is_heavy: bool) -> None:
        """Choose the kind of the updates that follow."""
        if is_heavy != self.is_heavy:
            self.curvature = self.curvature * _HEAVY_STEP ** (self.is_heavy - is_heavy)
        self.is_heavy = is_heavy

    def advance(self, weights: Tensor | None, momentum: Scalar) -> None:
        """Take one update.

        Args:
            weights: (B, C, axes, 2, samples), the w₁ and w₂ of each axis in the order of
                `flat_strides`; or None for a step on the data term alone.
        """
        x, y, shape = self.x.flatten(2), self.y.flatten(2), self.x.shape
        gradient, stiffness = self.data.gradient(self.y).flatten(2), torch.zeros_like(y)
        if weights is not None:
            for stride, pair in zip(flat_strides(shape[2:]), weights.unbind(2), strict=True):
                slope, bound = _roughness(y, pair, stride)
                gradient, stiffness = gradient + slope, stiffness + LIMITS.stiffness * bound
        factor = 1 - gradient / (self.curvature + stiffness * y)
        new = (y * factor.clamp(LIMITS.least_factor, LIMITS.most_factor)).clamp(LIMITS.least_value)
        # (1 + t) / (1 - t) agrees with (x⁺ / x)^momentum to second order, and needs no logarithm.
        trend = (momentum * (new - x) / (new + x)).clamp(LIMITS.least_trend, LIMITS.most_trend)
        self.x = self.y if self.is_heavy else new.view(shape)
        self.y = (new * (1 + trend) / (1 - trend)).view(shape)


def flat_strides(shape: Sequence[int]) -> list[int]:
    """How far apart the neighbours along each axis are in a flattened scene, last axis first."""
    return [math.prod(shape[axis + 1 :]) for axis in reversed(range(len(shape)))]


def _roughness(y: Tensor, weights: Tensor, stride: int) -> tuple[Tensor, Tensor]:
    """The gradient of the prior along one axis, and the absolute row sums of its Hessian."""

    def before(values: Tensor) -> Tensor:
        return values.roll(stride, -1)

    def after(values: Tensor) -> Tensor:
        return values.roll(-stride, -1)

    first, second = weights.unbind(2)
    between = (first + after(first)) / 2  # A first difference lies between two samples.
    rise = after(y) - y
    bend = second * (rise - before(rise))
    flow = between * rise + bend - after(bend)
    bound = 2 * (between + before(between)) + 4 * (before(second) + 2 * second + after(second))
    return before(flow) - flow, bound
