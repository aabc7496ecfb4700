"""The classical methods, which have p = 0 and constant steps 1/α and 1/δ."""

from dataclasses import dataclass
from itertools import repeat
from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.checks import check_positive
from ppd_torch.core.items import Scalar, or_one, safe_divide
from ppd_torch.core.torch_internals import is_readable
from ppd_torch.solvers._run import Iteration, Method
from ppd_torch.solvers._start import dual_like
from ppd_torch.solvers.methods._ppd import lipschitz
from ppd_torch.solvers.steps._exact import Explicit
from ppd_torch.solvers.steps._selection import SolveContext
from ppd_torch.solvers.steps._step import Coefficients, Delta, blocks

MARGIN = 1.01  # The conditions are strict.
LENIENCE = 1.05  # Norms are bounds from above.


class ExplicitMethod(Method):
    delta: Delta | None

    def __post_init__(self) -> None:
        if isinstance(self.delta, list):
            object.__setattr__(self, "delta", tuple(self.delta))
        for value in self.delta if isinstance(self.delta, tuple) else [self.delta]:
            if value is not None:
                check_positive(value, "delta")
        if (alpha := getattr(self, "alpha", None)) is not None:
            check_positive(alpha, "alpha")
        if not 0 < (relaxation := getattr(self, "relaxation", 1)) < 2:
            raise ValueError(f"relaxation must lie between 0 and 2, not {relaxation}")

    def _check_step(self, context: SolveContext) -> None:
        if context.step not in (None, "closed-form"):
            raise self._refuse(f"has p = 0, so its step is closed-form, not {context.step!r}")


class _ConstantSteps(ExplicitMethod):
    alpha: Scalar | None

    def _constant_plan(
        self, context: SolveContext, q: float, relaxation: float, check: bool
    ) -> Iteration:
        """Meet (α - cL_F)(δ - cL_G) ≥ ‖A‖², where c = 1 / (4 - 2 relaxation)."""
        self._check_step(context)
        problem, x = context.problem, context.x
        share = 1 / (4 - 2 * relaxation)
        x_room = share * lipschitz(problem.F, x)
        y_room = share * lipschitz(problem.G, dual_like(problem, x))
        norm = or_one(problem.A.item_norms(x))

        delta = on_device(self.delta, x)
        if delta is None:
            spare = norm if self.alpha is None else on_device(self.alpha, x) - x_room
            delta = MARGIN * (y_room + safe_divide(norm**2, spare + torch.zeros_like(norm)).abs())
        coupling = sum(
            block.item_norms(x) ** 2 / (value - y_room + torch.zeros_like(norm)).clamp(min=0)
            for block, value in blocks(problem.A, delta)
        )
        least = x_room + torch.as_tensor(coupling)
        alpha = MARGIN * or_one(least) if self.alpha is None else self.alpha
        alpha = on_device(alpha, x)
        given = self.alpha is not None or self.delta is not None
        if check and given and is_readable(least) and not (LENIENCE * alpha / least >= 1).all():
            raise self._refuse(
                "needs (alpha - c L_F)(delta - c L_G) >= |A|^2 with c = 1 / (4 - 2 relaxation), "
                f"and |A| = {float(norm.max()):g}; raise alpha or delta, or leave them out"
            )
        coefficients = Coefficients(alpha, delta, 0.0, q, relaxation)
        return Iteration(Explicit(problem), lambda _: repeat(coefficients))


