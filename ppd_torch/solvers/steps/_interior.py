"""Interior point iterations in the place of steps, for linear and quadratic programs."""

import torch
from torch import Tensor

from ppd_torch.core.items import flat
from ppd_torch.core.precision import widest_dtype
from ppd_torch.functions import added, summands
from ppd_torch.solvers._equilibration import Hessian
from ppd_torch.solvers._problem import SaddleProblem
from ppd_torch.solvers._residual import Residual
from ppd_torch.solvers._start import dual_like
from ppd_torch.solvers.programs import _interior_point as interior_point
from ppd_torch.solvers.programs._program import Program, is_affordable
from ppd_torch.solvers.steps._step import Coefficients, State, Step

# The last iterations gain two digits each, so the run goes far beyond the tolerance: the error of
# the program counts this many times more than the residual.
SURPLUS = {torch.float64: 1e4, torch.float32: 1e6}


class InteriorPoint(Step):
    """Ignores the coefficients and the start. It reports the best point that it has reached."""

    check_every = 1

    def __init__(self, problem: SaddleProblem, program: Program, is_mirrored: bool) -> None:
        super().__init__(problem)
        self.program, self.is_mirrored = program, is_mirrored

    @torch.no_grad()
    def advance(self, state: State, c: Coefficients) -> State:
        if state.guess is not None and state.guess.has_stalled.all():
            return state
        progress = state.guess or interior_point.first_progress(self.program)
        progress = interior_point.advance(self.program, progress)
        x, y = interior_point.solution(self.program, progress.best)
        x, y = (y, x) if self.is_mirrored else (x, y)
        return State(
            x.to(state.x).view_as(state.x), y.to(state.y).reshape(state.y.shape), guess=progress
        )

    def residual(self, state: State, c: Coefficients, kkt: Residual) -> Tensor:
        progress = state.guess
        surplus = SURPLUS.get(state.x.dtype, 1e6)
        own = progress.error * torch.where(progress.has_stalled, 1 / surplus, surplus)
        return torch.maximum(kkt(state.x, state.y), own.to(state.x))

    def has_stalled(self, state: State) -> Tensor:
        return state.guess.has_stalled


def interior_point_step(problem: SaddleProblem, x: Tensor) -> Step | None:
    """The step, if the problem or its mirror image is a program small enough to factorise."""
    if widest_dtype(x.device) != torch.float64:
        return None
    if (program := _as_program(problem, x)) is not None:
        return InteriorPoint(problem, program, is_mirrored=False)
    if (program := _as_program(problem.mirrored(x), dual_like(problem, x))) is not None:
        return InteriorPoint(problem, program, is_mirrored=True)
    return None


def _as_program(problem: SaddleProblem, like: Tensor) -> Program | None:
    x = like.new_zeros(like.shape)
    y = dual_like(problem, x)
    primal, dual = summands(added([problem.f, problem.F])), summands(added([problem.g, problem.G]))
    objective = added([term for term in primal if term.is_quadratic])
    if not is_affordable(len(x), y[0].numel(), x[0].numel(), not objective.is_elementwise):
        return None
    unknowns = added([term for term in primal if not term.is_quadratic]).indicator_bounds(x)
    rows = added([term for term in dual if not term.is_affine]).conjugate().indicator_bounds(y)
    if unknowns is None or rows is None:
        return None
    offset = added([term for term in dual if term.is_affine]).gradient(y)
    q, A = flat(objective.gradient(x)), problem.A.dense_matrices(x)
    if objective.is_elementwise:
        P = flat(objective.hessian_product(torch.ones_like(x)))
    else:
        P = Hessian(objective).dense_matrices(x)
    # Gradients flow through a solve by unrolling, which these iterations do not allow.
    if any(
        tensor.requires_grad
        for tensor in (P, q, A, offset, *rows, *unknowns)
        if torch.is_grad_enabled()
    ):
        return None
    lower, upper = (flat(bound.double() + offset) for bound in rows)
    return Program(P, q, A, (lower, upper), (flat(unknowns[0]), flat(unknowns[1])))
