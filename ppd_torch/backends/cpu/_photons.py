"""The two passes of a multiplicative update, which run along the flattened scene."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from ppd_torch.backends.cpu._compile import compiled
from ppd_torch.backends.cpu._memory import aligned, array, numpy_dtype
from ppd_torch.backends.cpu._pointers import Pointer, pointers
from ppd_torch.backends.cpu._rows import wrap
from ppd_torch.backends.cpu._threads import share_out, thread_count
from ppd_torch.backends.cpu._vectorised import vectorised
from ppd_torch.backends.cpu._vectors import RowSlice

# The prior's sums over the axes are kept for this many samples, which fit the first-level cache.
_RUN = 1024


class PhotonPasses:
    """See `ppd_torch.backends._interfaces.PhotonPasses`."""

    def __init__(self, like: Tensor, strides: Sequence[int], limits: Sequence[float]) -> None:
        dtype = numpy_dtype(like.dtype)
        self.samples, self.threads = like.shape[2:].numel(), thread_count(like.numel())
        self.strides = np.array(strides, np.intp)
        self.numbers: np.ndarray = np.array([0, *limits], dtype)
        self.sums = aligned((self.threads, 2 * _RUN), dtype)

    def slope(self, light: Tensor, excess: Tensor, background: Tensor, ceiling: Tensor) -> None:
        data = tuple(map(array, (light, excess, background, ceiling)))
        share_out(lambda _, first, last: _slopes((first, last), data), light.numel(), self.threads)

    def update(
        self,
        ahead: Tensor,
        x: Tensor,
        y: Tensor,
        gradient: Tensor,
        curvature: Tensor,
        weights: Tensor | None,
        momentum: float,
    ) -> None:
        self.numbers[0], axes = momentum, 0 if weights is None else len(self.strides)
        if weights is None:
            self.sums.fill(0)
        tensors = ahead, x, y, gradient, curvature, y if weights is None else weights
        data = *map(array, tensors), self.strides, self.numbers

        def work(share: int, first: int, last: int) -> None:
            _update((first, last, self.samples, axes), (*data, self.sums[share]))

        share_out(work, x.numel(), self.threads)


@compiled
def _slopes(plan: Any, data: Any) -> None:
    first, last = plan
    light, excess, background, ceiling = pointers(data)
    _slope(last - first, light + first, excess + first, background + first, ceiling + first)


@vectorised()
def _slope(
    at: RowSlice, light: Pointer, excess: Pointer, background: Pointer, ceiling: Pointer
) -> None:
    value = at[light].at_least(0.0)
    at[light] = ((value - at[excess]) / (value + at[background])).at_most(at[ceiling])


@compiled
def _update(plan: Any, data: Any) -> None:
    start, last, samples, axes = plan
    ahead, x, y, gradient, curvature, weights, strides, numbers, sums = pointers(data)
    while start < last:
        scene, i = start // samples, start % samples
        # A run ends where it, or any shifted copy of it, would pass the end of the scene.
        length = min(_RUN, last - start, samples - i)
        for axis in range(axes):
            for shift in range(-2, 3):
                length = min(length, samples - wrap(i + shift * strides[axis], samples))
        for axis in range(axes):
            s, first = strides[axis], weights + 2 * (scene * axes + axis) * samples
            near = wrap(i - s, samples), i, wrap(i + s, samples)
            far = wrap(i - 2 * s, samples), wrap(i + 2 * s, samples)
            _add_roughness(
                length, sums, y + scene * samples, first, first + samples, near, far, axis
            )
        state = ahead + start, x + start, y + start
        _step(length, state, gradient + start, curvature + start, sums, numbers)
        start += length


@vectorised()
def _add_roughness(
    at: RowSlice, sums: Pointer, y: Pointer, first: Pointer, second: Pointer, near: Any, far: Any,
    add: Any,
) -> None:  # fmt: skip
    """Write or add the prior's gradient along one axis, and after it the bound on its Hessian."""
    y0, y1, y2, y3, y4 = (at[at.step(y, i)] for i in (far[0], *near, far[1]))
    a1, a2, a3 = (at[at.step(first, i)] for i in near)
    b1, b2, b3 = (at[at.step(second, i)] for i in near)
    before, after, rise_before, rise_after = a1 + a2, a2 + a3, y2 - y1, y3 - y2
    slope = (before * rise_before - after * rise_after) * 0.5
    bends = b1 * (rise_before - (y1 - y0)) + b3 * ((y4 - y3) - rise_after)
    at.put(sums, slope + bends - b2 * (rise_after - rise_before) * 2.0, add)
    at.put(at.step(sums, _RUN), before + after + (b1 + b2 * 2.0 + b3) * 4.0, add)


@vectorised()
def _step(
    at: RowSlice, state: Any, gradient: Pointer, curvature: Pointer, sums: Pointer, numbers: Pointer
) -> None:
    momentum, stiffness, least, most, least_trend, most_trend, tiny = at.numbers(numbers, range(7))
    ahead, x, y, one = state[0], at[state[1]], at[state[2]], at.spread(1.0)
    metric = at[curvature] + stiffness * at[at.step(sums, _RUN)] * y
    factor = one - (at[gradient] + at[sums]) / metric
    new = (y * factor.at_least(least).at_most(most)).at_least(tiny)
    trend = (momentum * (new - x) / (new + x)).at_least(least_trend).at_most(most_trend)
    at[state[1]], at[ahead] = new, new * (one + trend) / (one - trend)
