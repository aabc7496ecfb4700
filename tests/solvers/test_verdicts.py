"""A status is never false: checked against CVXPY, and on problems whose answer is known."""

import math

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import ppd_torch as ppd
from ppd_torch import Status
from ppd_torch.functions import (
    L1,
    Box,
    Function,
    GroupL1,
    LeastSquares,
    Linear,
    NonNegative,
    NormBall,
    Poisson,
    Quadratic,
    SquaredNorm,
)
from ppd_torch.operators import GaussianBlur, Gradient, Identity, Matrix, Stack

FINAL = {
    "feasible": Status.CONVERGED,
    "infeasible": Status.INFEASIBLE,
    "unbounded": Status.UNBOUNDED,
}
FORMS = ("box", "one-sided", "shifted", "stack", "slack", "own class")
DTYPES = torch.float64, torch.float32


def random_program(random, kind, is_curved, m=9, n=6):
    """R, q, A and b of: minimise ‖Rx‖² / 2 + <q, x> with Ax ≤ b. Whole numbers keep it exact."""

    def whole(*shape):
        return random.integers(-4, 5, shape) * (random.random(shape) < 0.7) * 1.0

    R, A = whole(2, n) * is_curved, whole(m, n)
    if kind == "unbounded":
        R[:, 0], A[:, 0] = 0, -abs(A[:, 0])
    b = A @ whole(n) + abs(whole(m))
    q = -A.T @ abs(whole(m)) + R.T @ whole(2)  # Feasible multipliers bound the objective.
    if kind == "unbounded":
        q[0] = -1
    if kind == "infeasible":
        shares = abs(whole(m - 1))
        A[-1], b[-1] = -shares @ A[:-1], -shares @ b[:-1] - 1
    return R, q, A, b


class Below(Function):
    def __init__(self, bound):
        super().__init__()
        self.bound = bound

    def prox(self, v, step):
        return torch.minimum(v, self.bound)


def stated(form, R, q, A, b, dtype):
    m, n = A.shape
    if form == "slack":  # Ax + s = b with s ≥ 0.
        R, q, A = np.c_[R, np.zeros((len(R), m))], np.r_[q, np.zeros(m)], np.c_[A, np.eye(m)]
    R, q, A, b = (torch.tensor(values, dtype=dtype) for values in (R, q, A, b))
    F = Linear(q) + LeastSquares(Matrix(R), 0 * R[:, 0]) if R.any() else Linear(q)
    if form == "slack":
        free = torch.tensor([-math.inf] * n + [0] * m)
        return ppd.SaddleProblem(Matrix(A), f=Box(free), F=F, G=Linear(b))
    if form == "stack":
        stack = Stack([Matrix(A[:4].to_sparse()), -Matrix(A[4:])], (n,))
        return ppd.SaddleProblem(
            stack, F=F, g=[Box(upper=b[:4]).conjugate(), Box(-b[4:]).conjugate()]
        )
    if form == "shifted":
        g = NonNegative().shifted(-b).conjugate()
        return ppd.SaddleProblem(Matrix(-A), F=Quadratic(R.T @ R, q), g=g)
    if form == "one-sided":
        return ppd.SaddleProblem(Matrix(A), F=F, g=NonNegative(), G=Linear(b))
    return ppd.SaddleProblem(
        Matrix(A), F=F, g=(Box(upper=b) if form == "box" else Below(b)).conjugate()
    )


def verdict_on(seed, kind, is_curved, form, dtype, spread, **options):
    """Solve a random program in random units. The status is returned if it is not false."""
    random = np.random.default_rng(seed)
    R, q, A, b = random_program(random, kind, is_curved)
    rows, columns = (2.0 ** random.integers(-spread, spread + 1, size) for size in A.shape)
    problem = stated(form, R * columns, q * columns, rows[:, None] * A * columns, rows * b, dtype)
    result = ppd.solve(problem, **options)
    status = Status(int(result.status))
    assert status == FINAL[kind] or status not in FINAL.values()
    if status == Status.CONVERGED:
        x = cp.Variable(len(q))
        reference = cp.Problem(cp.Minimize(cp.sum_squares(R @ x) / 2 + q @ x), [A @ x <= b])
        best, accuracy = reference.solve("CLARABEL"), 1e-4 if dtype == torch.float64 else 1e-2
        x.value = result.x[0, : len(q)].double().numpy() * columns
        assert (A @ x.value - b <= accuracy * (1 + abs(A) @ abs(x.value))).all()
        assert reference.objective.value == pytest.approx(best, rel=accuracy, abs=accuracy)
    return status


