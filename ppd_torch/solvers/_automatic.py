"""The method that `solve` uses when none is given."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ppd_torch.functions import Function
from ppd_torch.functions._sums import merged
from ppd_torch.operators._linalg import length, ratio
from ppd_torch.operators._memo import frozen
from ppd_torch.solvers._admm import ADMM
from ppd_torch.solvers._choice import Setting, implicit_step
from ppd_torch.solvers._inexact import InnerLimits
from ppd_torch.solvers._inner_loop import InnerLoop
from ppd_torch.solvers._lifting import Lifted, lifted
from ppd_torch.solvers._ppd import PPD
from ppd_torch.solvers._problem import SaddleProblem
from ppd_torch.solvers._residual import FLOOR
from ppd_torch.solvers._run import Method, Plan, Run
from ppd_torch.solvers._start import dual_like
from ppd_torch.solvers._step import Coefficients, Step

NEWTON_BUDGET = 1e9  # Multiplications to form one Jacobian.
LIMITS = InnerLimits(max_iter=30, reduction=0.03)
FIRST_STIFFNESS = 0.3
EASY, HARD = 4, 12  # Newton iterations in a step.
SOFTEN = 0.2


class Automatic(Method):
    """Proximal point steps where a linear solve or Newton's method can take them, else ADMM."""

    def _plan(self, setting: Setting) -> Plan:
        if setting.step is not None:
            return PPD(restart="adaptive")._plan(setting)
        return _proximal_plan(setting) or ADMM()._plan(setting)


def _proximal_plan(setting: Setting) -> Plan | None:
    problem, x = setting.problem, setting.x
    y = dual_like(problem, x)
    n, m = x[0].numel(), y[0].numel()
    is_constraint = problem.g._is_quadratic and problem.G._is_quadratic
    if not is_constraint and n * n * m > NEWTON_BUDGET:
        return None
    working, is_lifted = _fully_implicit(problem, x), False
    if working is None and n * n * (m + n) <= NEWTON_BUDGET and not problem.f._is_zero:
        larger, is_lifted = lifted(problem, x), True
        working = None if larger is None else _fully_implicit(larger, x)
    if working is None:
        return None
    limits = LIMITS._replace(max_iter=setting.limits.max_iter or LIMITS.max_iter)
    step = implicit_step(setting._replace(problem=frozen(working), limits=limits))
    if isinstance(step, InnerLoop):
        return None
    shown = Lifted(problem, step, x) if is_lifted else step
    return Plan(shown, lambda run: _proximal_rule(step, run), forgiving=True)


def _fully_implicit(problem: SaddleProblem, x: Tensor) -> SaddleProblem | None:
    """The problem with all curvature in f and g, one of which is quadratic."""
    f, F = _implicit(problem.f, problem.F, x)
    g, G = _implicit(problem.g, problem.G, dual_like(problem, x))
    if f is None or g is None or not (f._is_quadratic or g._is_quadratic):
        return None
    return problem._with(f=f, F=F, g=g, G=G)


def _implicit(h: Function, H: Function, like: Tensor) -> tuple[Function | None, Function | None]:
    return (h, H) if H._is_affine else (merged(h, H, like), None)


def _proximal_rule(step: Step, run: Run) -> Iterator[Coefficients]:
    """p = q = 1, which is PPD at β = 0 and converges for any α and δ, the sooner the smaller.

    They are a stiffness times the ratios that balance the two conditions at the current point.
    The stiffness falls while Newton's method finds the steps easy, down to what rounding allows.
    """
    x = run.x
    norm = step.problem.A._norms(x).detach()
    norm = torch.where(norm > 0, norm, 1)
    stiffness = torch.full_like(norm, FIRST_STIFFNESS)
    while True:
        with torch.no_grad():
            sizes = [length(step.primal(run.state)), length(step.dual(run.state))]
            x_size, y_size = (
                torch.maximum(size, FLOOR * implied)
                for size, implied in zip(sizes, run.kkt.implied, strict=True)
            )
        balance = ratio(y_size, x_size)
        balance = torch.where(balance > 0, balance, 1)
        yield Coefficients(stiffness * norm * balance, stiffness * norm / balance, 1.0, 1.0)
        effort = step.effort(run.state)
        factor = torch.full_like(norm, SOFTEN)
        if effort is not None:
            factor = factor.masked_fill(effort.iterations > EASY, SOFTEN**0.5)
            factor = factor.masked_fill(effort.iterations > HARD, 1.0)
            factor = factor.masked_fill(effort.exhausted, 1 / SOFTEN)
        stiffness = (stiffness * factor).clamp(torch.finfo(x.dtype).eps ** (1 / 3), 1.0)
