"""The ways to state a problem, the examples among them, against CVXPY."""

import runpy
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import torch
from torch.testing import assert_close

import ppd_torch as ppd
from ppd_torch.functions import (
    L1,
    Box,
    Function,
    GroupL1,
    Huber,
    LeastSquares,
    Linear,
    NonNegative,
    NormBall,
    Quadratic,
    SquaredNorm,
)
from ppd_torch.operators import (
    Blur,
    Fourier,
    Gradient,
    Identity,
    LinearOperator,
    Mask,
    Matrix,
    Reshape,
    Stack,
    WaveletTransform,
)
from ppd_torch.solvers import ClosedForm, FourierAlpha, InnerLimits, SolveContext
from ppd_torch.solvers.steps._selection import implicit_step

SIDE = 8
STEP = np.diff(np.eye(SIDE), axis=0, append=np.eye(SIDE)[-1:])
RANDOM = np.random.default_rng(0)
IMAGE = np.kron(RANDOM.random((2, 2)), np.ones((4, 4))) + 0.05 * RANDOM.normal(size=(SIDE, SIDE))
M, B = RANDOM.normal(size=(12, 7)), RANDOM.normal(size=12)


def example(name):
    return runpy.run_path(str(Path(__file__).parents[2] / "examples" / f"{name}.py"))


def lengths(*components):
    return cp.sum(cp.norm(cp.vstack([cp.vec(c, order="C") for c in components]), 2, axis=0))


def variation(x):
    return lengths(STEP @ x, x @ STEP.T)


def assert_minimises(problem, x, objective, constraints=(), accuracy=1e-5, **options):
    reference = cp.Problem(cp.Minimize(objective), list(constraints))
    best = reference.solve("CLARABEL")
    result = ppd.solve(problem, **options)
    assert result.converged.all()
    x.value = result.x.numpy().reshape(x.shape)
    assert objective.value == pytest.approx(best, rel=accuracy)
    assert all(np.max(constraint.violation()) < accuracy for constraint in constraints)


def test_tv_l1():
    x, problem = (
        cp.Variable((SIDE, SIDE)),
        example("tv_l1")["tv_l1"](torch.tensor(IMAGE)[None, None]),
    )
    assert_minimises(problem, x, cp.sum(cp.abs(x - IMAGE)) + 0.8 * variation(x))


def test_total_generalised_variation():
    x = cp.Variable((3 * SIDE, SIDE))
    u, down, across = x[:SIDE], x[SIDE:-SIDE], x[-SIDE:]
    mixed = (down @ STEP.T + STEP @ across) / 2
    first = lengths(STEP @ u - down, u @ STEP.T - across)
    second = lengths(STEP @ down, mixed, mixed, across @ STEP.T)
    problem = example("tgv")["tgv"](torch.tensor(IMAGE)[None])
    assert_minimises(problem, x, cp.sum_squares(u - IMAGE) / 2 + 0.05 * first + 0.1 * second)


def test_tomography_with_a_sparse_matrix():
    script, x = example("sparse_ct"), cp.Variable((SIDE, SIDE))
    matrix = script["projection_matrix"](SIDE, views=4)
    dense = matrix.to_dense().numpy()
    np.testing.assert_allclose(dense.sum(0), 4)
    sinogram = dense @ (IMAGE - 0.1).ravel()
    objective = cp.sum_squares(dense @ cp.vec(x, order="C") - sinogram) / 2 + 0.05 * variation(x)
    assert_minimises(
        script["tomography"](matrix, torch.tensor(sinogram)[None]), x, objective, [x >= 0]
    )


@pytest.mark.parametrize("form", ["example", "stack", "real"])
def test_undersampled_mri(form):
    dft = np.fft.fftshift(np.fft.fft(np.fft.ifftshift(np.eye(SIDE), 0), axis=0, norm="ortho"), 0)
    sampled = np.array([0, 1, 0, 1, 1, 1, 0, 0])[:, None] * np.ones(SIDE)
    k_space = sampled * (dft @ (IMAGE + 1j * IMAGE.T) @ dft.T)
    x = cp.Variable((SIDE, SIDE), complex=True)
    parts = [part(d) for d in (STEP @ x, x @ STEP.T) for part in (cp.real, cp.imag)]
    misfit = cp.multiply(sampled, dft @ x @ dft.T) - k_space
    objective = cp.sum_squares(misfit) / 2 + 0.01 * lengths(*parts)
    problem = example("mri")["mri"](torch.tensor(k_space)[None], torch.tensor(sampled))
    if form == "stack":
        stack = Stack([problem.F.operator, Gradient()], (SIDE, SIDE))
        problem = ppd.SaddleProblem(stack, g=[LeastSquares(None, k_space).conjugate(), problem.g])
    if form == "real":
        problem = problem.with_terms(f=Box())
    assert_minimises(problem, x, objective, [cp.imag(x) == 0] if form == "real" else [])


