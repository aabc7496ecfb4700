"""When each item stops, and what it keeps."""

import torch
from torch import Tensor

from ppd_torch.core.items import item_norm, select
from ppd_torch.core.torch_internals import is_readable
from ppd_torch.solvers._infeasibility import is_infeasible
from ppd_torch.solvers._result import Result, Status
from ppd_torch.solvers._run import Run

RUNNING = Status.MAX_ITER  # What it becomes if nothing else happens.
FIRST_REVIEW = 16
STALLED = 0.8  # The share of the residual that is left after doubling the iterations.
FEWEST_PROOF_STEPS = 500
EXPLOSION = 1e10  # Times the size of the start and the data.
CHECKS_PER_DOUBLING = 20


class Stopping:
    """The times of checks depend on k alone, so an item stops where it would stop alone."""

    def __init__(
        self, run: Run, x0: Tensor, y0: Tensor | None, tol: float, round_length: int | None
    ) -> None:
        self.run, self.x0, self.y0, self.tol = run, x0, y0, tol
        self.status = torch.full((len(x0),), RUNNING.value, device=x0.device)
        self.iterations = torch.zeros_like(self.status)
        self.kept: tuple[Tensor, Tensor] | None = None  # Of the items that stopped early.
        self.finished = False
        self.round_length = round_length
        self.next_check = round_length or max(run.step.first_check, run.step.check_every)
        self.next_review = FIRST_REVIEW
        self.least = x0.new_full((len(x0),), torch.inf)  # The least residual so far.
        self.reviewed: Tensor | None = None  # And what that was at the last review.

    @property
    def running(self) -> Tensor:
        return self.status == RUNNING

    def check(self, last: bool, forgiving: bool) -> None:
        run = self.run
        effort = run.step.effort(run.state)
        due = self.tol > 0 and (run.k >= self.next_check or last)
        if not due and effort is None:
            return
        verdict = torch.full_like(self.status, RUNNING)
        if effort is not None and not forgiving:
            verdict.masked_fill_(effort.exhausted, Status.INNER_MAX_ITER)
        if due:
            self._judge(verdict, last)
            gap = run.step.check_every if self.round_length is None else self.round_length // 2
            self.next_check = run.k + max(1, gap, run.k // CHECKS_PER_DOUBLING)
        self._stop(verdict)

    def _judge(self, verdict: Tensor, last: bool) -> None:
        run, residual = self.run, self.run.residual
        self.least = torch.fmin(self.least, residual)
        if last or run.k >= self.next_review:
            self._review(verdict)
        verdict.masked_fill_(residual <= self.tol, Status.CONVERGED)
        if not residual.isfinite().all():
            verdict.masked_fill_(~(item_norm(run.x) + item_norm(run.y)).isfinite(), Status.DIVERGED)

    def _review(self, verdict: Tensor) -> None:
        """Each time k has doubled, find out why an item has made no progress."""
        k = self.run.k
        if self.reviewed is not None:
            stalled = (
                self.running & (self.least > self.tol) & (self.least >= STALLED * self.reviewed)
            )
            eps = torch.finfo(self.least.dtype).eps
            is_noise = self.least < max(eps**0.6, 1e4 * eps)
            if k >= max(self.next_review, 4 * FIRST_REVIEW):
                verdict.masked_fill_((stalled & is_noise) | (self.least < 8 * eps), Status.ROUNDING)
            verdict.masked_fill_(self._infeasible(stalled), Status.INFEASIBLE)
        self.reviewed, self.next_review = self.least, 2 * k

    def _infeasible(self, suspects: Tensor) -> Tensor:
        if not suspects.any():
            return suspects
        budget = max(FEWEST_PROOF_STEPS, self.run.k)
        return suspects & is_infeasible(self.run.problem, self.x0, self.run.kkt.implied[0], budget)

    def _stop(self, verdict: Tensor) -> None:
        stopping = self.running & (verdict != RUNNING)
        if not stopping.any():
            return
        self.status = torch.where(stopping, verdict, self.status)
        self.iterations = self.iterations.masked_fill(stopping, self.run.k)
        self.finished = not self.running.any()
        if self.kept is not None or not self.finished:
            self.kept = self._iterate(stopping)

    def _iterate(self, current: Tensor) -> tuple[Tensor, Tensor]:
        """A copy of the run's iterate for the items that are `current`, and theirs for the rest."""
        x, y = self.run.x, self.run.y
        if self.kept is None:
            return x.clone(), y.clone()
        return select(current, x, self.kept[0]), select(current, y, self.kept[1])

    def iterate(self) -> tuple[Tensor, Tensor]:
        return self._iterate(self.running)

    def result(self, history: dict[str, Tensor]) -> Result:
        run, running = self.run, self.running
        iterations = self.iterations.masked_fill(running, run.k)
        kept = self.iterate() if self.kept is not None or run.k == 0 else None
        x = run.x if kept is None else kept[0]

        def dual() -> Tensor:
            return run.y if kept is None else kept[1]

        diverged = self._diverged(x)
        if diverged is None:
            return Result(x, dual, iterations, self.status, history)

        def safe_dual() -> Tensor:
            y = dual()
            return select(diverged, torch.zeros_like(y) if self.y0 is None else self.y0, y)

        status = self.status.masked_fill(diverged, Status.DIVERGED)
        if self.tol > 0:  # Under a constraint that cannot be met, y grows without bound too.
            status = status.masked_fill(self._infeasible(diverged), Status.INFEASIBLE)
        return Result(select(diverged, self.x0, x), safe_dual, iterations, status, history)

    @torch.no_grad()
    def _diverged(self, x: Tensor) -> Tensor | None:
        """None if it is known that no item did. An accelerator is not made to wait for that."""
        size, start = item_norm(x), item_norm(self.x0)
        can_look = x.is_cpu and is_readable(size)
        diverged = (self.status == Status.DIVERGED) | ~size.isfinite()
        suspect = (self.status != Status.CONVERGED) & (size > EXPLOSION * start)
        if not can_look or suspect.any():
            start = torch.maximum(start, self.run.kkt.implied[0])
            diverged |= suspect & (start > 0) & (size > EXPLOSION * start)
        return None if can_look and not diverged.any() else diverged
