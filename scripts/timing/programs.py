"""Sparse programs, timed beside Clarabel alone: through CVXPY, and on ready matrices."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import clarabel
import cvxpy as cp
import numpy as np
from scipy import sparse

import ppd_torch as ppd
from ppd_torch.functions import L1, Box, LeastSquares, Linear
from ppd_torch.operators import Matrix
from timing.clock import Clock


class Case(NamedTuple):
    name: str
    problem: ppd.SaddleProblem
    x: cp.Variable
    objective: cp.Expression
    constraints: list[Any]


def trend_filtering(n: int, height: float, weight: float) -> Case:
    line = np.interp(np.linspace(0, 5, n), range(6), height * np.array([0, 100, 20, 80, -50, 30]))
    y, x = line + np.random.default_rng(0).standard_normal(n), cp.Variable(n)
    D = sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], shape=(n - 2, n))
    problem = ppd.SaddleProblem(Matrix(D), F=LeastSquares(None, y), g=L1(weight).conjugate())
    objective = cp.sum_squares(x - y) / 2 + weight * cp.norm1(D @ x)
    return Case(f"trend filter, n = {n}, weight {weight:g}", problem, x, objective, [])


def banded_program(n: int) -> Case:
    random, rows, x = np.random.default_rng(0), np.arange(n // 2).repeat(5), cp.Variable(n)
    columns = (2 * rows + np.tile(np.arange(5), n // 2)) % n
    A = sparse.csr_array((random.standard_normal(len(rows)), (rows, columns)))
    c, b = random.standard_normal(n), A @ random.random(n)
    problem = ppd.SaddleProblem(Matrix(A), f=Box(0, 1), F=Linear(c), G=Linear(b))
    return Case(f"banded linear program, n = {n}", problem, x, c @ x, [A @ x == b, x >= 0, x <= 1])


def cases() -> Iterator[Case]:
    yield from (trend_filtering(2000, *rest) for rest in [(1, 1e5), (0.2, 1e4), (0.2, 1e3)])
    yield from map(banded_program, (1000, 2000, 4000, 6000, 12_000))


def compare(case: Case, clock: Clock) -> None:
    def stated() -> cp.Problem:
        return cp.Problem(cp.Minimize(case.objective), case.constraints)

    data = stated().get_problem_data("CLARABEL")[0]
    size, settings = len(data["c"]), clarabel.DefaultSettings()
    settings.verbose = False
    P = sparse.triu(data.get("P", sparse.csc_array((size, size))), format="csc")
    cones = [clarabel.ZeroConeT(data["dims"].zero), clarabel.NonnegativeConeT(data["dims"].nonneg)]
    ours, modelled, bare = clock.medians(
        lambda: ppd.solve(case.problem),
        lambda: stated().solve("CLARABEL"),
        lambda: clarabel.DefaultSolver(P, data["c"], data["A"], data["b"], cones, settings).solve(),
        rounds=3,
    )
    best = stated().solve("CLARABEL")
    case.x.value = ppd.solve(case.problem).x[0].numpy()
    error = (case.objective.value - best) / abs(best)
    print(
        f"{case.name:40} {ours:6.3f} s, {ours / modelled:.1f} x Clarabel through CVXPY, "
        f"{ours / bare:.1f} x its bare call; objective {error:+.0e}"
    )