@pytest.mark.parametrize("method", [None, "chambolle-pock", ppd.PPD(restart=3)])
def test_complex_basis_pursuit(method):
    A, x = M.T + 1j * M.T[::-1, ::-1] ** 2, cp.Variable(12, complex=True)
    b = A[:, 2] * (1 + 2j) - A[:, 5]
    problem = ppd.SaddleProblem(Matrix(A), L1(), G=Linear(b))
    assert_minimises(problem, x, cp.norm1(x), [A @ x == b], method=method, tol=1e-7)


def test_each_item_of_a_complex_batch_may_have_its_own_mask():
    sampled, k_space = torch.rand(2, 8, 8) < 0.6, torch.randn(2, 8, 8, dtype=torch.complex128)
    stack = Stack([Mask(sampled) @ Fourier(), Identity()], (8, 8))
    g = [Linear(sampled * k_space), SquaredNorm().conjugate()]
    result = ppd.solve(ppd.SaddleProblem(stack, g=g))
    assert_close(Fourier()(result.x), sampled * k_space, atol=1e-4, rtol=0)


def test_a_complex_solve_takes_and_gives_complex_iterates():
    b, seen = torch.randn(2, 4, 4, dtype=torch.complex64), []
    problem = ppd.SaddleProblem(
        WaveletTransform("haar", 1) @ Fourier(), F=LeastSquares(None, b), g=L1(0.5).conjugate()
    )
    result = ppd.solve(problem, callback=lambda k, x, y: seen.append(y), record="objective")
    coefficients = problem.A(b)
    shrunk = coefficients * (1 - 0.5 / coefficients.abs()).clamp(min=0)
    assert_close(
        (problem.A(result.x), result.y), (shrunk, coefficients - shrunk), atol=1e-3, rtol=0
    )
    assert_close(seen[-1], result.y)
    assert_close(ppd.solve(problem, "ppd", result.x, result.y, 1).x, result.x, atol=1e-3, rtol=0)


@pytest.mark.parametrize("method", [None, "condat-vu", "admm"])
def test_non_negative_least_squares_needs_no_operator(method):
    result = ppd.solve(ppd.SaddleProblem(None, NonNegative(), LeastSquares(Matrix(M), B)), method)
    assert result.converged.all()
    np.testing.assert_allclose(result.x[0], scipy.optimize.nnls(M, B)[0], atol=1e-5)


FIT = LeastSquares(Matrix(M), B)
STATEMENTS = {
    "least squares": (
        lambda: ppd.SaddleProblem(None, F=FIT),
        lambda x: (cp.sum_squares(M @ x - B) / 2, []),
    ),
    "one sum": (
        lambda: ppd.SaddleProblem(None, L1(0.5) + FIT + Box(-0.2, 1)),
        lambda x: (cp.sum_squares(M @ x - B) / 2 + 0.5 * cp.norm1(x), [x >= -0.2, x <= 1]),
    ),
    "huber": (
        lambda: ppd.SaddleProblem(Matrix(M), g=Huber(0.3).shifted(B).conjugate()),
        lambda x: (cp.sum(cp.huber(M @ x - B, 0.3)) / 2, []),
    ),
    "ball around the data": (
        lambda: ppd.SaddleProblem(
            Matrix(M), L1(), g=NormBall(0.95 * np.linalg.norm(B)).shifted(B).conjugate()
        ),
        lambda x: (cp.norm1(x), [cp.norm(M @ x - B) <= 0.95 * np.linalg.norm(B)]),
    ),
    "quadratic in an l1 ball": (
        lambda: ppd.SaddleProblem(None, NormBall(0.3, 1), Quadratic(M.T @ M, M[0])),
        lambda x: (cp.sum_squares(M @ x) / 2 + M[0] @ x, [cp.norm1(x) <= 0.3]),
    ),
    "badly scaled lasso": (
        lambda: ppd.SaddleProblem(
            None, L1(0.1), LeastSquares(Matrix(M * np.logspace(-3, 3, 7)), B)
        ),
        lambda x: (cp.sum_squares((M * np.logspace(-3, 3, 7)) @ x - B) / 2 + 0.1 * cp.norm1(x), []),
    ),
}


@pytest.mark.parametrize("name", STATEMENTS)
def test_a_statement_matches_cvxpy(name):
    (problem, statement), x = STATEMENTS[name], cp.Variable(7)
    assert_minimises(problem(), x, *statement(x))


def test_demosaicing_converges_in_few_updates():
    mosaic = torch.zeros(1, 3, 24, 24).double()
    for channel, row, column in [(0, 0, 0), (1, 0, 1), (1, 1, 0), (2, 1, 1)]:
        mosaic[:, channel, row::2, column::2] = 1
    scene = (
        torch.tensor(np.kron(IMAGE, np.ones((3, 3)))) * torch.tensor([1, 0.8, 0.5])[:, None, None]
    )
    fit = LeastSquares(Mask(mosaic), mosaic * scene)
    problem = ppd.SaddleProblem(Gradient(), F=fit, g=GroupL1(0.01, dim=(1, 2)).conjugate())
    assert ppd.solve(problem, max_iter=2000).converged.all()


