"""Where the methods end up, against CVXPY."""

import numpy as np
import pytest
import scipy.sparse
import torch
from problems import make
from torch.testing import assert_close

import ppd_torch as ppd
from ppd_torch.functions import L1, Function, LeastSquares, Linear, SquaredNorm
from ppd_torch.operators import GaussianBlur, Gradient, Matrix, WaveletTransform

EVERY_PROBLEM = [
    ("sparse_recovery", {}),
    ("sparse_recovery", {"m": 100, "n": 500}),
    ("constrained_least_squares", {}),
    ("constrained_least_squares", {"term": "f"}),
    ("fused_lasso", {}),
    ("total_variation", {}),
    ("total_variation", {"term": "f", "size": 12}),
    ("linear_program", {}),
    ("least_deviations", {}),
    ("inequalities", {}),
    ("huber", {}),
    ("photon_counts", {}),
]


@pytest.mark.parametrize(("name", "options"), EVERY_PROBLEM)
def test_the_automatic_choice_matches_cvxpy(name, options):
    case = make(name, **options)
    result = ppd.solve(case.problem, tol=1e-9)
    assert result.converged.tolist() == [True]
    assert int(result.iterations) <= 700
    # Where the cones are curved, it is CVXPY that limits the agreement in x.
    accuracy = 1e-5 if name in ("total_variation", "photon_counts") else 1e-6
    assert_close(result.x[0], case.solution(), atol=accuracy, rtol=0)
    if name != "huber":
        end = ppd.solve(case.problem, "condat-vu", result.x, result.y, 0, record="objective")
        assert float(end.history["objective"]) == pytest.approx(case.reference.value, rel=1e-7)


@pytest.mark.parametrize(
    ("name", "options", "method", "most"),
    [
        ("sparse_recovery", {}, ppd.PPD(restart=3), 100),
        ("sparse_recovery", {}, ppd.PPD(restart="adaptive"), 100),
        ("sparse_recovery", {}, ppd.PPD("a", restart=5), 100),
        ("sparse_recovery", {}, ppd.PPD("b", restart=5), 100),
        ("sparse_recovery", {}, ppd.Luo(restart=5), 100),
        ("sparse_recovery", {}, ppd.CondatVu(), 2000),
        ("constrained_least_squares", {"term": "f"}, ppd.PPD(schedule=ppd.ConstantBeta()), 40),
        ("constrained_least_squares", {"term": "f"}, ppd.ChambollePock(), 500),
        ("constrained_least_squares", {"term": "f"}, ppd.ChambollePock(relaxation=1.7), 500),
        ("constrained_least_squares", {"term": "f"}, ppd.ArrowHurwicz(), 500),
        ("constrained_least_squares", {}, ppd.CondatVu(alpha=100.0, relaxation=1.3), 1000),
        ("huber", {}, ppd.CondatVu(), 500),
        ("huber", {}, ppd.ADMM(), 500),
        ("fused_lasso", {}, ppd.ADMM(), 1000),
        ("inequalities", {}, ppd.ADMM(), 1000),
        ("photon_counts", {}, ppd.ChambollePock(delta=(20.0, 3.0)), 3000),
    ],
)
def test_each_method_reaches_the_same_limit(name, options, method, most):
    case = make(name, **options)
    result = ppd.solve(case.problem, method, tol=1e-7, max_iter=most)
    assert result.converged.tolist() == [True]
    assert_close(result.x[0], case.solution(), atol=3e-5, rtol=0)


def test_inexact_steps_reach_the_same_limit():
    case = make("huber")
    result = ppd.solve(case.problem, ppd.PPD(restart=2), tol=1e-6, inner_tol=lambda k: 0.7**k)
    assert result.converged.all()
    assert_close(result.x[0], case.solution(), atol=3e-5, rtol=0)


