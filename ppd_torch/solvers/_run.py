"""A run in progress, as the loop and a method's rule see it."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ppd_torch.solvers._problem import SaddleProblem
from ppd_torch.solvers._residual import Residual
from ppd_torch.solvers.steps._selection import SolveContext
from ppd_torch.solvers.steps._step import Coefficients, Step


class Run:
    """The current step and its state, after `k` updates."""

    def __init__(self, problem: SaddleProblem, step: Step, x: Tensor, y: Tensor | None) -> None:
        self.problem, self.step, self.kkt = problem, step, Residual(problem, x)
        self.state = step.start(x, y)
        self.k = 0
        self._last: Coefficients | None = None
        self._residual: Tensor | None = None

    def follow(self, updates: Iterator[Coefficients]) -> None:
        """The one loop: take a step for each set of coefficients until there are no more.

        `updates` is resumed after each step, so it may look at the run to choose or to stop.
        """
        for coefficients in updates:
            self.advance(coefficients)

    def advance(self, c: Coefficients) -> None:
        self.state = self.step.advance(self.state, c)
        self.k, self._last, self._residual = self.k + 1, c, None

    def switch(self, step: Step) -> None:
        """Go on from the current point with another step."""
        self.step, self.state = step, step.start(self.x, self.y)

    @property
    def x(self) -> Tensor:
        return self.step.primal(self.state)

    @property
    def y(self) -> Tensor:
        return self.step.dual(self.state)

    @property
    @torch.no_grad()
    def residual(self) -> Tensor:
        """The relative KKT residual of each item, computed at most once for each update."""
        if self._residual is None:
            if self._last is None:
                self._residual = self.kkt(self.x, self.y)
            else:
                self._residual = self.step.residual(self.state, self._last, self.kkt)
        return self._residual


class Iteration(NamedTuple):
    """A method's plan for one problem: how to solve the steps, and which coefficients to use."""

    step: Step
    rule: Callable[[Run], Iterator[Coefficients]]
    forgiving: bool = False  # Whether the rule recovers from an exhausted inner solver.
    round_lengths: Sequence[int] | None = None  # For these two, see `InRounds`.
    damping: float = 0.0


class Method:
    """A rule for the coefficients of the step. Methods hold settings, and never change."""

    def _plan(self, context: SolveContext) -> Iteration:
        raise NotImplementedError

    def _refuse(self, reason: str) -> ValueError:
        return ValueError(f"{type(self).__name__} {reason}")
