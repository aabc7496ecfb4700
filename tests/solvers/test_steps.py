"""Each way of solving a step, substituted into the two inclusions that define it."""

import pytest
import torch
from torch.testing import assert_close

import ppd_torch as ppd
from ppd_torch.functions import L1, Box, GroupL1, LeastSquares, Linear, SquaredNorm
from ppd_torch.operators import Blur, Gradient, Matrix, Stack, UndecimatedWavelet
from ppd_torch.solvers.steps._exact import Explicit, Splitting
from ppd_torch.solvers.steps._inexact import InnerLimits
from ppd_torch.solvers.steps._selection import SolveContext, implicit_step
from ppd_torch.solvers.steps._step import Coefficients, FourierAlpha, State

SHAPE = 2, 1, 4, 5
COUPLINGS = {"main": (3.5, 3.5), "a": (3.5, 2.5), "b": (2.5, 3.5), "luo": (1.0, 2.5)}


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def structure(name):
    """A problem with both smooth terms, and a random point."""
    blur, frame = Blur(randn(2, 3) / 2), UndecimatedWavelet("haar", 1)
    A, f, g = {
        "rows": (frame.H, None, L1(0.3).conjugate()),
        "columns": (frame, L1(0.3), None),
        "fourier": (Gradient("circular"), LeastSquares(blur, randn(*SHAPE)), None),
        "mirrored fourier": (blur, None, SquaredNorm(0.5)),
        "quadratic": (Gradient(), LeastSquares(blur, randn(*SHAPE), randn(*SHAPE).abs()), None),
        "mirrored quadratic": (Gradient(), None, SquaredNorm(0.5)),
        "l1": (Gradient(), L1(0.5), None),
        "groups": (Gradient(), GroupL1(0.5, dim=-1), SquaredNorm(0.2)),
        "mirrored groups": (Gradient(), None, GroupL1(0.5).conjugate()),
        "general": (Gradient(), Box(-0.5, 0.5), GroupL1(0.5).conjugate()),
    }[name]
    x = randn(2, 1, 4, 4, 5) if name == "rows" else randn(*SHAPE)
    y = torch.randn_like(A(x))
    F, G = LeastSquares(None, torch.randn_like(x)), LeastSquares(None, torch.randn_like(y), 0.5)
    return ppd.SaddleProblem(A, f, F, g, G), x, y


def inclusion_errors(problem, x, y, new, c):
    """-v ∈ ∂h(u) exactly when u = prox_h(u - v), and the gap is at most the error in v."""
    A, dx, dy = problem.A, new.x - x, new.y - y

    def times(value, v):
        return torch.as_tensor(value, dtype=v.dtype).reshape(-1, *[1] * (v.ndim - 1)) * v

    first = times(c.alpha, dx) + A.adjoint(c.p * dy + y) + problem.F.gradient(x)
    second = times(c.delta, dy) - A(c.q * dx + x) + problem.G.gradient(y)
    gaps = new.x - problem.f.prox(new.x - first, 1.0), new.y - problem.g.prox(new.y - second, 1.0)
    return torch.stack([gap.flatten(1).norm(dim=1) for gap in gaps])


WAYS = [
    ("rows", "closed-form", "ClosedForm"),
    ("columns", "closed-form", "ClosedForm"),
    ("fourier", "fft", "LinearSystem"),
    ("mirrored fourier", "fft", "LinearSystem"),
    ("quadratic", "direct", "LinearSystem"),
    ("mirrored quadratic", "direct", "LinearSystem"),
    ("quadratic", "cg", None),
    ("mirrored quadratic", "cg", None),
    ("l1", "newton", "Newton"),
    ("groups", "newton", "Newton"),
    ("mirrored groups", "newton", "Newton"),
    ("l1", "newton-cg", None),
    ("mirrored groups", "newton-cg", None),
    ("general", "inner-loop", "InnerLoop"),
    ("rows", "inner-loop", None),
]


@pytest.mark.parametrize("method", COUPLINGS)
@pytest.mark.parametrize(("name", "way", "chosen"), WAYS)
def test_a_step_solves_both_inclusions(name, way, chosen, method):
    problem, x, y = structure(name)
    c = Coefficients(torch.tensor([1.5, 0.8]).double(), 0.7, *COUPLINGS[method])
    step = implicit_step(SolveContext(problem, x, y, None if chosen else way, InnerLimits()))
    assert chosen in (None, type(getattr(step, "mirrored", step)).__name__)
    new = step.advance(State(x, y), c)
    assert inclusion_errors(problem, x, y, new, c).max() < 1e-9
    assert new.effort is None or not new.effort.exhausted.any()


