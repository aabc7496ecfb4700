"""Stopping, statuses, batches and diagnostics."""

import gc
import math
import pickle

import pytest
import torch
from problems import make
from torch.testing import assert_close

import ppd_torch as ppd
from ppd_torch import Status
from ppd_torch.functions import L1, Box, Function, LeastSquares, Linear, NonNegative, SquaredNorm
from ppd_torch.operators import GaussianBlur, Gradient, Identity, Matrix, WaveletTransform


def wavelet(b):
    F = LeastSquares(GaussianBlur(3, 0.6), b.reshape(-1, 1, 4, 4))
    return ppd.SaddleProblem(WaveletTransform("haar", 1), F=F, g=L1(0.05).conjugate())


def constrained(b):
    A = torch.randn(16, 40, generator=torch.Generator().manual_seed(1)).double()
    return ppd.SaddleProblem(Matrix(A), L1(), SquaredNorm(0.1), G=Linear(b))


def lasso(b):
    return ppd.SaddleProblem(Gradient(ndim=1), L1(0.1), LeastSquares(None, b), L1(0.2).conjugate())


@pytest.mark.parametrize(
    ("build", "method"),
    [
        (wavelet, None),
        (wavelet, ppd.PPD("a")),
        (wavelet, ppd.PPD(restart="adaptive")),
        (constrained, None),
        (constrained, ppd.PPD(restart="adaptive")),
        (lasso, None),
        (lasso, ppd.CondatVu()),
        (lasso, ppd.Luo(restart=2)),
    ],
)
def test_each_item_gets_the_result_it_would_get_alone(build, method):
    b = torch.randn(3, 16).double() * torch.tensor([[1.0], [1000.0], [0.0]])
    together = ppd.solve(build(b), method, tol=1e-4, max_iter=30)
    for item in range(3):
        alone = ppd.solve(build(b[item : item + 1]), method, tol=1e-4, max_iter=30)
        for name in ("x", "y", "iterations", "status"):
            assert_close(getattr(together, name)[item], getattr(alone, name)[0])
    assert together.converged[2]
    assert not together.x[2].any()


def test_one_weight_for_each_item_makes_a_batch_of_shared_data():
    b, weights = torch.randn(16).double(), torch.tensor([0.1, 0.5, 100.0]).double()
    problem = ppd.SaddleProblem(Identity(), F=LeastSquares(None, b), g=L1(weights).conjugate())
    result = ppd.solve(problem, tol=1e-10)
    assert result.converged.all()
    assert_close(result.x, b.sign() * (b.abs() - weights[:, None]).clamp(min=0))


def test_updates_are_counted_and_inputs_left_alone():
    b, seen = torch.randn(2, 16).double(), []
    x0, y0 = torch.randn(2, 2, 1, 4, 4).double()
    copies = b.clone(), x0.clone(), y0.clone()
    result = ppd.solve(wavelet(b), "ppd", x0, y0, 25, 0, lambda k, x, y: seen.append((k, x)))
    assert [k for k, _ in seen] == list(range(1, 26))
    assert_close(seen[-1][1], result.x)
    assert result.iterations.tolist() == [25, 25]
    assert result.converged.tolist() == [False, False]
    assert "max_iter" in result.messages[0]
    assert_close((b, x0, y0), copies, atol=0, rtol=0)
    assert_close(pickle.loads(pickle.dumps(result)).y, result.y)
    unmoved = ppd.solve(wavelet(b), "ppd", x0, y0, max_iter=0)
    assert_close((unmoved.x, unmoved.y), (x0, y0))
    assert unmoved.x.data_ptr() != x0.data_ptr()


def test_tiny_steps_are_not_taken_for_convergence():
    method = ppd.CondatVu(alpha=1e12, delta=1e12)
    result = ppd.solve(
        lasso(torch.randn(1, 16).double()), method, x0=torch.ones(1, 16), max_iter=30
    )
    assert result.status.tolist() == [Status.MAX_ITER]


@pytest.mark.parametrize("step", [None, "closed-form"])
@pytest.mark.parametrize(("tol", "updates"), [(0, 20), (0, 400), (1e-6, 400)])
def test_an_item_that_diverges_says_so_and_returns_its_start(step, tol, updates):
    b = torch.randn(2, 1, 4, 4).double()
    alpha = torch.tensor([1.0, 0.01]).double()
    method = ppd.PPD(schedule=lambda k: (alpha, 2.0 + k, 1.0))
    result = ppd.solve(wavelet(b), method, b, max_iter=updates, tol=tol, step=step)
    assert result.status.tolist() == [Status.MAX_ITER, Status.DIVERGED]
    assert result.x.isfinite().all()
    assert result.y.isfinite().all()
    assert_close(result.x[1], b[1])


