"""When each item stops, and what it keeps."""

from itertools import compress

import torch
from torch import Tensor

from ppd_torch.core.items import item_norm, select, uploaded
from ppd_torch.core.torch_internals import is_readable
from ppd_torch.solvers._result import Result, Status
from ppd_torch.solvers._run import Iteration, Run
from ppd_torch.solvers.verdicts._entrywise import EntrywiseError
from ppd_torch.solvers.verdicts._feasibility import FULL_EFFORT, Diagnosis

RUNNING = Status.MAX_ITER  # An item keeps this status unless something else stops it.
FIRST_REVIEW = 16
STALLED = 0.8  # The share of the residual that is left after doubling the iterations.
EXPLOSION = 1e10  # Times the size of the start and the data.
CHECKS_PER_DOUBLING = 20


class Stopping:
    """Gives each item its status, and keeps its iterate from the moment that it stops.

    The times of checks depend on k alone, so an item stops where it would stop alone.
    """

    def __init__(self, run: Run, x0: Tensor, y0: Tensor | None, tol: float) -> None:
        self.run, self.x0, self.y0, self.tol = run, x0, y0, tol
        self.status = torch.full((len(x0),), RUNNING.value, device=x0.device)
        self.iterations = torch.zeros_like(self.status)
        self.kept: tuple[Tensor, Tensor] | None = None  # Of the items that stopped early.
        self.is_running, self.finished = [True] * len(x0), False
        self.next_check = run.step.check_every
        self.next_review = FIRST_REVIEW
        self.least = x0.new_full((len(x0),), torch.inf)  # The least error so far.
        self.reviewed = self.least  # And what that was at the last review.
        self.is_close = self.status != RUNNING  # Whether the residual has ever been small.
        eps = torch.finfo(x0.dtype).eps
        self.noise = max(eps**0.6, 1e4 * eps)  # An error that stalls below this is rounding.
        self.entrywise, self.diagnosis = EntrywiseError(run.kkt), Diagnosis(run.problem, x0)

    @property
    def running(self) -> Tensor:
        return self.status == RUNNING

    def check(self, last: bool, forgiving: bool) -> None:
        """Stop the items that have a verdict after this update."""
        run = self.run
        effort = run.step.effort(run.state)
        due = self.tol > 0 and (run.k >= self.next_check or last or run.step.is_conclusive)
        if not due and effort is None:
            return
        verdict = torch.full_like(self.status, RUNNING)
        if effort is not None and not forgiving:
            verdict.masked_fill_(effort.exhausted, Status.INNER_MAX_ITER)
        if due:
            self._judge(verdict, last)
        self._stop(verdict)
        if due:
            self.next_check = self._next_check()

    def _next_check(self) -> int:
        return _after(self.run.k, self.run.step.check_every)

    def _judge(self, verdict: Tensor, last: bool) -> None:
        run, error = self.run, self._error()
        self.least = torch.fmin(self.least, error)
        if (has_stalled := run.step.has_stalled(run.state)) is not None:
            verdict.masked_fill_(has_stalled, Status.ROUNDING)
            suspects = has_stalled | run.step.seems_unsolvable(run.state)
            self._diagnose(verdict, self.running & suspects & ~(error <= self.tol), FULL_EFFORT)
        elif last or run.k >= self.next_review:
            self._review(verdict)
        verdict.masked_fill_(error <= self.tol, Status.CONVERGED)
        if not error.isfinite().all():
            verdict.masked_fill_(~(item_norm(run.x) + item_norm(run.y)).isfinite(), Status.DIVERGED)

    def _error(self) -> Tensor:
        """The KKT residual, joined by the entrywise error once it has been small."""
        residual = self.run.residual
        if not self.entrywise.applies:
            return residual
        # A badly scaled matrix can make a poor point look as if only rounding were left.
        near = max(self.tol, self.noise) if self.x0.ndim == 2 else self.tol
        is_newly_close = (residual <= near) & ~self.is_close
        self.is_close = self.is_close | is_newly_close
        if not (self.is_close & self.running).any():
            return residual
        # Progress is measured afresh, since the two errors cannot be compared.
        self.least = self.least.masked_fill(is_newly_close, torch.inf)
        self.reviewed = self.reviewed.masked_fill(is_newly_close, torch.inf)
        return torch.maximum(
            residual, self.entrywise(self.run.x, self.run.y).where(self.is_close, 0)
        )

    def _review(self, verdict: Tensor) -> None:
        """Each time k has doubled, find out why an item has made no progress."""
        k, eps = self.run.k, torch.finfo(self.least.dtype).eps
        stalled = self.running & (self.least > self.tol) & (self.least >= STALLED * self.reviewed)
        if k >= max(self.next_review, 4 * FIRST_REVIEW):
            is_noise = self.least < self.noise
            verdict.masked_fill_((stalled & is_noise) | (self.least < 8 * eps), Status.ROUNDING)
        if k > FIRST_REVIEW:
            self._diagnose(verdict, stalled, k)
        self.reviewed, self.next_review = self.least, 2 * k

    def _diagnose(self, verdict: Tensor, suspects: Tensor, effort: int) -> None:
        """Mark the suspects whose problem is proven to have no solution."""
        if suspects.any() and not self.run.problem.has_fixed_step:
            is_infeasible, is_unbounded = self.diagnosis.examine(effort)
            verdict.masked_fill_(suspects & is_infeasible, Status.INFEASIBLE)
            verdict.masked_fill_(suspects & is_unbounded, Status.UNBOUNDED)

    def _stop(self, verdict: Tensor) -> None:
        stopping = self.running & (verdict != RUNNING)
        status = torch.where(stopping, verdict, self.status)
        is_running = (status == RUNNING).tolist()
        if is_running == self.is_running:
            return
        self.status, self.is_running = status, is_running
        self.iterations = self.iterations.masked_fill(stopping, self.run.k)
        self.finished = not any(is_running)
        if self.kept is not None or not self.finished:
            self.kept = self._iterate(stopping)

    def _iterate(self, current: Tensor) -> tuple[Tensor, Tensor]:
        """A copy of the run's iterate for the items that are `current`, and theirs for the rest."""
        x, y = self._primal(), self.run.y
        if self.kept is None:
            return x.clone(), y.clone()
        return select(current, x, self.kept[0]), select(current, y, self.kept[1])

    def _primal(self) -> Tensor:
        return self.run.x

    def iterate(self) -> tuple[Tensor, Tensor]:
        return self._iterate(self.running)

    def result(self, history: dict[str, Tensor]) -> Result:
        run, running = self.run, self.running
        iterations = self.iterations.masked_fill(running, run.k)
        kept = self.iterate() if self.kept is not None or run.k == 0 else None
        x = self._primal() if kept is None else kept[0]

        def dual() -> Tensor:
            return run.y if kept is None else kept[1]

        diverged = self._diverged(x)
        if diverged is None:
            return Result(x, dual, iterations, self.status, history)

        def safe_dual() -> Tensor:
            y = dual()
            return select(diverged, torch.zeros_like(y) if self.y0 is None else self.y0, y)

        status = self.status.masked_fill(diverged, Status.DIVERGED)
        if self.tol > 0:  # Iterates also grow without bound when there is no solution.
            self._diagnose(status, diverged, FULL_EFFORT)
        return Result(select(diverged, self.x0, x), safe_dual, iterations, status, history)

    @torch.no_grad()
    def _diverged(self, x: Tensor) -> Tensor | None:
        """Which items diverged, or None if none did. On an accelerator it is never None, since
        finding that out would mean waiting for the device."""
        size, start = item_norm(x), item_norm(self.x0)
        can_look = x.is_cpu and is_readable(size)
        diverged = (self.status == Status.DIVERGED) | ~size.isfinite()
        suspect = (self.status != Status.CONVERGED) & (size > EXPLOSION * start)
        if not can_look or suspect.any():
            start = torch.maximum(start, self.run.kkt.implied[0])
            diverged |= suspect & (start > 0) & (size > EXPLOSION * start)
        return None if can_look and not diverged.any() else diverged


