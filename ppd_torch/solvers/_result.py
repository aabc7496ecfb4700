"""What a solve returns."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor


class Status(IntEnum):
    """How an item's run ended. `Result.status` holds these numbers.

    Examples:
        >>> import ppd_torch as ppd
        >>> ppd.Status(3).message
        'no x meets the constraints; check or relax them'
    """

    CONVERGED = 0
    MAX_ITER = 1
    DIVERGED = 2
    INFEASIBLE = 3
    INNER_MAX_ITER = 4
    ROUNDING = 5
    UNBOUNDED = 6

    @property
    def message(self) -> str:
        """What happened, and what to do next."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "the KKT residual is within tol",
    Status.MAX_ITER: "max_iter updates were run without reaching tol; raise either, "
    "or let solve choose the method",
    Status.DIVERGED: "the iterates grew without bound, so the start is returned; shorten the "
    "steps (raise alpha and delta), and check that the objective is bounded below",
    Status.INFEASIBLE: "no x meets the constraints; check or relax them",
    Status.INNER_MAX_ITER: "a step could not be solved to its tolerance; raise inner_max_iter "
    "or inner_tol, or name another step",
    Status.ROUNDING: "rounding error keeps the residual above tol; raise tol, or use float64",
    Status.UNBOUNDED: "the objective falls without limit; add the missing constraint or penalty",
}
_FROM_BEST_TO_WORST = (
    Status.CONVERGED,
    Status.ROUNDING,
    Status.MAX_ITER,
    Status.INNER_MAX_ITER,
    Status.UNBOUNDED,
    Status.INFEASIBLE,
    Status.DIVERGED,
)


def worst_status(a: Tensor, b: Tensor) -> Tensor:
    """Entry by entry, the status number that leaves less reason to trust the result."""
    severity = a.new_tensor([_FROM_BEST_TO_WORST.index(status) for status in Status])
    return torch.where(severity[b.long()] > severity[a.long()], b, a)


class Result:
    """The end of a run, with the batch on the first axis of everything but the history.

    Attributes:
        x, y: The last iterate of each item, and the start for one that diverged.
        iterations: How many updates each item took.
        status: The number of each item's `Status`.
        history: For each recorded quantity, a tensor with one row for each iterate, the start
            included, and one column for each item. It is NaN after an item has stopped.

    Examples:
        >>> import torch
        >>> import ppd_torch as ppd
        >>> from ppd_torch.functions import L1, LeastSquares
        >>> problem = ppd.SaddleProblem(None, L1(), LeastSquares(None, torch.tensor([[3.0, 0.5]])))
        >>> result = ppd.solve(problem)
        >>> ppd.Status(int(result.status[0])).name
        'CONVERGED'
    """

    x: Tensor
    iterations: Tensor
    status: Tensor
    history: dict[str, Tensor]

    def __init__(
        self,
        x: Tensor,
        y: Tensor | Callable[[], Tensor],
        iterations: Tensor,
        status: Tensor,
        history: dict[str, Tensor],
    ) -> None:
        self.x, self._y = x, y
        self.iterations, self.status, self.history = iterations, status, history

    @property
    def y(self) -> Tensor:
        if not isinstance(self._y, Tensor):  # A fused step assembles y only for those who look.
            self._y = self._y()
        return self._y

    @property
    def converged(self) -> Tensor:
        """Whether each item reached `tol`."""
        return self.status == Status.CONVERGED

    @property
    def messages(self) -> list[str]:
        """The message of each item's status."""
        return [Status(number).message for number in self.status.tolist()]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_y": self.y}

    def __repr__(self) -> str:
        status = ", ".join(Status(number).name for number in self.status.tolist())
        return (
            f"Result(x={tuple(self.x.shape)}, iterations={self.iterations.tolist()}, "
            f"status=[{status}])"
        )