@pytest.mark.parametrize(
    ("operator", "data", "cost"), [(1e5, 1, 1), (1e-5, 1e3, 1), (1, 1e-7, 1e6), (1, 1e7, 1e-6)]
)
@pytest.mark.parametrize("constrained", [True, False])
def test_the_units_of_the_data_do_not_matter(constrained, operator, data, cost):
    A, c = torch.randn(8, 20).double(), torch.randn(20).double()

    def solve(a, b, w):
        f, F = L1(0.3 * w * b), LeastSquares(None, b * c, w)
        if constrained:
            problem = ppd.SaddleProblem(Matrix(a * A), f, F, G=Linear(a * b * A[:, 0]))
        else:
            problem = ppd.SaddleProblem(a * Gradient(ndim=1), f, F, L1(w * b / a / 5).conjugate())
        return ppd.solve(problem, tol=1e-9)

    plain, scaled = solve(1.0, 1.0, 1.0), solve(operator, data, cost)
    assert scaled.converged.all()
    assert abs(int(scaled.iterations - plain.iterations)) <= 10
    assert_close(scaled.x / data, plain.x, atol=1e-7, rtol=0)


def test_scaled_and_repeated_equations_give_the_same_solution():
    case = make("sparse_recovery")
    mixing = torch.diag(torch.logspace(-4, 4, 12, dtype=torch.float64)).repeat(3, 1)
    A, b = Matrix(mixing @ case.problem.A.matrix), mixing @ case.problem.G.slope
    problem = ppd.SaddleProblem(A, case.problem.f, case.problem.F, G=Linear(b))
    result = ppd.solve(problem, tol=1e-9, max_iter=30)
    assert result.converged.all()
    assert_close(result.x[0], case.solution(), atol=1e-6, rtol=0)
    assert ppd.solve(problem, None, result.x, result.y, tol=1e-8).iterations.tolist() == [1]


@pytest.mark.parametrize("boundary", ["circular", "symmetric"])
def test_the_automatic_choice_solves_the_wavelet_problem(boundary):
    M, W = GaussianBlur(5, 1.0, boundary), WaveletTransform("db2", 2)
    b = M(torch.rand(1, 1, 40, 40).double().round())
    problem = ppd.SaddleProblem(W, F=LeastSquares(M, b), g=L1(0.02).conjugate())
    result = ppd.solve(problem, tol=1e-8, max_iter=1500)
    assert result.converged.all()
    descended = W(result.x - M.adjoint(M(result.x) - b))
    assert_close(torch.nn.functional.softshrink(descended, 0.02), W(result.x), atol=1e-6, rtol=0)


def test_a_large_sparse_constraint_is_met_without_forming_a_matrix():
    A = scipy.sparse.eye(1600, 3200) + 0.5 * scipy.sparse.eye(1600, 3200, k=7)
    b = np.random.default_rng(0).normal(size=1600)
    result = ppd.solve(ppd.SaddleProblem(Matrix(A), L1(0.1), SquaredNorm(), G=Linear(b)), tol=1e-9)
    assert result.converged.all()
    x, y = result.x[0].numpy(), result.y[0].numpy()
    assert np.abs(A @ x - b).max() < 1e-7
    assert np.abs(x + np.sign(A.T @ y) * np.maximum(np.abs(A.T @ y) - 0.1, 0)).max() < 1e-7


def test_float32_reaches_its_default_tolerance():
    for name in ("sparse_recovery", "constrained_least_squares", "fused_lasso", "total_variation"):
        case = make(name)
        result = ppd.solve(case.problem.float())
        assert result.converged.all(), name
        assert_close(result.x[0], case.solution().float(), atol=3e-3, rtol=0)


class NumpyL1(Function):
    def prox(self, v, step):
        v, step = v.detach().numpy(), np.asarray(step)
        return torch.from_numpy(np.sign(v) * np.maximum(np.abs(v) - step, 0))


class TorchL1(Function):
    def prox(self, v, step):
        return v.sign() * (v.abs() - step).clamp(min=0)


class Ridge(Function):
    lipschitz = 0.1

    def value(self, x):
        return 0.05 * x.square().sum(1)


@pytest.mark.parametrize(("f", "F"), [(NumpyL1(), SquaredNorm(0.1)), (TorchL1(), Ridge())])
def test_a_user_writes_only_a_prox_or_a_value(f, F):
    case = make("sparse_recovery")
    result = ppd.solve(ppd.SaddleProblem(case.problem.A, f, F, G=case.problem.G), tol=1e-9)
    assert result.converged.all()
    assert_close(result.x[0], case.solution(), atol=1e-6, rtol=0)