class StoppingInRounds(Stopping):
    """The rule of `InRounds`: each item is judged at times of its own, by the residual alone."""

    def __init__(
        self, run: Run, x0: Tensor, y0: Tensor | None, tol: float, plan: Iteration
    ) -> None:
        super().__init__(run, x0, y0, tol)
        self.lengths = self.checks = list(plan.round_lengths or ())
        self.next_check, self.damping = min(self.lengths), plan.damping
        self.before: dict[int, Tensor] = {}  # The x that came before this update's.

    def check(self, last: bool, forgiving: bool) -> None:
        super().check(last, forgiving)
        if self.damping and self.run.k + 1 == self.next_check and not (last or self.finished):
            self.before = {self.next_check: self.run.x}

    def _primal(self) -> Tensor:
        before = self.before.get(self.run.k)
        return self.run.x if before is None else self.run.x.lerp(before, self.damping)

    def _judge(self, verdict: Tensor, last: bool) -> None:
        is_due = uploaded([last or self.run.k >= k for k in self.checks], verdict, torch.bool)
        verdict.masked_fill_(is_due & (self.run.residual <= self.tol), Status.CONVERGED)

    def _next_check(self) -> int:
        k = self.run.k
        self.checks = [
            _after(k, length // 2) if k >= check else check
            for check, length in zip(self.checks, self.lengths, strict=True)
        ]
        return min(compress(self.checks, self.is_running), default=k)

    def _diagnose(self, verdict: Tensor, suspects: Tensor, effort: int) -> None:
        """The problem is known to have a solution."""


def _after(k: int, gap: int) -> int:
    """The time of the check after that at k. A long run is checked ever more rarely."""
    return k + max(1, gap, k // CHECKS_PER_DOUBLING)
