"""Proximal point steps, each solved by a linear system or by semismooth Newton."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ppd_torch.core.caching import frozen
from ppd_torch.core.items import item_norm, or_one, safe_divide
from ppd_torch.functions import Function, merged
from ppd_torch.solvers._problem import SaddleProblem
from ppd_torch.solvers._residual import FLOOR, Residual
from ppd_torch.solvers._run import Iteration, Run
from ppd_torch.solvers._start import dual_like
from ppd_torch.solvers.steps._inexact import InnerLimits
from ppd_torch.solvers.steps._inner_loop import InnerLoop
from ppd_torch.solvers.steps._lifting import Lifted, lifted
from ppd_torch.solvers.steps._selection import SolveContext, implicit_step, is_small
from ppd_torch.solvers.steps._step import Coefficients, Step
from ppd_torch.solvers.steps._whitening import Whitened, Whitening

LIMITS = InnerLimits(max_iter=30, reduction=0.03)
FIRST_STIFFNESS = 0.3
EASY, HARD = 4, 12  # Newton iterations in a step.
SOFTEN = 0.2


def proximal_plan(context: SolveContext) -> Iteration | None:
    """None if the steps could only be solved by an inner loop."""
    problem, x = context.problem, context.x
    if not Whitening.applies(problem, x):
        return _newton_plan(context)
    whitening = Whitening(problem, x)
    plan = _newton_plan(context._replace(problem=frozen(whitening.problem)))
    return plan and plan._replace(step=Whitened(problem, plan.step, whitening))


def _newton_plan(context: SolveContext) -> Iteration | None:
    problem, x = context.problem, context.x
    working, larger = _fully_implicit(problem, x), None
    if working is None and not problem.f.is_zero and is_small(x, dual_like(problem, x)):
        larger = lifted(problem, x)
        working = None if larger is None else _fully_implicit(larger, x)
    if working is None:
        return None
    limits = LIMITS._replace(max_iter=context.limits.max_iter or LIMITS.max_iter)
    step = implicit_step(context._replace(problem=frozen(working), limits=limits))
    if isinstance(step, InnerLoop):
        return None
    shown = step if larger is None else Lifted(problem, step, x)
    return Iteration(
        shown, lambda run: _proximal_rule(step, shown, Residual(problem, x), run), forgiving=True
    )


def _fully_implicit(problem: SaddleProblem, x: Tensor) -> SaddleProblem | None:
    """The problem with all curvature in f and g, one of which is quadratic."""
    f, F = _implicit(problem.f, problem.F, x)
    g, G = _implicit(problem.g, problem.G, dual_like(problem, x))
    if f is None or g is None or not (f.is_quadratic or g.is_quadratic):
        return None
    return problem.with_terms(f=f, F=F, g=g, G=G)


def _implicit(h: Function, H: Function, like: Tensor) -> tuple[Function | None, Function | None]:
    return (h, H) if H.is_affine else (merged(h, H, like), None)


def _proximal_rule(step: Step, shown: Step, kkt: Residual, run: Run) -> Iterator[Coefficients]:
    """p = q = 1, which is PPD at β = 0 and converges for any α and δ, the sooner the smaller.

    They are a stiffness times the ratios that balance the two conditions at the current point.
    The stiffness falls while Newton's method finds the steps easy, down to what rounding allows.
    """
    x = kkt.like
    eps = torch.finfo(x.dtype).eps
    norm = or_one(step.problem.A.item_norms(x).detach())
    stiffness = torch.full_like(norm, FIRST_STIFFNESS)
    residual = kkt(shown.primal(run.state), shown.dual(run.state))
    while True:
        with torch.no_grad():
            sizes = [item_norm(step.primal(run.state)), item_norm(step.dual(run.state))]
            x_size, y_size = (
                torch.maximum(size, FLOOR * implied)
                for size, implied in zip(sizes, kkt.implied, strict=True)
            )
        balance = or_one(safe_divide(y_size, x_size))
        before = residual
        yield Coefficients(stiffness * norm * balance, stiffness * norm / balance, 1.0, 1.0)
        residual = kkt(shown.primal(run.state), shown.dual(run.state))
        effort = step.effort(run.state)
        factor = torch.full_like(norm, SOFTEN)
        if effort is not None:
            factor = factor.masked_fill(effort.iterations > EASY, SOFTEN**0.5)
            factor = factor.masked_fill(effort.iterations > HARD, 1.0)
            factor = factor.masked_fill(effort.exhausted, 1 / SOFTEN)
        # Rounding leaves a residual of about eps / stiffness, and then shows as a rise.
        is_noise = (residual > before) & (residual < eps**0.4)
        factor = factor.masked_fill(is_noise, 1 / SOFTEN)
        floor = (2 * eps / residual).nan_to_num(1).clamp(min=eps**0.4)
        stiffness = torch.maximum(stiffness * factor, floor).clamp(max=1)
