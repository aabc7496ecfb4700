"""The method that `solve` uses when none is given."""

import math
from collections.abc import Iterator
from itertools import islice, repeat

from ppd_torch.functions import Function
from ppd_torch.operators import Matrix
from ppd_torch.solvers._problem import SaddleProblem
from ppd_torch.solvers._run import Iteration, Method, Run
from ppd_torch.solvers._start import dual_like
from ppd_torch.solvers.methods._accelerated import AcceleratedADMM
from ppd_torch.solvers.methods._admm import ADMM
from ppd_torch.solvers.methods._explicit import CondatVu
from ppd_torch.solvers.methods._momentum import momentum_plan
from ppd_torch.solvers.methods._ppd import PPD
from ppd_torch.solvers.methods._proximal import proximal_plan
from ppd_torch.solvers.programs._clarabel import ClarabelSolver
from ppd_torch.solvers.programs._sparse_program import sparse_program
from ppd_torch.solvers.steps._handover import Handover
from ppd_torch.solvers.steps._interior import interior_point_step
from ppd_torch.solvers.steps._rescaling import Rescaled, find_rescaling
from ppd_torch.solvers.steps._selection import SolveContext, is_small
from ppd_torch.solvers.steps._step import Coefficients

FEWEST_CHEAP_UPDATES = 300
TRIAL_UPDATES = 100  # What a large or warm-started program gets before it is factorised.
LONG_TRIAL = 500  # The same, where the entries have to be found by applying the operators.
LARGE_PROGRAM, MANY_ENTRIES = 500, 200_000  # Unknowns; and entries, if the matrices are sparse.
LONGEST_TRIAL = 10_000  # Half of the default max_iter.
DENSE_SHARE = 0.1
FEW_ENTRIES = 20_000  # Up to here, Clarabel is as quick on dense matrices as dense algebra is.
MOST_PROXIMAL_STEPS = 300
UNUSED = Coefficients(0.0, 0.0, 1.0, 1.0)  # An interior point iteration finds its own.


class Automatic(Method):
    """Chooses between cheap steps, proximal point steps and interior point iterations."""

    def _plan(self, context: SolveContext) -> Iteration:
        problem, x = context.problem, context.x
        if context.step is not None:
            return PPD(restart="adaptive")._plan(context)
        if problem.has_fixed_step:
            return (ADMM(1.0, relaxation=1.0) if problem.f.is_zero else CondatVu())._plan(context)
        if x.ndim > 2:
            return _Iterative(context).plan()
        has_matrix = any(isinstance(part, Matrix) for part in problem.modules())
        entries, is_dense = _count_entries(problem)
        if is_dense and _has_equations(problem) and _is_a_norm(problem.f):
            return _Iterative(context).plan()  # Proximal point steps are quicker here.
        is_light = x.shape[1] <= LARGE_PROGRAM or (not is_dense and entries <= MANY_ENTRIES)
        if has_matrix and is_light and context.y is None:
            return _program_plan(context) or _Iterative(context).plan()

        iterative = _Iterative(context)
        is_final = problem.f.is_zero or not has_matrix
        trial = iterative.plan() if is_final else iterative.cheap_plan()

        def rule(run: Run) -> Iterator[Coefficients]:
            updates = trial.rule(run)
            yield from islice(updates, TRIAL_UPDATES if has_matrix else LONG_TRIAL)
            plan = _program_plan(context) or (None if is_final else iterative.plan())
            yield from updates if plan is None else _continued(run, plan)

        return Iteration(trial.step, rule, forgiving=True)


def _has_equations(problem: SaddleProblem) -> bool:
    return problem.g.is_quadratic and not problem.is_uncoupled


def _is_a_norm(f: Function) -> bool:
    return f.is_finite_everywhere and not f.is_zero


def _count_entries(problem: SaddleProblem) -> tuple[int, bool]:
    """How many entries one item's matrices have, and whether they count as dense."""
    matrices = [part.matrix.detach() for part in problem.modules() if isinstance(part, Matrix)]
    firsts = [matrix[0] if matrix.ndim == 3 else matrix for matrix in matrices]
    entries = sum(
        int((m.coalesce().values() if m.is_sparse else m).count_nonzero()) for m in firsts
    )
    return entries, entries > DENSE_SHARE * sum(matrix.numel() for matrix in firsts)


