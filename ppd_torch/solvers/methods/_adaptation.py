"""Finding δ for ADMM during the run."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ppd_torch.core.items import is_uniform, item_norm, or_one, safe_divide
from ppd_torch.operators import LinearOperator, Stack
from ppd_torch.solvers._residual import Residual
from ppd_torch.solvers._run import Run
from ppd_torch.solvers.steps._step import Delta, Step, operators

FIRST_PENALTY = 0.03  # The first A*δ⁻¹A, as a share of the curvature of F.
LATE = 40  # The number of updates after which the rule for δ changes.
LARGEST_CHANGE, LEAST_CHANGE = 10.0, 1.5
ACCELERATED_BALANCE = 30.0  # The ratio of the two residuals that is aimed for.

Point = tuple[Tensor, Tensor]


def adapted_deltas(step: Step, run: Run, tol: float | None = None) -> Iterator[tuple[Delta, int]]:
    """Yield δ and how long to keep it.

    The best δ of a block is ‖A(x - x*)‖ / ‖y - y*‖. Early on, the distances travelled in the
    last window and since the start stand in for those still to go. Later y may drift along a
    set of solutions, which would drive δ to zero, so the balance of the two residuals gets a say.

    Under Anderson acceleration, `tol` is given. The residual on x then falls quickly whenever δ is
    left alone, while that on y falls with δ. So late changes are rare, favour the residual on y,
    and stop lowering δ once that residual is nearly within `tol`.
    """
    A, F = step.problem.A, step.problem.F

    def position() -> Point:
        return step.primal(run.state).detach().clone(), step.dual(run.state).detach().clone()

    start = point = position()
    kkt = Residual(step.problem, start[0])
    with torch.no_grad():
        curvature = FIRST_PENALTY * F.lipschitz_constants(start[0])
        norms = torch.stack([or_one(block.item_norms(start[0])) for block in operators(A)])
        deltas = norms**2 / torch.where(curvature > 0, curvature, norms)
    wanted = deltas
    while True:
        yield tuple(deltas), _window(run.k)
        with torch.no_grad():
            before, point = point, position()
            recent = or_one(_slopes(A, before, point) / deltas)
            if run.k < LATE:
                overall = recent if before is start else or_one(_slopes(A, start, point) / deltas)
                change = (recent * overall) ** (1 / 2)
            else:
                x_residual, y_residual = kkt.parts(*point)
                balance = or_one(safe_divide(x_residual, y_residual))
                balance = balance if tol is None else balance / ACCELERATED_BALANCE
                change = recent ** (1 / 4) * balance ** (1 / 8)
                if tol is not None:
                    may_fall = (balance < 1) & (y_residual > 3 * tol)
                    change = change.where(torch.where(change < 1, may_fall, balance > 1), 1)
            wanted = wanted * change.clamp(1 / LARGEST_CHANGE, LARGEST_CHANGE)
            is_due = (torch.maximum(wanted / deltas, deltas / wanted) >= LEAST_CHANGE).any(0)
            deltas = (
                torch.where(is_due, wanted, deltas) if tol is not None and run.k >= LATE else wanted
            )


def _window(k: int) -> int:
    """Adapting costs more than a fused update, so it is rare: at k = 3, 9, 27, 47, 67, 87, ..."""
    return max(3, min(2 * k, 20), k // 4)


def _slopes(A: LinearOperator, before: Point, after: Point) -> Tensor:
    """How far Ax has moved for each unit that y has, in the shape (blocks, items)."""
    dx, dy = after[0] - before[0], after[1] - before[1]
    pairs = zip(operators(A), A.split(dy) if isinstance(A, Stack) else [dy], strict=True)
    return torch.stack([safe_divide(_reach(block, dx), item_norm(part)) for block, part in pairs])


def _reach(block: LinearOperator, dx: Tensor) -> Tensor:
    """‖A dx‖ as α sees it, which is ‖A‖ ‖dx‖ if all that it knows of A is the norm."""
    if is_uniform(block.gram_ceiling(dx), dx):
        return block.item_norms(dx) * item_norm(dx)
    return item_norm(block(dx))
