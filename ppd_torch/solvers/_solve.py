"""`solve`, which runs a method on a problem and watches over it."""

import math
import numbers
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.caching import frozen
from ppd_torch.core.checks import check_choice, check_count, check_positive
from ppd_torch.core.complex import matched
from ppd_torch.solvers._complex import real_form
from ppd_torch.solvers._history import Recorder
from ppd_torch.solvers._plausibility import warn_of_likely_mistakes
from ppd_torch.solvers._problem import SaddleProblem
from ppd_torch.solvers._range import in_safe_precision
from ppd_torch.solvers._result import Result
from ppd_torch.solvers._run import Method, Run
from ppd_torch.solvers._start import starting_point
from ppd_torch.solvers._stopping import Stopping, StoppingInRounds
from ppd_torch.solvers.methods._admm import ADMM
from ppd_torch.solvers.methods._automatic import Automatic
from ppd_torch.solvers.methods._explicit import ArrowHurwicz, ChambollePock, CondatVu
from ppd_torch.solvers.methods._ppd import PPD, Luo
from ppd_torch.solvers.methods._rounds import InRounds
from ppd_torch.solvers.steps._inexact import InnerLimits
from ppd_torch.solvers.steps._selection import SolveContext
from ppd_torch.solvers.steps._step import Coefficients

METHODS: dict[str, Method] = {
    "admm": ADMM(),
    "ppd": PPD(),
    "ppd-a": PPD("a"),
    "ppd-b": PPD("b"),
    "luo": Luo(),
    "chambolle-pock": ChambollePock(),
    "condat-vu": CondatVu(),
    "arrow-hurwicz": ArrowHurwicz(),
}
INNER_DECAY = 2.1  # Keeps the sum in the theorem's bound finite when β grows linearly.


