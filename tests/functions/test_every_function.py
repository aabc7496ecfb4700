import copy
import math
import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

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
    Poisson,
    Quadratic,
    SquaredNorm,
    _least_squares,
)
from ppd_torch.operators import Blur, GaussianBlur, Matrix

RANDOM = np.random.default_rng(0)
M, C = RANDOM.normal(size=(4, 6)), RANDOM.normal(size=4)
B, W = RANDOM.normal(size=6), RANDOM.uniform(0.5, 2, size=6)
COUNTS = np.array([0, 1, 4, 0, 9, 2.5])


def groups(x):
    return cp.norm(cp.reshape(x, (2, 3), order="C"), 2, axis=0)


# Each function of a (2, 3) or (6,) item, beside its statement in CVXPY.
CASES = {
    "l1": (L1(0.7), lambda x: (0.7 * cp.norm1(x), [])),
    "weighted l1": (L1(W[None]), lambda x: (W @ cp.abs(x), [])),
    "group": (GroupL1(0.9, dim=1), lambda x: (0.9 * cp.sum(groups(x)), [])),
    "squared": (SquaredNorm(3.0), lambda x: (1.5 * cp.sum_squares(x), [])),
    "linear": (Linear(B), lambda x: (B @ x, [])),
    "distance": (LeastSquares(None, B, W[None]), lambda x: (W @ cp.square(x - B) / 2, [])),
    "least squares": (LeastSquares(Matrix(M), C, 2.0), lambda x: (cp.sum_squares(M @ x - C), [])),
    "box": (Box(-0.3, W), lambda x: (0, [x >= -0.3, x <= W])),
    "non-negative": (NonNegative(), lambda x: (0, [x >= 0])),
    "huber": (Huber(0.4, 3.0), lambda x: (1.5 * cp.sum(cp.huber(x, 0.4)), [])),
    "ball": (NormBall(0.8), lambda x: (0, [cp.norm(x) <= 0.8])),
    "l1 ball": (NormBall(1.5, 1), lambda x: (0, [cp.norm1(x) <= 1.5])),
    "cube": (NormBall(0.5, math.inf), lambda x: (0, [cp.abs(x) <= 0.5])),
    "largest entry": (NormBall(2.0, 1).conjugate(), lambda x: (2 * cp.norm(x, "inf"), [])),
    "shifted multiple": (0.7 * L1().shifted(B), lambda x: (0.7 * cp.norm1(x - B), [])),
    "shifted ball": (NormBall(0.8).shifted(B), lambda x: (0, [cp.norm(x - B) <= 0.8])),
    "quadratic": (Quadratic(M.T @ M, B), lambda x: (cp.sum_squares(M @ x) / 2 + B @ x, [])),
    "sum with a formula": (
        sum([SquaredNorm(W[None]), NonNegative(), L1(0.2), Linear(B)]),
        lambda x: (W @ cp.square(x) / 2 + 0.2 * cp.norm1(x) + B @ x, [x >= 0]),
    ),
    "sum without one": (
        NormBall(0.8).shifted(W / 4) + L1(0.3),
        lambda x: (0.3 * cp.norm1(x), [cp.norm(x - W / 4) <= 0.8]),
    ),
    "smooth sum": (
        2 * LeastSquares(Matrix(M), C) + SquaredNorm().shifted(B),
        lambda x: (cp.sum_squares(M @ x - C) + cp.sum_squares(x - B) / 2, []),
    ),
    "poisson": (Poisson(COUNTS, 1.5), lambda x: (1.5 * cp.sum(cp.kl_div(COUNTS, x)), [])),
}


def item(name, values):
    return torch.as_tensor(values).reshape((1, 2, 3) if name == "group" else (1, 6))


@pytest.mark.parametrize("name", CASES)
def test_prox_and_value_match_cvxpy(name):
    function, statement = CASES[name]
    v, x = np.random.default_rng(1).normal(size=6), cp.Variable(6)
    value, constraints = statement(x)
    problem = cp.Problem(cp.Minimize(value + cp.sum_squares(x - v) / 1.2), constraints)
    problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    point = function.prox(item(name, v), 0.6)
    assert_close(point, item(name, x.value), atol=1e-4, rtol=0)
    reached = function(point) + (point - item(name, v)).square().sum() / 1.2
    assert float(reached) == pytest.approx(problem.value, abs=1e-7)


@pytest.mark.parametrize("name", CASES)
@settings(max_examples=10)
@given(seed=st.integers(0, 1000), step=st.floats(1e-2, 1e2))
def test_moreau_and_fenchel_identities(name, seed, step):
    function = CASES[name][0]
    v = item(name, 3 * np.random.default_rng(seed).normal(size=6))
    x, y = function.prox(v, step), function.conjugate().prox(v / step, 1 / step)
    assert_close(x + step * y, v)
    if name not in ("least squares", "quadratic") and "sum" not in name:
        assert_close(function(x) + function.conjugate()(y), (x * y).sum()[None])
    assert_close(function.conjugate().conjugate().prox(v, step), x)


@pytest.mark.parametrize(
    "name", ["squared", "linear", "distance", "least squares", "quadratic", "smooth sum"]
)
def test_gradient_and_lipschitz_constant_match_autograd(name):
    function, x = CASES[name][0], torch.randn(1, 6).double()
    assert_close(function.gradient(x), Function.gradient(function, x))
    hessian = torch.autograd.functional.hessian(lambda z: function(z[None])[0], x[0])
    assert_close(function.lipschitz_constants(x)[0], torch.linalg.eigvalsh(hessian)[-1])


