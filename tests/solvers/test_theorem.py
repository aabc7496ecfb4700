"""The schedules, the assumption and the bound on the energy."""

from itertools import islice

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import make
from torch.testing import assert_close

import ppd_torch as ppd
from ppd_torch.solvers.methods._schedules import parameters


def first(schedule, L_F=0.0, L_G=0.0, lead=1):
    return torch.tensor(list(islice(parameters(schedule, L_F, L_G, lead), 2))).tolist()


def test_the_schedules_follow_their_rules():
    assert_close(first(ppd.LinearBeta(), 2.0, 3.0), [[6 / 5, 2.0, 3.0], [8 / 7, 3.0, 3.0]])
    assert_close(first(ppd.LinearBeta(), 2.0, lead=0), [[4 / 3, 2.0, 1.0], [6 / 5, 3.0, 1.0]])
    assert_close(first(ppd.LinearBeta()), [[1.0, 2.0, 1.0], [1.0, 3.0, 1.0]])
    assert_close(first(ppd.ConstantBeta(3.0, 4.0, 8.0)), [[4.0, 3.0, 8.0], [3.0, 3.0, 6.0]])
    assert_close(first(ppd.GrowingSteps(1.0, 2.0)), [[2.0, 1.0, 2.0], [3.0, 3.0, 3.0]])
    (alpha, beta, _), (next_alpha, next_beta, _) = first(ppd.TightBeta(), 5.0)
    assert alpha == pytest.approx(5 * 2.1 / 3.2)
    assert next_beta / next_alpha == pytest.approx((1 + beta) / alpha)


def test_the_check_names_the_inequality_that_fails():
    for schedule in (ppd.LinearBeta(), ppd.GrowingSteps()):
        assert ppd.check_assumption(schedule, L_F=2.0, L_G=3.0) == []
    assert ppd.check_assumption(ppd.ConstantBeta(), iterations=15) == []
    [tight] = ppd.check_assumption(ppd.TightBeta(), L_F=2.0)
    assert tight.startswith("beta[k+1] / delta[k+1] >= (1 + beta[k]) / delta[k] fails at k = 0")
    [inexact] = ppd.check_assumption(ppd.LinearBeta(), L_F=2.0, theta=0.1)
    assert inexact.startswith("(1 - theta) alpha[k] >= (beta[k] + 1) L_F")
    stopping = ppd.check_assumption(lambda k: (1.0, min(k + 1, 5), 1.0))
    assert ["at k = 4" in failure for failure in stopping] == [True, True]


def energy_and_bound(problem, schedule, **options):
    solution = ppd.solve(problem, tol=1e-11)
    start = 3 * torch.randn_like(solution.x), torch.zeros_like(solution.y)
    record = "energy", "bound", "gap", "phi", "gamma", "inner_error"
    history = ppd.solve(
        problem,
        ppd.PPD(schedule=schedule),
        *start,
        12,
        0,
        record=record,
        solution=solution,
        **options,
    ).history
    assert (history["gap"] >= -1e-9).all()
    assert (history["energy"] <= history["bound"] * (1 + 1e-9)).all()
    assert history["bound"].isfinite().all()
    assert_close(history["phi"] + history["gamma"], history["gap"])
    return history


@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
@pytest.mark.parametrize(
    ("name", "options", "schedule"),
    [
        ("constrained_least_squares", {}, ppd.LinearBeta()),
        ("constrained_least_squares", {}, ppd.GrowingSteps()),
        ("constrained_least_squares", {"term": "f"}, ppd.ConstantBeta()),
        ("sparse_recovery", {}, ppd.LinearBeta(alpha=0.2)),
    ],
)
def test_the_bound_holds_with_exact_steps(name, options, schedule, seed):
    history = energy_and_bound(make(name, seed, **options).problem, schedule)
    assert history["bound"][-1] < history["bound"][0] / 5


@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
@pytest.mark.parametrize(
    ("name", "options", "step"),
    [
        ("constrained_least_squares", {"term": "f"}, "cg"),
        ("sparse_recovery", {}, "newton"),
        ("huber", {}, "inner-loop"),
    ],
)
def test_the_bound_holds_with_large_errors(name, options, step, seed):
    problem = make(name, seed, **options).problem
    history = energy_and_bound(problem, ppd.LinearBeta(1.0, 2.0, 2.0), step=step, inner_tol=20.0)
    allowed = 20 / torch.arange(1, 13) ** 2.1
    assert (history["inner_error"][1:, 0] <= allowed).all()
    assert history["inner_error"].max() > 0.05


def test_the_bound_is_the_formula():
    problem, schedule = make("constrained_least_squares", term="f").problem, ppd.LinearBeta(1.0)
    history = energy_and_bound(problem, schedule, step="cg", inner_tol=5.0)
    beta = torch.arange(1.0, 14).double()
    B = (1 + 1 / beta[:-1]).cumprod(0).sqrt()
    R = beta[1:].sqrt() / beta[:-1] * history["inner_error"][1:, 0]
    root = (history["energy"][0].sqrt() + (1 + 1.5**0.5) * (beta[:-1] * B * R).cumsum(0)) / B
    assert_close(history["bound"][1:, 0], root**2)


def test_infeasibility_falls_as_one_over_k_until_the_run_restarts():
    problem = make("constrained_least_squares", term="f").problem
    published, restarted = (
        ppd.solve(problem, ppd.PPD(restart=period), max_iter=100, tol=0, record="feasibility")
        for period in (None, 5)
    )
    # β(Ax - b) - δy never changes.
    b = problem.G.slope
    assert_close(102 * (problem.A(published.x) - b) - published.y, -2 * b[None])
    assert published.history["feasibility"][-1] > 100 * restarted.history["feasibility"][-1]


def test_a_restart_is_a_fresh_run():
    problem = make("sparse_recovery").problem
    half = ppd.solve(problem, ppd.PPD(), max_iter=4, tol=0)
    again = ppd.solve(problem, ppd.PPD(), half.x, half.y, max_iter=4, tol=0)
    assert_close(ppd.solve(problem, ppd.PPD(restart=4), max_iter=8, tol=0).x, again.x)
