"""The method that `solve` uses when none is given."""

from collections.abc import Iterator
from itertools import islice, repeat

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
from ppd_torch.solvers.steps._interior import interior_point_step
from ppd_torch.solvers.steps._rescaling import Rescaled, find_rescaling
from ppd_torch.solvers.steps._selection import SolveContext, is_small
from ppd_torch.solvers.steps._step import Coefficients

FEWEST_CHEAP_UPDATES = 300
TRIAL_UPDATES = 100  # What a large or warm-started program gets before it is factorised.
LARGE_PROGRAM = 500  # Unknowns.
MOST_PROXIMAL_STEPS = 300
UNUSED = Coefficients(0.0, 0.0, 1.0, 1.0)  # An interior point iteration finds its own.


class Automatic(Method):
    """Chooses between cheap steps, proximal point steps and interior point iterations."""

    def _plan(self, context: SolveContext) -> Iteration:
        problem, x = context.problem, context.x
        if context.step is not None:
            return PPD(restart="adaptive")._plan(context)
        if any(getattr(term, "fixed_step", False) for term in problem.modules()):
            return (ADMM(1.0, relaxation=1.0) if problem.f.is_zero else CondatVu())._plan(context)
        if not (x.ndim == 2 and _may_be_a_program(problem)):
            return _iterative_plan(context)
        if context.y is None and x.shape[1] <= LARGE_PROGRAM:
            interior = interior_point_step(problem, x)
            return (
                Iteration(interior, lambda _: repeat(UNUSED))
                if interior
                else _iterative_plan(context)
            )
        first = _iterative_plan(context, is_trial=True)

        def rule(run: Run) -> Iterator[Coefficients]:
            updates = first.rule(run)
            yield from islice(updates, TRIAL_UPDATES)
            if interior := interior_point_step(problem, x):
                run.switch(interior)
                updates = repeat(UNUSED)
            yield from updates

        return first._replace(rule=rule)


def _may_be_a_program(problem: SaddleProblem) -> bool:
    """Proximal point steps do well on equations, unless x also has bounds."""
    has_equations = problem.g.is_quadratic and not problem.is_uncoupled
    if has_equations and problem.f.is_finite_everywhere and not problem.f.is_zero:
        return False
    return any(isinstance(part, Matrix) for part in problem.modules())


def _iterative_plan(context: SolveContext, is_trial: bool = False) -> Iteration:
    """Proximal point steps under equations. Otherwise cheap steps, and those if these are slow."""
    posed, x = context.problem, context.x
    if (rescaling := find_rescaling(posed, x)) is not None:
        context = context._replace(problem=rescaling.problem, x=x / rescaling.units.columns)
    problem = context.problem

    def shown(plan: Iteration) -> Iteration:
        return (
            plan._replace(step=Rescaled(posed, plan.step, rescaling.units)) if rescaling else plan
        )

    def cheap_plan() -> Iteration:
        return shown(momentum_plan(context, posed.is_uncoupled) or AcceleratedADMM()._plan(context))

    def proximal_then_cheap(proximal: Iteration, run: Run) -> Iterator[Coefficients]:
        yield from islice(proximal.rule(run), MOST_PROXIMAL_STEPS)
        cheap = cheap_plan()  # Newton's method is not getting there, and is dear.
        run.switch(cheap.step)
        yield from cheap.rule(run)

    has_equations = problem.g.is_quadratic and not posed.is_uncoupled
    if (
        has_equations
        and not (is_trial and not posed.f.is_zero)
        and (proximal := proximal_plan(context))
    ):
        first = shown(proximal)
        return first._replace(rule=lambda run: proximal_then_cheap(first, run))
    cheap = cheap_plan()

    def rule(run: Run) -> Iterator[Coefficients]:
        updates = cheap.rule(run)
        if is_small(x, dual_like(problem, x)):
            yield from _while_cheaper(updates, run, context)
            if proximal := proximal_plan(context):
                run.switch(shown(proximal).step)
                updates = proximal_then_cheap(proximal, run)
        yield from updates

    return Iteration(cheap.step, rule, forgiving=True)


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