@dataclass(frozen=True)
class ChambollePock(_ConstantSteps):
    """The method of Chambolle and Pock (2011), for F and G that are linear or absent.

        x⁺ = prox_{f/α}(x - A*y / α)        y⁺ = prox_{g/δ}(y + A(2x⁺ - x) / δ)

    Args:
        alpha, delta: One over each step, with αδ ≥ ‖A‖². Those left out are chosen to meet
            that. On a `Stack`, delta may be a tuple with one entry for each block.
        relaxation: The run goes on from (x, y) + relaxation (dx, dy); in (0, 2).

    Examples:
        >>> import torch
        >>> import ppd_torch as ppd
        >>> from ppd_torch.functions import L1, LeastSquares
        >>> from ppd_torch.operators import Identity
        >>> b = torch.tensor([[3.0, 0.5]])
        >>> problem = ppd.SaddleProblem(Identity(), f=LeastSquares(None, b), g=L1().conjugate())
        >>> x = ppd.solve(problem, ppd.ChambollePock(), max_iter=200).x
        >>> round(float(x[0, 0]), 1)
        2.0

    References:
        A. Chambolle and T. Pock, "A first-order primal-dual algorithm for convex problems with
        applications to imaging", 2011.
    """

    alpha: Scalar | None = None
    delta: Delta | None = None
    relaxation: float = 1.0

    def _plan(self, context: SolveContext) -> Iteration:
        for name, term in (("F", context.problem.F), ("G", context.problem.G)):
            if not term.is_affine:
                raise self._refuse(
                    f"cannot take {name}={term.display_name}; "
                    f"pass it as {name.lower()}, or use CondatVu"
                )
        return self._constant_plan(context, 2.0, self.relaxation, check=True)


@dataclass(frozen=True)
class CondatVu(_ConstantSteps):
    """The method of Condat and of Vũ (2013): `ChambollePock` with gradient steps for F and G.

    Args:
        alpha, delta, relaxation: As for `ChambollePock`, with (α - cL_F)(δ - cL_G) ≥ ‖A‖²
            and c = 1 / (4 - 2 relaxation).

    Examples:
        >>> import torch
        >>> import ppd_torch as ppd
        >>> from ppd_torch.functions import L1, LeastSquares
        >>> from ppd_torch.operators import Identity
        >>> b = torch.tensor([[3.0, 0.5]])
        >>> problem = ppd.SaddleProblem(Identity(), F=LeastSquares(None, b), g=L1().conjugate())
        >>> x = ppd.solve(problem, ppd.CondatVu(), max_iter=200).x
        >>> round(float(x[0, 0]), 1)
        2.0

    References:
        L. Condat, "A primal-dual splitting method for convex optimization involving Lipschitzian,
        proximable and linear composite terms", 2013.

        B. C. Vũ, "A splitting algorithm for dual monotone inclusions involving cocoercive
        operators", 2013.
    """

    alpha: Scalar | None = None
    delta: Delta | None = None
    relaxation: float = 1.0

    def _plan(self, context: SolveContext) -> Iteration:
        return self._constant_plan(context, 2.0, self.relaxation, check=True)


@dataclass(frozen=True)
class ArrowHurwicz(_ConstantSteps):
    """`CondatVu` without extrapolation (q = 1). No step length makes it converge in general.

    Args:
        alpha, delta: One over each step; by default those of `CondatVu`. Read the status.

    Examples:
        >>> import torch
        >>> import ppd_torch as ppd
        >>> from ppd_torch.functions import L1, LeastSquares
        >>> from ppd_torch.operators import Identity
        >>> b = torch.tensor([[3.0, 0.5]])
        >>> problem = ppd.SaddleProblem(Identity(), F=LeastSquares(None, b), g=L1().conjugate())
        >>> x = ppd.solve(problem, ppd.ArrowHurwicz(), max_iter=200).x
        >>> round(float(x[0, 0]), 1)
        2.0
    """

    alpha: Scalar | None = None
    delta: Delta | None = None

    def _plan(self, context: SolveContext) -> Iteration:
        return self._constant_plan(context, 1.0, 1.0, check=False)


def on_device(value: Any, like: Tensor) -> Any:
    """A setting with its tensors in the dtype and on the device of the data."""
    if isinstance(value, tuple):
        return tuple(on_device(entry, like) for entry in value)
    return value.to(like) if isinstance(value, Tensor) else value