def solve(
    problem: SaddleProblem,
    method: Method | str | None = None,
    x0: Tensor | None = None,
    y0: Tensor | None = None,
    max_iter: int = 20_000,
    tol: float | None = None,
    callback: Callable[[int, Tensor, Tensor], object] | None = None,
    *,
    step: str | None = None,
    inner_tol: float | Callable[[int], float] | None = None,
    inner_max_iter: int | None = None,
    record: Iterable[str] | str = (),
    solution: tuple[Tensor, Tensor] | Result | None = None,
    progress: bool = False,
) -> Result:
    """Find a saddle point for each item of a batch, as if it were solved alone.

    Args:
        problem: Its data decides the dtype and the device, unless x0 is given. If any of it
            is complex, so are x and y, and ⟨·, ·⟩ is the real part of the inner product.
        method: `PPD(...)` or another method, or its name, such as "ppd-a" or "condat-vu".
            By default one is chosen that reaches high accuracy without tuning.
        x0, y0: The start, with the batch on the first axis; zero by default.
        max_iter: The most updates.
        tol: A bound on the relative KKT residual, and on the violation of each constraint at
            its own scale: by default 1e-6 in float64 and 1e-4 in float32. With 0, every update
            is run and nothing is checked in between.
        callback: Called as `callback(k, x, y)` after update k = 1, 2, ...
        step: How to solve each step: "closed-form", "fft", "direct", "cg", "newton",
            "newton-cg" or "inner-loop". By default, the cheapest that applies.
        inner_tol: The error allowed in an inexact step: a function of k = 0, 1, ..., or a
            number ε₀ for ε₀ / (k + 1)^2.1. By default steps are solved almost to rounding;
            the inner loop settles for a thousandth of its first error when β is large.
        inner_max_iter: The most iterations within one step.
        record: What to keep in `Result.history`: any of "objective", "feasibility", "residual",
            "change", "inner_error" and "inner_iterations", and with a `solution`, "gap",
            "energy", "bound", "phi" and "gamma".
        solution: A known saddle point.
        progress: Show a progress bar.

    Returns:
        A `Result`. Read its `status` or `converged` before you use its `x`.

    Examples:
        >>> import torch
        >>> from ppd_torch import SaddleProblem, solve
        >>> from ppd_torch.functions import L1, Linear
        >>> from ppd_torch.operators import Matrix
        >>> A, b = torch.randn(20, 50).double(), torch.randn(1, 20).double()
        >>> result = solve(SaddleProblem(Matrix(A), f=L1(), G=Linear(b)), tol=1e-9)
        >>> result.converged
        tensor([True])

    References:
        H. Guo, J. J. Maulén and J. Peypouquet, "Preconditioned primal-dual algorithms for saddle
        point problems: non-ergodic convergence rates".
    """
    if not isinstance(problem, SaddleProblem):
        raise TypeError(f"solve takes a SaddleProblem, not {type(problem).__name__}")
    method = as_method(method)
    check_count(max_iter, "max_iter", least=0)
    if inner_max_iter is not None:
        check_count(inner_max_iter, "inner_max_iter")
    tolerances = _inner_tolerances(inner_tol)

    with ExitStack() as context:
        if torch.is_inference_mode_enabled():  # Newton's method needs autograd.
            context.enter_context(torch.inference_mode(False))
            context.enter_context(torch.no_grad())
        problem = frozen(problem)
        x, y = starting_point(problem, x0, y0)
        warn_of_likely_mistakes(problem)
        tol, posed = _tolerance(tol, x.real.dtype), x
        # Looking at the data makes an accelerator wait, which a run without tests must not do.
        if not isinstance(method, InRounds) and (x.is_cpu or tol > 0):
            x = in_safe_precision(problem, x)
            y = None if y is None else matched(y, x)
        is_widened = x is not posed
        if isinstance(solution, Result):
            solution = solution.x, solution.y
        form = real_form(problem, x, y)
        if form is not None:
            if solution is not None:
                solution = form.to_real(*starting_point(problem, *solution))
            problem, (x, y) = form.problem, form.to_real(x, y)

        def as_posed(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
            x, y = (x, y) if form is None else form.from_real(x, y)
            return matched(x, posed), matched(y, posed)

        plan = method._plan(SolveContext(problem, x, y, step, InnerLimits(inner_max_iter), tol))
        run = Run(problem, plan.step, x, y)
        recorder = Recorder(run, method, record, solution)
        if plan.round_lengths is None:
            stopping = Stopping(run, x, y, tol)
        else:
            stopping = StoppingInRounds(run, x, y, tol, plan)
        bar = context.enter_context(_progress_bar(max_iter)) if progress else None

        def supervised_updates() -> Iterator[Coefficients]:
            for coefficients in plan.rule(run):
                recorder.observe(coefficients)
                if run.k == max_iter or stopping.finished:
                    return
                if tolerances is not None:
                    coefficients = coefficients._replace(tolerance=tolerances(run.k))
                yield coefficients
                if callback is not None:
                    callback(run.k, *as_posed(*stopping.iterate()))
                stopping.check(run.k == max_iter, plan.forgiving)
                if bar is not None:
                    bar.update()
                if stopping.finished and not record:
                    return  # Only a history needs the next coefficients, which may be dear.

        run.follow(supervised_updates())
        result = stopping.result(recorder.history(stopping))
        if form is None and not is_widened:
            return result
        x, y = as_posed(result.x, result.y)
        return Result(x, y, result.iterations, result.status, result.history)


def as_method(method: Method | str | None) -> Method:
    if isinstance(method, Method):
        return method
    if method is None:
        return Automatic()
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"method must be an instance; write {method.__name__}()")
    check_choice(method, METHODS, "method")
    return METHODS[method]


def _tolerance(tol: float | None, dtype: torch.dtype) -> float:
    if tol is None:
        return {torch.float64: 1e-6, torch.float32: 1e-4}.get(dtype, 5e-2)
    if not (isinstance(tol, numbers.Real) and 0 <= tol < math.inf):
        raise ValueError(f"tol must be a finite number, zero or above, not {tol!r}")
    return tol


def _inner_tolerances(
    inner_tol: float | Callable[[int], float] | None,
) -> Callable[[int], float] | None:
    if inner_tol is None or callable(inner_tol):
        return inner_tol
    check_positive(inner_tol, "inner_tol")
    return lambda k: inner_tol / (k + 1) ** INNER_DECAY


def _progress_bar(total: int) -> Any:
    from tqdm.auto import tqdm

    return tqdm(total=total, unit="update", leave=False)
