"""A fixed sequence of updates, for layers that are traced, compiled or differentiated."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint as recomputed

from ppd_torch.solvers._run import Run
from ppd_torch.solvers.steps._step import Coefficients, State, Step, View


def unroll(
    stages: Sequence[tuple[Step, Coefficients]],
    x: Tensor,
    *,
    checkpoint: bool = False,
) -> Run:
    """Take one update for each stage. The returned run has the attributes `x` and `y`.

    Nothing is tested and no value is read, so this works under `torch.compile`, `torch.export`
    and fake tensors.

    Args:
        stages: The step and the coefficients of each update. Neighbours that have the same step
            object share its state; any other step starts from the current x and y.
        x: The start. y starts at zero.
        checkpoint: Keep only the x and y that enter each stage, and recompute the rest in the
            backward pass. The steps must be plain ones, without relaxation.
    """
    if checkpoint and torch.is_grad_enabled():
        stages = [(_Checkpointed(step.problem, step), c) for step, c in stages]

    def rule(run: Run) -> Iterator[Coefficients]:
        for step, coefficients in stages:
            if step is not run.step:
                run.switch(step)
            yield coefficients

    first = stages[0][0]
    run = Run(first.problem, first, x, None)
    run.follow(rule(run))
    return run


class _Checkpointed(View):
    def advance(self, state: State, c: Coefficients) -> State:
        def update(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
            after = self.inner.advance(State(x, y), c)
            return after.x, after.y

        return State(*recomputed(update, state.x, state.y, use_reentrant=False))