def test_a_matrix_or_a_box_shows_the_shape_of_x():
    by_matrix = ppd.SaddleProblem(Matrix(M), SquaredNorm(), g=Box(-1, 1).conjugate())
    assert ppd.solve(by_matrix).x.shape == (1, 7)
    lower = torch.rand(3, 5)
    assert_close(ppd.solve(ppd.SaddleProblem(None, Box(lower), SquaredNorm())).x, lower)
    by_rows = ppd.SaddleProblem(Identity(), SquaredNorm(), g=Box(lower).conjugate())
    assert_close(ppd.solve(by_rows).x, lower, atol=1e-3, rtol=0)
    for_each_item = ppd.SaddleProblem(Matrix(torch.eye(5)), SquaredNorm(), g=Box(lower).conjugate())
    assert_close(ppd.solve(for_each_item).x, lower, atol=1e-3, rtol=0)


def test_a_likely_mistake_is_warned_of_or_refused():
    volume, signals = torch.rand(1, 4, 4, 4), torch.rand(2, 16)

    def denoise(A, b, g):
        return ppd.solve(ppd.SaddleProblem(A, F=LeastSquares(None, b), g=g), max_iter=1)

    with pytest.warns(UserWarning, match="pass dim=-4"):
        denoise(Gradient(ndim=3), volume, GroupL1().conjugate())
    with pytest.warns(UserWarning, match="so x = 0"):
        denoise(Identity(), signals, None)
    with pytest.raises(ValueError, match="batch of vectors"):
        denoise(Gradient(), signals, GroupL1().conjugate())
    with pytest.raises(ValueError, match="they need an A"):
        denoise(None, signals, L1())
    assert denoise(Gradient() @ Reshape((16,), (4, 4)), signals, GroupL1().conjugate()).x.shape == (
        2,
        16,
    )


def test_declared_structure_of_a_users_classes_chooses_the_step():
    class Reverse(LinearOperator):
        orthonormal_rows = orthonormal_columns = True

        def forward(self, x):
            return x.flip(-1)

        adjoint = forward

    class Ridge(Function):
        is_quadratic = True

        def gradient(self, x):
            return 2 * x - 1

    class Unit(Function):
        def prox(self, v, step):
            return v.clamp(0, 1)

        def indicator_bounds(self, like):
            return torch.zeros_like(like), torch.ones_like(like)

    x, problem = (
        torch.zeros(1, 7).double(),
        ppd.SaddleProblem(Reverse(), F=Ridge(), g=L1(0.2).conjugate()),
    )
    assert type(implicit_step(SolveContext(problem, x, None, None, InnerLimits()))) is ClosedForm
    assert_close(ppd.solve(problem, x0=x, tol=1e-9).x, x + 0.4)
    z, program = (
        cp.Variable(7),
        ppd.SaddleProblem(Matrix(M), Unit(), Ridge(), Box(upper=abs(B)).conjugate()),
    )
    limits = [M @ z <= abs(B), z >= 0, z <= 1]
    assert_minimises(program, z, cp.sum_squares(z) - cp.sum(z), limits, max_iter=15)


def test_a_subclass_may_use_the_earlier_private_names():
    class Doubling(Function):
        _is_quadratic = True

        def _lipschitz(self, like):
            return 2 * SquaredNorm()._lipschitz(like)

    assert Doubling().is_smooth
    assert Doubling().lipschitz_constants(torch.ones(1, 3)).tolist() == [2]


def test_a_prox_that_ignores_its_step_is_run_at_constant_steps():
    class Halving(Function):
        fixed_step = True

        def prox(self, v, step):
            return v / 2  # At the step 1, the prox of ‖x‖² / 2.

    b = torch.rand(1, 5).double()
    problem = ppd.SaddleProblem(Identity(), F=LeastSquares(None, b), g=Halving().conjugate())
    assert_close(ppd.solve(problem, max_iter=200, tol=0).x, b / 2)


@pytest.mark.parametrize("planes", [1, 4])
def test_alpha_bounds_a_mix_of_two_and_three_dimensional_blocks(planes):
    shape = 4, 5, 6
    stack = Stack([Blur(torch.rand(planes, 3, 3).double()), Gradient("circular", 3)], shape)
    basis = torch.eye(120).double().reshape(-1, *shape)
    alpha = FourierAlpha(ppd.SaddleProblem(stack), 1.0, basis)
    values = torch.linalg.eigvals(alpha.solve(stack.gram(basis)).flatten(1)).real
    assert values.max() < 1 + 1e-9
    assert (values.min() > 1 - 1e-9) == (planes == 1)