@pytest.mark.parametrize(
    ("name", "way"),
    [
        ("quadratic", "cg"),
        ("mirrored quadratic", "cg"),
        ("groups", "newton"),
        ("mirrored groups", "newton-cg"),
        ("general", "inner-loop"),
    ],
)
def test_an_inexact_step_reports_its_true_error_and_stops_at_its_tolerance(name, way):
    problem, x, y = structure(name)
    step = implicit_step(SolveContext(problem, x, y, way, InnerLimits()))
    c = Coefficients(1.5, 0.7, 3.0, 3.0, tolerance=0.3)
    rough, exact = (
        step.advance(State(x, y), c),
        step.advance(State(x, y), c._replace(tolerance=None)),
    )
    reported = torch.stack(rough.effort[:2])
    assert 1e-6 < reported.max() <= 0.3
    assert (inclusion_errors(problem, x, y, rough, c) <= reported + 1e-12).all()
    assert (rough.effort.iterations < exact.effort.iterations).all()


@pytest.mark.parametrize("q", [1.0, 2.0])
def test_the_explicit_step_solves_both_inclusions_and_relaxes(q):
    problem, x, y = structure("general")
    c = Coefficients(1.5, 0.7, 0.0, q, relaxation=1.3)
    new = Explicit(problem).advance(State(x, y), c)
    assert inclusion_errors(problem, x, y, new, c).max() < 1e-12
    assert_close(new.origin, (x + 1.3 * (new.x - x), y + 1.3 * (new.y - y)))


def test_one_delta_for_each_block_is_a_scaling_of_the_blocks():
    A, B, c = randn(3, 5), randn(4, 5), randn(1, 5)

    def run(scale, delta):
        stack = Stack([Matrix(A), Matrix(scale * B)], (5,))
        g = [L1(0.3).conjugate(), L1(0.2 / scale).conjugate()]
        problem = ppd.SaddleProblem(stack, L1(0.1), LeastSquares(None, c), g)
        methods = ppd.CondatVu(delta=delta, alpha=50.0), ppd.PPD(schedule=lambda k: (1, 2, delta))
        return [ppd.solve(problem, method, max_iter=4, tol=0).x for method in methods]

    assert_close(run(1.0, (2.0, 0.5)), run(2.0, 2.0))


def test_an_operator_for_alpha_gives_the_iterates_of_textbook_admm():
    x, b = randn(1, 1, 4, 5), randn(1, 1, 4, 5)
    stack = Stack([Blur(randn(2, 3)), Gradient("circular")], x.shape[1:])
    g = [LeastSquares(None, b).conjugate(), L1(0.2).conjugate()]
    problem, delta = ppd.SaddleProblem(stack, g=g), (2.0, 5.0)
    K = torch.autograd.functional.jacobian(stack, x).reshape(60, 20)
    penalty = torch.tensor([0.5] * 20 + [0.2] * 40).double()
    point, z, u = x, K @ x.flatten(), torch.zeros(60).double()
    step, c = Splitting(problem), Coefficients(FourierAlpha(problem, delta, x), delta, 0.0, 2.0)
    state = step.start(x, None)
    for _ in range(5):
        point = torch.linalg.solve(K.T @ (penalty[:, None] * K), K.T @ (penalty * (z - u)))
        state = step.advance(state, c)
        assert_close(state.x.flatten(), point)
        # The two orders of ADMM differ by half an update.
        u = u + K @ point - z
        v = K @ point + u
        z = torch.cat(
            [(b.flatten() + 0.5 * v[:20]) / 1.5, torch.nn.functional.softshrink(v[20:], 1)]
        )
        assert_close(state.y[0], penalty * (v - z))


def test_a_step_that_does_not_apply_is_refused_by_name():
    problem = ppd.SaddleProblem(Matrix(randn(2, 3)), f=L1(), G=Linear(randn(2)))
    with pytest.raises(ValueError, match="step='cg' needs g = 0 and a quadratic f"):
        ppd.solve(problem, ppd.PPD(), step="cg")
    with pytest.raises(ValueError, match="CondatVu has p = 0"):
        ppd.solve(problem, ppd.CondatVu(), step="newton")
