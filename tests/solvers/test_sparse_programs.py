"""Programs that go to Clarabel, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import sparse
from torch.testing import assert_close

import ppd_torch as ppd
from ppd_torch.functions import (
    L1,
    Box,
    GroupL1,
    Huber,
    LeastSquares,
    Linear,
    NonNegative,
    Quadratic,
    SquaredNorm,
)
from ppd_torch.operators import Gradient, Identity, Mask, Matrix, Stack

KNOTS = np.array([0, 100, 20, 80, -50, 30])


def second_differences(n):
    return sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], shape=(n - 2, n))


def trend(n, height=1.0, seed=0):
    line = np.interp(np.linspace(0, 5, n), range(6), height * KNOTS)
    return line + np.random.default_rng(seed).standard_normal(n)


def trend_filter(y, weight, D=None):
    D = D or Matrix(second_differences(y.shape[-1]))
    return ppd.SaddleProblem(D, F=LeastSquares(None, y), g=L1(weight).conjugate())


def objective(problem, x):
    return float((problem.F(x) + problem.g.conjugate()(problem.A(x))).detach())


@pytest.mark.parametrize(("height", "weight"), [(1, 1e5), (0.2, 1e4), (0.2, 1e3)])
def test_trend_filtering_reaches_the_optimum(height, weight):
    y, x = trend(2000, height), cp.Variable(2000)
    result = ppd.solve(problem := trend_filter(y, weight), max_iter=2)
    cost = cp.sum_squares(x - y) / 2 + weight * cp.norm1(second_differences(2000) @ x)
    assert result.converged.all()
    assert objective(problem, result.x) == pytest.approx(
        cp.Problem(cp.Minimize(cost)).solve("CLARABEL"), rel=1e-5
    )


def test_an_operator_without_a_matrix_goes_to_clarabel_once_updates_prove_slow():
    y, step = trend(1600), Gradient(ndim=1)
    inner = Mask(torch.arange(1600) < 1598)
    result = ppd.solve(trend_filter(y, 1e5, inner @ step @ step), max_iter=510)
    assert result.converged.all()
    assert_close(result.x, ppd.solve(trend_filter(y, 1e5)).x, atol=1e-4, rtol=0)


def test_with_gradients_the_automatic_method_keeps_up_with_admm():
    y = torch.tensor(trend(2000), requires_grad=True)
    problem = trend_filter(y, 1e5)
    ours, plain = (ppd.solve(problem, method, max_iter=150).x for method in (None, "admm"))
    assert ours.requires_grad
    assert objective(problem, ours) <= 1.01 * objective(problem, plain)


def test_a_named_method_is_the_one_that_runs():
    result = ppd.solve(trend_filter(trend(200), 1e3), "admm", max_iter=7)
    assert result.iterations.tolist() == [7] and not result.converged.any()


def test_a_banded_linear_program_is_never_made_dense(monkeypatch):
    n, random = 12_000, np.random.default_rng(0)
    rows = np.arange(n // 2).repeat(5)
    columns = (2 * rows + np.tile(np.arange(5), n // 2)) % n
    A = sparse.csr_array((random.standard_normal(len(rows)), (rows, columns)))
    c, b = random.standard_normal(n), A @ random.random(n)
    monkeypatch.setattr(Matrix, "dense_matrices", None)
    result = ppd.solve(ppd.SaddleProblem(Matrix(A), Box(0, 1), Linear(c), G=Linear(b)), max_iter=2)
    x, y = result.x[0].numpy(), result.y[0].numpy()
    assert result.converged.all() and abs(A @ x - b).max() < 1e-8
    assert c @ x == pytest.approx((c + A.T @ y).clip(max=0).sum() - b @ y, rel=1e-9)  # No gap.
    assert np.isin(x, [0, 1]).mean() > 0.49


def penalties(n=60):
    """Each way of writing a term, with the same in CVXPY. All are added to ‖x - c‖² / 2."""
    random, x = np.random.default_rng(1), cp.Variable(n)
    D, b = second_differences(n), random.standard_normal(n - 2)
    A, w = Matrix(D), random.random(n - 2).round(1)
    stack = Stack([A, Identity()], (n,))
    return x, {
        "shifted norm": (
            {"A": A, "g": (2 * L1(w[None]).shifted(b)).conjugate()},
            2 * w @ cp.abs(D @ x - b),
            [],
        ),
        "huber": (
            {"A": A, "g": (3 * Huber(0.2, 2.0)).conjugate()},
            3 * cp.sum(cp.huber(D @ x, 0.2)),
            [],
        ),
        "squares": (
            {"A": A, "g": LeastSquares(None, b, w[None]).conjugate()},
            w @ (D @ x - b) ** 2 / 2,
            [],
        ),
        "curved G": (
            {"A": A, "g": NonNegative(), "G": SquaredNorm(4.0)},
            cp.sum_squares(cp.pos(D @ x)) / 8,
            [],
        ),
        "stack": (
            {"A": stack, "g": [L1(0.3).conjugate(), Box(-0.5, 0.2).conjugate()]},
            0.3 * cp.norm1(D @ x),
            [x >= -0.5, x <= 0.2],
        ),
        "norm as f": (
            {"A": A, "f": L1(0.2) + NonNegative(), "g": L1().conjugate()},
            0.2 * cp.norm1(x) + cp.norm1(D @ x),
            [x >= 0],
        ),
        "lasso": (
            {"A": None, "f": L1(0.5) + 2 * LeastSquares(A @ Matrix(sparse.eye(n)), b, w[None])},
            0.5 * cp.norm1(x) + w @ (D @ x - b) ** 2,
            [],
        ),
        "hessian": (
            {"A": None, "f": NonNegative() + 3 * Quadratic(D.T @ D)},
            1.5 * cp.sum_squares(D @ x),
            [x >= 0],
        ),
    }


@pytest.mark.parametrize("name", penalties()[1])
def test_every_piecewise_quadratic_term_is_handed_over(name):
    x, cases = penalties()
    (terms, cost, limits), c = cases[name], np.random.default_rng(2).standard_normal(x.size)
    result = ppd.solve(ppd.SaddleProblem(F=LeastSquares(None, c), **terms), tol=1e-9, max_iter=2)
    cp.Problem(cp.Minimize(cp.sum_squares(x - c) / 2 + cost), limits).solve("CLARABEL")
    assert result.converged.all()
    assert_close(result.x[0].numpy(), x.value, atol=1e-4, rtol=0)
    if name == "lasso":
        assert ((result.x[0].numpy() == 0) == (abs(x.value) < 1e-5)).all()


def test_each_item_of_a_batch_is_solved_as_it_is_alone():
    y, weights = np.stack([trend(80, 0.1), trend(80, 1e4, 1)]), torch.tensor([3.0, 1e5]).double()
    together = ppd.solve(trend_filter(y, weights))
    for item in range(2):
        alone = ppd.solve(trend_filter(y[item], weights[item]))
        assert alone.converged.all()
        assert_close(together.x[item], alone.x[0])


def test_a_large_dense_program_is_solved_by_dense_algebra():
    random = np.random.default_rng(0)
    A, c = random.standard_normal((170, 320)), random.standard_normal(320)
    b = A @ random.random(320)
    result = ppd.solve(ppd.SaddleProblem(Matrix(A), Box(0, 1), Linear(c), G=Linear(b)))
    x, y = result.x[0].numpy(), result.y[0].numpy()
    assert result.converged.all() and 2 < int(result.iterations) < 40
    assert abs(A @ x - b).max() < 1e-8
    assert c @ x == pytest.approx((c + A.T @ y).clip(max=0).sum() - b @ y, rel=1e-8)


def denoised(image, unit):
    fit = LeastSquares(None, unit.view(-1, 1, 1, 1) * image)
    return ppd.solve(ppd.SaddleProblem(Gradient(), F=fit, g=GroupL1(0.05 * unit).conjugate()))


@pytest.mark.parametrize("units", [[1e20], [1e-20], [1e11], [1e-11], [1.0, 1e-30]])
def test_float32_gives_the_same_solution_in_any_units(units):
    image, unit = torch.rand(1, 1, 24, 24), torch.tensor(units)
    plain, scaled = denoised(image, torch.ones(1)), denoised(image, unit)
    assert scaled.converged.all() and scaled.x.dtype == scaled.y.dtype == torch.float32
    assert_close(scaled.x[-1:] / unit[-1], plain.x, atol=1e-4, rtol=0)


def test_data_beyond_the_range_of_float64_is_refused():
    with pytest.raises(ValueError, match="squares do not fit in"):
        denoised(torch.rand(1, 1, 8, 8).double(), torch.tensor([1e200], dtype=torch.float64))
