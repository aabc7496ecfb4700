"""Restating Ax = b as TAx = Tb with orthonormal rows, whatever the scale of each equation."""

from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.items import or_one
from ppd_torch.functions import Linear
from ppd_torch.solvers._equilibration import as_matrix
from ppd_torch.solvers._problem import SaddleProblem
from ppd_torch.solvers._start import dual_like
from ppd_torch.solvers.steps._selection import is_small
from ppd_torch.solvers.steps._step import Step, View


class Whitening:
    """`problem` is the restated one, whose multiplier y' gives y = T*y'."""

    def __init__(self, problem: SaddleProblem, x: Tensor) -> None:
        A, b = problem.A.dense_matrices(x), problem.G.gradient(dual_like(problem, x))
        with torch.no_grad():
            lengths = or_one(A.norm(dim=-1, keepdim=True))
            left, values, _ = torch.linalg.svd(A / lengths, full_matrices=b.shape[1] > x.shape[1])
            values = torch.nn.functional.pad(values, (0, b.shape[1] - values.shape[1]))
            # Combinations of rows that vanish are left as they are.
            noise = torch.finfo(x.dtype).eps ** 0.75 * values[:, :1]
            values = torch.where(values > noise, values, 1)[:, None]
            self.T = as_matrix((left / values / lengths).mT)
            self.inverse = as_matrix(left * values * lengths)
        self.problem = problem.with_terms(A=as_matrix(self.T.matrix @ A), G=Linear(self.T(b)))

    @staticmethod
    def applies(problem: SaddleProblem, x: Tensor) -> bool:
        y = dual_like(problem, x)
        is_constraint = problem.g.is_zero and problem.G.is_affine
        return is_constraint and x.ndim == y.ndim == 2 and is_small(y, x)


class Whitened(View):
    """Shows the multipliers of the constraint as it was posed."""

    def __init__(self, problem: SaddleProblem, inner: Step, whitening: Whitening) -> None:
        super().__init__(problem, inner)
        self.whitening = whitening

    def start(self, x: Tensor, y: Tensor | None) -> Any:
        return self.inner.start(x, None if y is None else self.whitening.inverse.adjoint(y))

    def dual(self, state: Any) -> Tensor:
        return self.whitening.T.adjoint(self.inner.dual(state))
