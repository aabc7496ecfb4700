"""Moving f to the dual side, through f(x) = max over z of ⟨sx, z⟩ - f*(sz)."""

import math
from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.items import flat, or_one
from ppd_torch.functions import Separable, merged
from ppd_torch.operators import Identity, LinearOperator, Stack
from ppd_torch.solvers._problem import SaddleProblem
from ppd_torch.solvers._start import dual_like
from ppd_torch.solvers.steps._rescaling import Dilated
from ppd_torch.solvers.steps._step import Step, View


def lifted(problem: SaddleProblem, x: Tensor) -> SaddleProblem | None:
    """The problem in (y, z), which has neither f nor G; None if g + G has no prox."""
    A, g = problem.A, merged(problem.g, problem.G, dual_like(problem, x))
    if g is None:
        return None
    operators: list[LinearOperator] = [A]
    functions = [g]
    if isinstance(A, Stack) and isinstance(g, Separable):
        operators, functions = list(A.blocks()), list(g.blocks())
    scale = _scale(problem, x)
    stack = Stack([*operators, scale * Identity()], x.shape[1:])
    return SaddleProblem(stack, F=problem.F, g=[*functions, Dilated(problem.f.conjugate(), scale)])


def _scale(problem: SaddleProblem, x: Tensor) -> Tensor:
    """The factor s. Choosing s = ‖A‖ puts z in the units of y."""
    return or_one(problem.A.item_norms(x).detach().amax())


class Lifted(View):
    """Shows the iterates of the lifted problem as those of the one that was posed."""

    def __init__(self, problem: SaddleProblem, inner: Step, x: Tensor) -> None:
        super().__init__(problem, inner)
        self.shape = dual_like(problem, x).shape

    def start(self, x: Tensor, y: Tensor | None) -> Any:
        if y is not None:
            z = -self.problem.F.gradient(x) - self.problem.A.adjoint(y)
            y = torch.cat([flat(y), flat(z) / _scale(self.problem, x)], dim=1)
        return self.inner.start(x, y)

    def primal(self, state: Any) -> Tensor:
        return self.problem.f.project_to_domain(self.inner.primal(state))

    def dual(self, state: Any) -> Tensor:
        return self.inner.dual(state)[:, : math.prod(self.shape[1:])].reshape(self.shape)