PROGRAMS = {
    "seed": st.integers(0, 10**6),
    "kind": st.sampled_from(list(FINAL)),
    "is_curved": st.booleans(),
    "dtype": st.sampled_from(DTYPES),
    "spread": st.sampled_from([0, 10]),
}


@pytest.mark.parametrize("form", FORMS[:-1])
@settings(max_examples=8)
@given(**PROGRAMS)
def test_the_default_method_gives_the_true_verdict(form, seed, kind, is_curved, dtype, spread):
    assert verdict_on(seed, kind, is_curved, form, dtype, spread) == FINAL[kind]


@settings(max_examples=15)
@given(**PROGRAMS, form=st.sampled_from(FORMS), method=st.sampled_from(["admm", "condat-vu"]))
def test_no_method_gives_a_false_verdict(form, method, seed, kind, is_curved, dtype, spread):
    verdict_on(seed, kind, is_curved, form, dtype, spread, method=method, max_iter=300)


@pytest.mark.parametrize("kind", FINAL)
def test_a_constraint_known_only_by_its_prox_gets_a_verdict(kind):
    assert verdict_on(1, kind, False, "own class", torch.float64, 0) == FINAL[kind]


def boxed(A, lower, upper, dtype=torch.float64, **terms):
    A, lower, upper = (torch.tensor(values, dtype=dtype) for values in (A, lower, upper))
    return ppd.SaddleProblem(Matrix(A), g=Box(lower, upper).conjugate(), **terms)


@pytest.mark.parametrize("method", [None, "admm", "condat-vu"])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("size", [1e6, 1e9])
def test_a_contradiction_is_seen_beside_a_large_bound(method, dtype, size):
    A, inf = [[1.0, 0], [1, 0], [0, 1]], math.inf
    problem = boxed(A, [-inf, 1, size], [0, inf, inf], dtype, F=SquaredNorm())
    assert ppd.solve(problem, method, max_iter=600).status == Status.INFEASIBLE


@pytest.mark.parametrize("method", [None, "admm", "condat-vu"])
def test_a_loose_bound_does_not_relax_the_others(method):
    A, c = torch.randn(15, 8).double(), 3 * torch.randn(8).double()
    b = A @ torch.rand(8).double() + 0.1
    rows, bounds = torch.cat([A, torch.eye(8)[:1]]), torch.cat([b, torch.tensor([1e9])])
    result = ppd.solve(
        ppd.SaddleProblem(Matrix(rows), None, LeastSquares(None, c), NonNegative(), Linear(bounds)),
        method,
    )
    assert result.converged.all()
    assert (A @ result.x[0] - b).max() < 1e-4


def test_a_solution_far_beyond_the_data_is_not_called_infeasible():
    A = torch.eye(10).double() - 10 * torch.eye(10).double().roll(1, 0).tril()
    problem = ppd.SaddleProblem(Matrix(A), NonNegative(), G=Linear(torch.eye(10)[0].double()))
    assert ppd.solve(problem, "condat-vu", max_iter=200).status == Status.MAX_ITER
    assert float(ppd.solve(problem).x[0, -1]) == pytest.approx(1e9, rel=1e-5)


def test_a_problem_that_is_infeasible_and_has_a_falling_ray_is_infeasible():
    problem = boxed([[1.0, -1], [1, -1]], [-math.inf, 1], [0, math.inf], F=Linear([-1.0, -1.0]))
    for method in (None, "chambolle-pock"):
        assert ppd.solve(problem, method, max_iter=300).status == Status.INFEASIBLE


