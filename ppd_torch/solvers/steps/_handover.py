"""Clarabel's whole run in the place of one step, for sparse linear and quadratic programs."""

from typing import NamedTuple

import torch
from torch import Tensor

from ppd_torch.core.items import select
from ppd_torch.functions import Function
from ppd_torch.solvers._problem import SaddleProblem
from ppd_torch.solvers._residual import Residual
from ppd_torch.solvers.programs._clarabel import UTMOST, ClarabelSolver, Outcome
from ppd_torch.solvers.steps._step import Coefficients, State, Step

SNAP = 1e-4  # The length of the last step, in the units of the program.


class _Progress(NamedTuple):
    is_solved: Tensor
    seems_unsolvable: Tensor
    runs: int


class Handover(Step):
    """Ignores the coefficients and the start. An item that Clarabel fails on stays where it is.

    The first update is nearly always enough. A second one asks for three more digits.
    """

    check_every, is_conclusive = 1, True

    def __init__(self, problem: SaddleProblem, solver: ClarabelSolver) -> None:
        super().__init__(problem)
        self.solver = solver

    @torch.no_grad()
    def advance(self, state: State, c: Coefficients) -> State:
        if state.guess is not None and state.guess.runs == 2:
            return state
        if state.guess is None:
            found = self.solver.solve()
            is_better = is_solved = found.is_solved.to(state.x.device)
            x, y = self._point(found, state)
            progress = _Progress(is_solved, found.is_infeasible | found.is_unbounded, 1)
        else:
            x, y = self._point(self.solver.solve(UTMOST), state)
            kkt, progress = Residual(self.problem, state.x), state.guess._replace(runs=2)
            is_better = progress.is_solved & (kkt(state.x, state.y) > kkt(x, y))
        return State(select(is_better, x, state.x), select(is_better, y, state.y), guess=progress)

    def has_stalled(self, state: State) -> Tensor:
        return state.guess.is_solved & (state.guess.runs == 2)

    def seems_unsolvable(self, state: State) -> Tensor:
        return state.guess.seems_unsolvable.to(state.x.device)

    def _point(self, found: Outcome, like: State) -> tuple[Tensor, Tensor]:
        problem, units = self.problem, self.solver.units
        x, y = _leading(found.x, like.x), _leading(found.y, like.y)
        tau = SNAP * _leading(units.x * units.columns / units.cost, x)
        sigma = SNAP * _leading(units.y * units.rows / units.size, y)
        return (
            _snapped(problem.f, x, problem.F.gradient(x) + problem.A.adjoint(y), tau),
            _snapped(problem.g, y, problem.G.gradient(y) - problem.A(x), sigma),
        )


def _leading(values: Tensor, like: Tensor) -> Tensor:
    """The first entries of each item, without those of the slacks that follow."""
    return values[:, : like[0].numel()].to(like.dtype).to(like.device).reshape(like.shape)


def _snapped(h: Function, point: Tensor, force: Tensor, step: Tensor) -> Tensor:
    """An interior point only comes near zeros and bounds. A short proximal step lands on them.

    It has landed where a step twice as long ends at the same place. Other entries stay as they are.
    """
    if h.is_smooth:
        return point
    near, far = (h.prox(point - length * force, length) for length in (step, 2 * step))
    return torch.where(near == far, near, h.project_to_domain(point))