def _program_plan(context: SolveContext) -> Iteration | None:
    """An interior point method, if the problem is a program that can be factorised."""
    problem, (entries, is_dense) = context.problem, _count_entries(context.problem)
    if is_dense and (entries > FEW_ENTRIES or _is_a_norm(problem.f)):
        step = interior_point_step(problem, context.x)
        return None if step is None else Iteration(step, lambda _: repeat(UNUSED))
    program = sparse_program(problem, context.x)
    if program is None or (solver := ClarabelSolver(program)).cost == math.inf:
        return None
    handover = Handover(problem, solver)
    # A dear factorisation has to wait until cheap updates have failed in half as much time.
    trial = _Iterative(context).cheap_plan() if solver.cost > TRIAL_UPDATES else None

    def rule(run: Run) -> Iterator[Coefficients]:
        if trial is not None:
            yield from islice(trial.rule(run), min(int(solver.cost / 2), LONGEST_TRIAL))
            run.switch(handover)
        yield from repeat(UNUSED, 2)
        while handover.has_stalled(run.state).all():  # Only a run without tests gets here.
            yield UNUSED
        yield from _continued(run, _Iterative(context).plan())

    return Iteration(handover if trial is None else trial.step, rule, forgiving=True)


def _continued(run: Run, plan: Iteration) -> Iterator[Coefficients]:
    """Go on from the current point with another plan."""
    run.switch(plan.step)
    return plan.rule(run)


class _Iterative:
    """The plans that take the common step. A badly scaled problem is first equilibrated."""

    def __init__(self, context: SolveContext) -> None:
        self.posed, self.context = context.problem, context
        self.rescaling = find_rescaling(context.problem, context.x)
        if self.rescaling is not None:
            x = context.x / self.rescaling.units.columns
            self.context = context._replace(problem=self.rescaling.problem, x=x)

    def plan(self) -> Iteration:
        """Proximal point steps under equations. Otherwise cheap steps, until they prove slow."""
        if _has_equations(self.posed) and (proximal := self.proximal_plan()):
            return proximal
        cheap, x = self.cheap_plan(), self.context.x

        def rule(run: Run) -> Iterator[Coefficients]:
            updates = cheap.rule(run)
            if is_small(x, dual_like(self.posed, x)):
                yield from _while_cheaper(updates, run, self.context)
                if proximal := self.proximal_plan():
                    updates = _continued(run, proximal)
            yield from updates

        return Iteration(cheap.step, rule, forgiving=True)

    def cheap_plan(self) -> Iteration:
        plan = momentum_plan(self.context, self.posed.is_uncoupled)
        return self._as_posed(plan or AcceleratedADMM()._plan(self.context))

    def proximal_plan(self) -> Iteration | None:
        if (plan := proximal_plan(self.context)) is None:
            return None

        def rule(run: Run) -> Iterator[Coefficients]:
            yield from islice(plan.rule(run), MOST_PROXIMAL_STEPS)
            # Newton's method is not getting there, and its steps are dear.
            yield from _continued(run, self.cheap_plan())

        return self._as_posed(plan._replace(rule=rule))

    def _as_posed(self, plan: Iteration) -> Iteration:
        if self.rescaling is None:
            return plan
        return plan._replace(step=Rescaled(self.posed, plan.step, self.rescaling.units))


def _while_cheaper(
    updates: Iterator[Coefficients], run: Run, context: SolveContext
) -> Iterator[Coefficients]:
    """Spend what Newton's method would cost, and go on for as long as the rest promises less."""
    problem, x = context.problem, context.x
    n, m = x[0].numel(), dual_like(problem, x)[0].numel()
    # In cheap updates. A Jacobian that is not diagonal takes a pass of autograd for each unknown.
    is_diagonal = problem.g.is_elementwise or problem.g.is_quadratic
    cost = max(FEWEST_CHEAP_UPDATES, 2 * n if is_diagonal else n * m // 60)
    yield from islice(updates, cost // 2)
    while True:
        before = run.residual
        yield from islice(updates, cost // 2)
        expected = run.residual * (run.residual / before)
        if not ((expected <= context.tol) & (run.residual > context.tol)).any():
            return