def test_ill_conditioned_least_squares_is_not_called_unbounded():
    fit = LeastSquares(GaussianBlur(9, 3.0), torch.rand(1, 1, 12, 12).double())
    assert ppd.solve(ppd.SaddleProblem(None, F=fit), max_iter=300).status == Status.MAX_ITER


def test_each_item_of_a_batch_has_its_own_verdict():
    q = torch.tensor([[1.0, 1], [-1, -1], [1, 1]]).double()
    lower, upper = [[0.0, 0], [0, 0], [2, -math.inf]], [[1.0, math.inf], [1, math.inf], [3, -1]]
    problem = boxed([[1.0, -1], [1, 1]], lower, upper, f=NonNegative(), F=Linear(q))
    result = ppd.solve(problem)
    assert result.status.tolist() == [Status.CONVERGED, Status.UNBOUNDED, Status.INFEASIBLE]
    assert "CONVERGED, UNBOUNDED, INFEASIBLE" in str(result)


def test_each_item_may_have_its_own_matrix():
    A = torch.tensor([[[1.0, 1], [-1, 0]], [[1, 1], [-1, -1]], [[-1, 0], [-1, 1]]]).double()
    F = Quadratic([[0.0, 0], [0, 1]], [-1.0, 0])
    result = ppd.solve(ppd.SaddleProblem(Matrix(A), F=F, g=Box(upper=[1.0, -2]).conjugate()))
    assert result.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED]
    assert result.x[0].tolist() == pytest.approx([2, -1], abs=1e-4)


def test_a_program_whose_data_is_all_zero_converges():
    result = ppd.solve(boxed([[1.0, 2], [1, -1]], [-math.inf] * 2, [0.0, 0], F=SquaredNorm()))
    assert result.converged.all() and not result.x.any()


@pytest.mark.parametrize(("radius", "status"), [(1.0, Status.INFEASIBLE), (1.5, Status.CONVERGED)])
def test_a_ball_is_infeasible_only_if_it_misses_the_plane(radius, status):
    problem = ppd.SaddleProblem(
        Matrix([[1.0, 1.0]]), NormBall(radius), SquaredNorm(), G=Linear([2.0])
    )
    assert ppd.solve(problem).status == status


@pytest.mark.parametrize(("slope", "status"), [(1.1, Status.UNBOUNDED), (0.9, Status.CONVERGED)])
def test_a_slope_is_unbounded_only_if_it_outweighs_the_norm(slope, status):
    F = Linear(torch.full((1, 1, 4, 4), slope).double())
    problem = ppd.SaddleProblem(Gradient(), L1(), F, GroupL1().conjugate())
    assert ppd.solve(problem).status == status


def test_a_large_sparse_contradiction_is_found_without_a_dense_matrix():
    n = 8000
    A = scipy.sparse.eye(n) + scipy.sparse.eye(n, k=1)
    lower = torch.zeros(n).double().index_fill(0, torch.tensor(7), 3)
    problem = ppd.SaddleProblem(
        Matrix(A), Box(0, 1), Linear(torch.ones(n).double()), Box(lower).conjugate()
    )
    assert ppd.solve(problem, max_iter=600).status == Status.INFEASIBLE


@pytest.mark.parametrize("peak", [5, 500])
def test_poisson_deblurring_is_feasible(peak):
    blur = GaussianBlur(5, 1.0, "circular")
    counts = torch.poisson(blur(peak * torch.rand(1, 1, 16, 16).double().round()))
    g = [Poisson(counts).conjugate(), GroupL1(0.05).conjugate()]
    problem = ppd.SaddleProblem(Stack([blur, Gradient()], (1, 16, 16)), f=NonNegative(), g=g)
    assert ppd.solve(problem, tol=1e-4).converged.all()


def test_an_image_between_crossed_bounds_is_infeasible():
    floor = torch.zeros(1, 1, 8, 8).double()
    floor[..., 3, 3] = 2
    stack = Stack([Identity(), Gradient()], (1, 8, 8))
    problem = ppd.SaddleProblem(stack, Box(0, 1), g=[Box(floor).conjugate(), GroupL1().conjugate()])
    assert ppd.solve(problem).status == Status.INFEASIBLE
