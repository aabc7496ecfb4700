"""The methods that follow a schedule of (α, β, δ)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, count, islice
from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.checks import check_choice, check_count
from ppd_torch.core.items import Scalar
from ppd_torch.core.torch_internals import is_readable
from ppd_torch.functions import Function
from ppd_torch.solvers._run import Iteration, Method, Run
from ppd_torch.solvers._start import dual_like
from ppd_torch.solvers.methods._schedules import (
    AnySchedule,
    LinearBeta,
    Parameters,
    Schedule,
    parameters,
)
from ppd_torch.solvers.steps._selection import SolveContext, implicit_step
from ppd_torch.solvers.steps._step import Coefficients

VARIANTS = {"main": (1, 1), "a": (1, 0), "b": (0, 1)}  # p - β and q - β.

REVIEW_EVERY = 3
SUFFICIENT, NECESSARY = 0.5, 0.9  # Shares of the residual that a cycle began with.


class _Scheduled(Method):
    schedule: AnySchedule | None
    restart: int | str | None

    def __post_init__(self) -> None:
        is_function = callable(self.schedule) and not isinstance(self.schedule, type)
        if not (is_function or isinstance(self.schedule, Schedule | None)):
            raise TypeError(
                "schedule must be one such as LinearBeta(), or a function from k to "
                f"(alpha, beta, delta), not {self.schedule!r}"
            )
        if isinstance(self.restart, str):
            check_choice(self.restart, ["adaptive"], "restart")
        elif self.restart is not None:
            check_count(self.restart, "restart")

    def _couplings(self, beta: Scalar) -> tuple[Scalar, Scalar]:
        """p and q."""
        raise NotImplementedError

    def _coefficients(self, alpha: Scalar, beta: Scalar, delta: Any) -> Coefficients:
        return Coefficients(alpha, delta, *self._couplings(beta), beta=beta)

    def _plan(self, context: SolveContext) -> Iteration:
        problem, x = context.problem, context.x
        L_F = lipschitz(problem.F, x)
        L_G = lipschitz(problem.G, dual_like(problem, x))
        schedule, lead = self.schedule or LinearBeta(), int(self._couplings(0)[1])

        def fresh(item: int | None = None) -> Iterator[Parameters]:
            return parameters(schedule, _of_item(L_F, item), _of_item(L_G, item), lead)

        if isinstance(next(fresh())[2], tuple):
            if context.step not in (None, "inner-loop"):
                raise self._refuse('with one delta for each block needs step="inner-loop"')
            context = context._replace(step="inner-loop")

        def rule(run: Run) -> Iterator[Coefficients]:
            if isinstance(self.restart, str):
                sequence = _adaptive_cycles(run, fresh)
            else:
                period = self.restart
                sequence = chain.from_iterable(islice(fresh(), period) for _ in count())
            return (self._coefficients(*values) for values in sequence)

        return Iteration(implicit_step(context), rule)


@dataclass(frozen=True)
class PPD(_Scheduled):
    """The preconditioned primal-dual algorithm of Guo, Maulén and Peypouquet.

        α dx + p A*dy + A*y + ∂f(x⁺) + ∇F(x) ∋ 0
        δ dy - q A dx - Ax + ∂g(y⁺) + ∇G(y) ∋ 0

    Args:
        variant: "main" has p = q = β + 1, and a convergence theorem. The index mismatches
            have none: "a" lowers q to β, and "b" lowers p.
        schedule: One of the four schedules, or a function from k = 0, 1, ... to (α, β, δ).
            The default, `LinearBeta()`, gives the published wavelet iteration.
        restart: Begin the schedule anew after this many updates, or, with "adaptive", whenever
            an item's residual has halved or stalled. Without restarts the error falls as 1/k.

    Examples:
        >>> import torch
        >>> import ppd_torch as ppd
        >>> from ppd_torch.functions import L1, LeastSquares
        >>> from ppd_torch.operators import Identity
        >>> b = torch.tensor([[3.0, 0.5]])
        >>> problem = ppd.SaddleProblem(Identity(), F=LeastSquares(None, b), g=L1().conjugate())
        >>> x = ppd.solve(problem, ppd.PPD(restart=10), max_iter=200).x
        >>> round(float(x[0, 0]), 1)
        2.0

    References:
        H. Guo, J. J. Maulén and J. Peypouquet, "Preconditioned primal-dual algorithms for saddle
        point problems: non-ergodic convergence rates".
    """

    variant: str = "main"
    schedule: AnySchedule | None = None
    restart: int | str | None = None

    def __post_init__(self) -> None:
        check_choice(self.variant, VARIANTS, "variant")
        super().__post_init__()

    def _couplings(self, beta: Scalar) -> tuple[Scalar, Scalar]:
        p, q = VARIANTS[self.variant]
        return beta + p, beta + q


@dataclass(frozen=True)
class Luo(_Scheduled):
    """Luo's primal-dual flow, which is the step of `PPD` with p = 1 and q = β.

    Args:
        schedule, restart: As for `PPD`.

    Examples:
        >>> import torch
        >>> import ppd_torch as ppd
        >>> from ppd_torch.functions import L1, LeastSquares
        >>> from ppd_torch.operators import Identity
        >>> b = torch.tensor([[3.0, 0.5]])
        >>> problem = ppd.SaddleProblem(Identity(), F=LeastSquares(None, b), g=L1().conjugate())
        >>> x = ppd.solve(problem, ppd.Luo(restart=10), max_iter=200).x
        >>> round(float(x[0, 0]), 1)
        2.0

    References:
        H. Guo, J. J. Maulén and J. Peypouquet, "Preconditioned primal-dual algorithms for saddle
        point problems: non-ergodic convergence rates". Its second experiment states this method.
    """

    schedule: AnySchedule | None = None
    restart: int | str | None = None

    def _couplings(self, beta: Scalar) -> tuple[Scalar, Scalar]:
        return 1.0, beta


def lipschitz(term: Function, like: Tensor) -> Scalar:
    """The constant of each item, as one plain number where nothing is lost by that."""
    if term.is_affine:
        return 0.0
    constants = term.lipschitz_constants(like)
    if is_readable(constants) and not constants.requires_grad:
        first, *rest = constants.tolist()
        if all(value == first for value in rest):
            return first
    return constants


def _of_item(value: Scalar, item: int | None) -> Scalar:
    return value[item] if item is not None and isinstance(value, Tensor) else value


def _adaptive_cycles(
    run: Run, fresh: Callable[[int], Iterator[Parameters]]
) -> Iterator[Parameters]:
    """Each item follows the schedule by itself, and restarts on its own residual."""
    cycles = [fresh(item) for item in range(len(run.x))]
    initial = previous = run.residual
    began = torch.zeros_like(initial)
    while True:
        for _ in range(REVIEW_EVERY):
            yield _gathered([next(cycle) for cycle in cycles], initial)  # type: ignore[misc]
        residual = run.residual
        stalled = (residual > previous) & (residual < NECESSARY * initial)
        overdue = run.k - began > began / 2
        due = (residual < SUFFICIENT * initial) | stalled | overdue
        for item in due.nonzero()[:, 0].tolist():
            cycles[item] = fresh(item)
        initial, began = torch.where(due, residual, initial), began.masked_fill(due, run.k)
        previous = residual


def _gathered(values: list[Any], like: Tensor) -> Any:
    """One value for each item, or one tuple of them, as numbers or tensors."""
    if isinstance(values[0], tuple):
        return tuple(_gathered(list(column), like) for column in zip(*values, strict=True))
    if all(not isinstance(value, Tensor) and value == values[0] for value in values):
        return values[0]
    entries = [torch.as_tensor(value, dtype=like.dtype, device=like.device) for value in values]
    return torch.stack([entry.expand_as(like)[item] for item, entry in enumerate(entries)])
