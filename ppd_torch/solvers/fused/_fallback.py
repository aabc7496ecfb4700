"""Returning to the plain step when a fused one cannot be compiled."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ppd_torch.solvers._residual import Residual
from ppd_torch.solvers.fused._self_check import warn_of_fallback
from ppd_torch.solvers.fused._wavelet import MOST_DEFERRED
from ppd_torch.solvers.steps._step import Coefficients, Delta, Step

FAILED: set[Hashable] = set()  # The kinds of step, each with a back end, that are not tried again.
_PROBATION = MOST_DEFERRED + 2  # After this many updates a step has called all its functions.


@dataclass
class _Young:
    """The state of a fused step, with what it takes to compute the same state again."""

    start: tuple[Tensor, Tensor | None]
    coefficients: list[Coefficients] = field(default_factory=list)
    state: Any = None


class WithFallback(Step):
    """A fused step that hands over to the plain one if it fails in its first updates.

    Functions are compiled on their first call, for the problem at hand, so no check beforehand
    can rule out a failure. A fused step overwrites its state, so the plain one starts afresh.
    """

    def __init__(self, fused: Step, plain: Step, key: Hashable) -> None:
        super().__init__(plain.problem)
        self.step, self.plain, self.key = fused, plain, key
        self.check_every = fused.check_every

    def start(self, x: Tensor, y: Tensor | None) -> Any:
        young = _Young((x, y))
        young.state = self._attempt(young, lambda _: self.step.start(x, y))
        return young

    def advance(self, state: Any, c: Coefficients) -> Any:
        new = self._attempt(state, lambda own: self.step.advance(own, c))
        if not isinstance(state, _Young) or len(state.coefficients) == _PROBATION:
            return new
        return _Young(state.start, [*state.coefficients, c], new)

    def primal(self, state: Any) -> Tensor:
        return self._attempt(state, lambda own: self.step.primal(own))

    def dual(self, state: Any) -> Tensor:
        return self._attempt(state, lambda own: self.step.dual(own))

    def residual(self, state: Any, c: Coefficients, kkt: Residual) -> Tensor:
        return self._attempt(state, lambda own: self.step.residual(own, c, kkt))

    def residual_at(self, x: Tensor, y: Tensor, kkt: Residual) -> Tensor:
        return self.step.residual_at(x, y, kkt)

    def thresholded(self, state: Any, delta: Delta) -> Tensor:
        return self._attempt(state, lambda own: self.step.thresholded(own, delta))

    def _attempt(self, state: Any, action: Callable[[Any], Any]) -> Any:
        if not isinstance(state, _Young):
            return action(state)
        try:
            return action(state.state)
        except Exception as error:
            # The plain step needs more memory, so a shortage is for the caller to handle.
            is_shortage = isinstance(error, MemoryError | torch.OutOfMemoryError)
            if self.step is self.plain or is_shortage or "CUFFT" in str(error):
                raise
            self.step, state.state = self.plain, self.plain.start(*state.start)
            for c in state.coefficients:
                state.state = self.plain.advance(state.state, c)
            result = action(state.state)  # A fault of the problem itself is raised again here.
            FAILED.add(self.key)
            warn_of_fallback("could not be compiled or run", error)
            return result
