"""A method for callers who know about how many updates their problem needs."""

from collections.abc import Sequence
from dataclasses import dataclass

from ppd_torch.solvers._run import Iteration, Method
from ppd_torch.solvers.steps._selection import SolveContext


@dataclass(frozen=True)
class InRounds(Method):
    """`method`, with its first convergence test after `updates` iterations.

    Most items pass that test, so they run equally long. One that fails is seldom far off, and is
    tested again after every `updates // 2` more. The problem is taken to have a solution and to
    be evenly scaled, so the residual of the step alone decides.

    Over-relaxed iterates swing about their limit. So the result goes back from the last x towards
    the one before it by the share `damping`, which is worth about one more update.
    """

    method: Method
    updates: int | Sequence[int]  # For all items, or for each.
    damping: float = 0.0

    def _plan(self, context: SolveContext) -> Iteration:
        updates = self.updates
        lengths = updates if isinstance(updates, Sequence) else [updates] * len(context.x)
        return self.method._plan(context)._replace(round_lengths=lengths, damping=self.damping)