@pytest.mark.parametrize("boundary", ["circular", "symmetric", "valid"])
@pytest.mark.parametrize("dense_limit", [0, 1000])
def test_least_squares_prox_solves_its_normal_equations(boundary, dense_limit, monkeypatch):
    monkeypatch.setattr(_least_squares, "DENSE_LIMIT", dense_limit)
    blur, v = Blur(torch.rand(3, 4).double(), boundary), torch.randn(2, 1, 7, 8).double()
    target, weight = torch.randn_like(blur(v)), torch.tensor([0.5, 2.0]).double()
    step = torch.tensor([0.3, 4.0]).double().reshape(2, 1, 1, 1)
    x = LeastSquares(blur, target, weight).prox(v, step)
    assert_close(x + step * weight.reshape(2, 1, 1, 1) * blur.adjoint(blur(x) - target), v)


def test_the_automatic_gradient_keeps_a_graph_only_for_what_is_learned():
    class Shifted(Function):
        def value(self, x):
            return (x - centre).square().sum(1) / 2

    x, centre = torch.ones(1, 3), torch.zeros(3)
    assert not Shifted().gradient(x).requires_grad
    centre.requires_grad_()
    Shifted().gradient(x).sum().backward()
    assert_close(centre.grad, -torch.ones(3))


Z = RANDOM.normal(size=6) + 1j * RANDOM.normal(size=6)
COMPLEX_CASES = {
    "l1": (L1(0.7).shifted(Z), lambda x: (0.7 * cp.norm1(x - Z), [])),
    "linear": (Linear(Z), lambda x: (cp.real(Z.conj() @ x), [])),
    "least squares": (
        LeastSquares(Matrix(M + Z), Z[:4], 2.0),
        lambda x: (cp.sum_squares((M + Z) @ x - Z[:4]), []),
    ),
    "l1 ball": (NormBall(1.5, 1), lambda x: (0, [cp.norm1(x) <= 1.5])),
    "real l1": (L1(0.3) + Box(), lambda x: (0.3 * cp.norm1(x), [cp.imag(x) == 0])),
}


@pytest.mark.parametrize("name", COMPLEX_CASES)
def test_complex_prox_and_value_match_cvxpy(name):
    (function, statement), v, x = COMPLEX_CASES[name], 1j * Z + W, cp.Variable(6, complex=True)
    value, constraints = statement(x)
    problem = cp.Problem(cp.Minimize(value + cp.sum_squares(x - v) / 1.2), constraints)
    problem.solve("CLARABEL")
    point = function.prox(item(name, v), 0.6)
    assert_close(point, item(name, x.value), atol=3e-4, rtol=0)
    reached = function(point) + (point - item(name, v)).abs().square().sum() / 1.2
    assert float(reached) == pytest.approx(problem.value, abs=1e-6)


def test_points_outside_a_domain_have_infinite_value():
    x = torch.tensor([[0.5, 1.0], [-0.5, 1.0]])
    for function in (NonNegative(), Box(0, 1), Poisson([0.0, 1.0])):
        assert function(x).isfinite().tolist() == [True, False]
    assert L1(torch.tensor([2.0, 0.7])).conjugate()(x).tolist() == [0, math.inf]


def test_poisson_prox_keeps_its_precision_far_below_zero():
    x = Poisson([3.0]).prox(torch.tensor([[-1e6]]), 1.0)
    assert float(x) == pytest.approx(3 / (1e6 + 1), rel=1e-5)


@pytest.mark.parametrize("name", ["l1", "group", "poisson"])
def test_gradients_at_zero_are_finite(name):
    v = item(name, np.zeros(6)).requires_grad_()
    function = CASES[name][0]
    (function.prox(v, 1.0).sum() + function.conjugate().prox(v, 1.0).sum()).backward()
    assert v.grad.isfinite().all()


def test_a_function_copies_and_follows_its_learned_weight():
    x = torch.rand(1, 1, 6, 6)
    function = LeastSquares(GaussianBlur(3, 1.0), x, torch.nn.Parameter(torch.tensor(1.0)))
    before, copies = function(x), [copy.deepcopy(function), pickle.loads(pickle.dumps(function))]
    function.weight.data *= 3
    assert_close(function(x), 3 * before)
    for other in copies:
        assert_close(other(x), before)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: L1(-1.0), "must not be negative"),
        (lambda: L1(math.nan), "NaN"),
        (lambda: Poisson([-1.0]), "counts must not be negative"),
        (lambda: (Box(0, 1) + Box(2, 3)).prox(torch.ones(1, 2), 1.0), "box is empty"),
        (lambda: Quadratic([[2.0, 1.0], [0.0, 2.0]]), "one triangle"),
        (lambda: Quadratic([[1.0, 2.0], [2.0, 1.0]]), "eigenvalue -1"),
        (lambda: -1 * L1(), "above zero"),
        (lambda: Huber(0.0), "above zero"),
        (lambda: NormBall(1.0, 3), "order must be"),
        (lambda: Box(1, 0), "box is empty"),
        (lambda: LeastSquares(None, [math.inf]), "target holds NaN or infinite"),
        (lambda: LeastSquares(torch.eye(2), [1.0, 2.0]), "wrap a matrix in Matrix"),
        (lambda: L1(torch.ones(5))(torch.ones(2, 5)), r"weight\[None\]"),
        (lambda: Linear(torch.ones(4))(torch.ones(2, 5)), "must fit"),
        (lambda: GroupL1(dim=0)(torch.ones(2, 5)), "after the first"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
