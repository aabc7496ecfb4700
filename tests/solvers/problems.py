"""Small problems, each beside its statement in CVXPY."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import torch

from ppd_torch import SaddleProblem
from ppd_torch.functions import (
    L1,
    Box,
    GroupL1,
    LeastSquares,
    Linear,
    NonNegative,
    Poisson,
    SquaredNorm,
)
from ppd_torch.operators import Gradient, Identity, Matrix, Stack


class Case(NamedTuple):
    problem: SaddleProblem
    reference: cp.Problem

    def solution(self):
        self.reference.solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
        return torch.from_numpy(self.reference.variables()[0].value)


def sparse_recovery(random, m=12, n=30):
    A, x = random.normal(size=(m, n)), cp.Variable(n)
    b = A[:, :3] @ random.normal(size=3)
    return Case(
        SaddleProblem(Matrix(A), f=L1(1.0), F=SquaredNorm(0.1), G=Linear(b)),
        cp.Problem(cp.Minimize(cp.norm1(x) + 0.05 * cp.sum_squares(x)), [A @ x == b]),
    )


def constrained_least_squares(random, term="F"):
    A, B, x = random.normal(size=(4, 15)), random.normal(size=(30, 15)), cp.Variable(15)
    b, c = random.normal(size=4), random.normal(size=30)
    return Case(
        SaddleProblem(Matrix(A), **{term: LeastSquares(Matrix(B), c)}, G=Linear(b)),
        cp.Problem(cp.Minimize(cp.sum_squares(B @ x - c) / 2), [A @ x == b]),
    )


def fused_lasso(random):
    B, x = random.normal(size=(30, 20)), cp.Variable(20)
    c = B @ np.repeat([0, 1, 0, -2.0], 5) + 0.3 * random.normal(size=30)
    return Case(
        SaddleProblem(
            Gradient(ndim=1), f=L1(1.0), F=LeastSquares(Matrix(B), c), g=L1(3.0).conjugate()
        ),
        cp.Problem(cp.Minimize(cp.sum_squares(B @ x - c) / 2 + cp.norm1(x) + 3 * cp.tv(x))),
    )


def total_variation(random, term="F", size=10):
    b, x = 0.1 * random.normal(size=(size, size)), cp.Variable((size, size))
    b[3:7, 4:] += 1
    D = np.diff(np.eye(size), axis=0, append=np.eye(size)[-1:])
    differences = cp.vstack([cp.vec(D @ x, order="C"), cp.vec(x @ D.T, order="C")])
    variation = cp.sum(cp.norm(differences, 2, axis=0))
    return Case(
        SaddleProblem(Gradient(), **{term: LeastSquares(None, b)}, g=GroupL1(0.1).conjugate()),
        cp.Problem(cp.Minimize(cp.sum_squares(x - b) / 2 + 0.1 * variation)),
    )


def linear_program(random):
    A, c, x = random.normal(size=(6, 14)), random.uniform(size=14), cp.Variable(14)
    b = A @ random.uniform(size=14)
    return Case(
        SaddleProblem(Matrix(A), f=NonNegative(), F=Linear(c), G=Linear(b)),
        cp.Problem(cp.Minimize(c @ x), [A @ x == b, x >= 0]),
    )


def least_deviations(random):
    A, b, x = random.normal(size=(40, 12)), random.normal(size=40), cp.Variable(12)
    return Case(
        SaddleProblem(Matrix(A), g=L1().conjugate(), G=Linear(b)),
        cp.Problem(cp.Minimize(cp.norm1(A @ x - b))),
    )


def inequalities(random):
    A, b, c = random.normal(size=(8, 10)), random.uniform(size=8), 3 * random.normal(size=10)
    x = cp.Variable(10)
    return Case(
        SaddleProblem(Matrix(A), Box(-1, 2), LeastSquares(None, c), NonNegative(), Linear(b)),
        cp.Problem(cp.Minimize(cp.sum_squares(x - c) / 2), [A @ x <= b, x >= -1, x <= 2]),
    )


def huber(random):
    """All four terms: ‖·‖₁* + ‖·‖²/2 is the conjugate of Huber's function."""
    A, c, x = random.normal(size=(8, 10)), 3 * random.normal(size=10), cp.Variable(10)
    return Case(
        SaddleProblem(Matrix(A), L1(0.5), LeastSquares(None, c), L1().conjugate(), SquaredNorm()),
        cp.Problem(
            cp.Minimize(cp.sum_squares(x - c) / 2 + cp.norm1(x) / 2 + cp.sum(cp.huber(A @ x)) / 2)
        ),
    )


def photon_counts(random):
    M, x = random.uniform(size=(20, 8)), cp.Variable(8)
    counts = random.poisson(M @ random.uniform(0, 5, size=8))
    stack = Stack([Matrix(M), Identity()], (8,))
    g = [Poisson(counts).conjugate(), SquaredNorm(0.5).conjugate()]
    likelihood = cp.sum(cp.kl_div(counts, M @ x))
    return Case(
        SaddleProblem(stack, f=NonNegative(), g=g),
        cp.Problem(cp.Minimize(likelihood + cp.sum_squares(x) / 4), [x >= 0]),
    )


def make(name, seed=0, **options):
    return globals()[name](np.random.default_rng(seed), **options)