def test_arrow_hurwicz_does_not_claim_to_solve_a_bilinear_problem():
    problem = ppd.SaddleProblem(Identity(), G=Linear(torch.ones(3).double()))
    assert not ppd.solve(problem, ppd.ArrowHurwicz(), max_iter=500).converged.any()
    assert ppd.solve(problem, ppd.ChambollePock(), max_iter=500).converged.all()


@pytest.mark.parametrize("method", [None, "ppd", "condat-vu", "admm"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("f", [L1(), Box(0, 1)])
def test_an_infeasible_item_says_so(method, dtype, f):
    A = torch.tensor([[1.0, 1, 0], [2, 2, 0], [0, 1, 1]], dtype=dtype)
    impossible = [1.0, 1, 1] if isinstance(f, L1) else [3.0, 6, 1]
    b = torch.tensor([[1.0, 2, 1], impossible], dtype=dtype)
    result = ppd.solve(ppd.SaddleProblem(Matrix(A), f, G=Linear(b)), method, max_iter=150)
    assert result.status[0] in (Status.CONVERGED, Status.MAX_ITER)
    assert result.status[1] == Status.INFEASIBLE
    assert result.x.isfinite().all()


def test_an_ill_conditioned_constraint_is_not_called_infeasible():
    A = torch.diag(torch.tensor([1.0, 1e-2, 1e-4])).double()
    problem = ppd.SaddleProblem(Matrix(A), F=SquaredNorm(), G=Linear(torch.ones(3).double()))
    assert ppd.solve(problem, "condat-vu", max_iter=100).status.tolist() == [Status.MAX_ITER]
    assert_close(ppd.solve(problem, tol=1e-9).x[0], 1 / A.diag(), rtol=1e-6, atol=0)


@pytest.mark.parametrize("f", [None, Box(-2, 2)])
@pytest.mark.parametrize("method", [None, "chambolle-pock"])
def test_a_problem_without_an_objective_converges(f, method):
    problem = ppd.SaddleProblem(Matrix(torch.randn(2, 5)), f, G=Linear(torch.randn(2).double()))
    result = ppd.solve(problem, method, tol=1e-10, max_iter=1000)
    assert result.converged.all()
    assert_close(problem.A(result.x)[0], problem.G.slope)


@pytest.mark.parametrize("build", [constrained, wavelet])
def test_a_tolerance_below_rounding_ends_the_run_early(build):
    result = ppd.solve(build(torch.randn(1, 16)), tol=1e-12)
    assert result.status.tolist() == [Status.ROUNDING]
    assert int(result.iterations) < 1000


def test_an_unbounded_problem_never_converges():
    ones = torch.ones(1, 2).double()
    problem = ppd.SaddleProblem(Matrix([[1.0, -1]]), NonNegative(), Linear(-ones), G=Linear([1.0]))
    result = ppd.solve(problem, max_iter=200)
    assert result.status.tolist() == [Status.UNBOUNDED]
    assert result.x.isfinite().all()


@pytest.mark.parametrize(
    ("name", "step"),
    [("constrained_least_squares", "cg"), ("sparse_recovery", "newton"), ("huber", "inner-loop")],
)
def test_an_exhausted_inner_solver_says_so(name, step):
    result = ppd.solve(make(name).problem, "ppd", tol=0, step=step, inner_max_iter=1)
    assert result.status.tolist() == [Status.INNER_MAX_ITER]
    assert "inner_max_iter" in result.messages[0]


@pytest.mark.parametrize("method", ["ppd", "admm"])
@pytest.mark.parametrize("step", [None, "closed-form"])
def test_memory_does_not_grow_with_the_iterations(method, step):
    alive = {}

    def count(k, x, y):
        if k in (50, 1000):
            alive[k] = sum(type(thing) is torch.Tensor for thing in gc.get_objects())

    problem = wavelet(torch.randn(1, 16))
    ppd.solve(problem, method, max_iter=50, step=step)
    gc.freeze()  # Hides the objects that exist by now, which would take long to count.
    try:
        result = ppd.solve(problem, method, None, None, 1000, 0, count, step=step)
    finally:
        gc.unfreeze()
    assert alive[1000] <= alive[50] + 20
    assert result.x.grad_fn is None


def test_solving_works_in_inference_mode():
    with torch.inference_mode():
        result = ppd.solve(constrained(torch.randn(1, 16).double()), max_iter=30)
    assert result.converged.all()


def test_the_history_holds_what_was_asked_for(tmp_path, capsys):
    problem, seen = constrained(torch.randn(2, 16).double() * torch.tensor([[1], [0]])), []
    names = "objective", "feasibility", "residual", "change", "inner_iterations"
    result = ppd.solve(
        problem, "ppd", max_iter=5, callback=lambda *z: seen.append(z), record=names, progress=True
    )
    assert "/5" in capsys.readouterr().err
    assert {name: tuple(rows.shape) for name, rows in result.history.items()} == dict.fromkeys(
        names, (6, 2)
    )
    before, after = (torch.cat([x[0], y[0]]) for _, x, y in seen[-2:])
    x, last = result.x[0], {name: rows[-1, 0] for name, rows in result.history.items()}
    assert_close(last["objective"], x.abs().sum() + 0.05 * x.square().sum())
    assert_close(last["feasibility"], (problem.A(x) - problem.G.slope[0]).norm())
    assert_close(last["change"], (after - before).norm() / before.norm())
    assert result.history["objective"][2:, 1].isnan().all()
    assert ppd.solve(problem, max_iter=2).history == {}

    figure = ppd.plot_history({"published": result}, tmp_path / "history.png")
    assert [axes.get_title() for axes in figure.axes] == list(names)
    assert (tmp_path / "history.png").stat().st_size > 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: ppd.solve(p, "pdhg"), "unknown method 'pdhg'; choose one of"),
        (lambda p: ppd.solve(p, ppd.PPD), r"write PPD\(\)"),
        (lambda p: ppd.solve(p, ppd.PPD("c")), "unknown variant"),
        (lambda p: ppd.solve(p, ppd.PPD(restart=0)), "restart must be"),
        (lambda p: ppd.solve(p, ppd.PPD(schedule=ppd.LinearBeta)), "schedule must be"),
        (lambda p: ppd.solve(p, ppd.PPD(schedule=lambda k: (0, 1, 1))), "alpha must be"),
        (lambda p: ppd.solve(p, ppd.PPD(schedule=ppd.ConstantBeta())), "needs L_F = L_G = 0"),
        (lambda p: ppd.solve(p, ppd.ChambollePock()), "ChambollePock cannot take F=SquaredNorm"),
        (lambda p: ppd.solve(p, ppd.CondatVu(0.1, 0.1)), "raise alpha or delta"),
        (lambda p: ppd.solve(p, ppd.CondatVu(delta=(1.0, 1.0))), "1 block"),
        (lambda p: ppd.solve(p, ppd.ADMM(relaxation=2)), "between 0 and 2"),
        (lambda p: ppd.solve(p, tol=-1), "tol must be"),
        (lambda p: ppd.solve(p, max_iter=1.5), "max_iter must be"),
        (lambda p: ppd.solve(p, x0=torch.full((1, 40), math.nan)), "x0 holds NaN"),
        (lambda p: ppd.solve(p, x0=torch.ones(1, 40).long()), "floating-point"),
        (lambda p: ppd.solve(p, x0=torch.ones(1, 39)), "must have length 40"),
        (lambda p: ppd.solve(p, x0=torch.ones(1, 40), y0=torch.ones(1, 3)), "shape of Ax"),
        (lambda p: ppd.solve(p, record="gap"), "pass solution="),
        (lambda p: ppd.solve(p, record="loss"), "unknown quantity"),
        (lambda p: ppd.solve(ppd.SaddleProblem(Gradient(), f=L1(), g=L1())), "pass x0"),
        (lambda p: ppd.SaddleProblem(p.A, F=L1()), "F needs a Lipschitz gradient"),
        (lambda p: ppd.SaddleProblem(p.A, g=Function()), "g is reached through its prox"),
        (lambda p: ppd.SaddleProblem(p.A, g=[L1()]), "only when A is a Stack"),
        (lambda p: ppd.SaddleProblem(torch.eye(2)), "wrap a matrix in Matrix"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(constrained(torch.randn(1, 16).double()))
