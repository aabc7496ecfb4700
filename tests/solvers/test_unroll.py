"""Fixed sequences of updates, rounds, and the ranking of statuses."""

import pytest
import torch

from ppd_torch import ADMM, SaddleProblem, Status, solve
from ppd_torch.functions import L1, LeastSquares
from ppd_torch.operators import Gradient, Identity
from ppd_torch.solvers import ClosedForm, Coefficients, InRounds, unroll, worst_status


def shrink(b, checkpoint=False):
    step = ClosedForm(SaddleProblem(Identity(), F=LeastSquares(None, b), g=L1(0.5).conjugate()))
    stages = [(step, Coefficients(1.0, 0.0, 1.0, 1.0))] * 3
    return unroll(stages, torch.zeros_like(b), checkpoint=checkpoint).x


@pytest.mark.parametrize("checkpoint", [False, True])
def test_unrolled_updates_have_the_value_and_gradient_of_soft_thresholding(checkpoint):
    b = torch.tensor([[-2.0, 0.25, 1.0]], requires_grad=True)
    x = shrink(b, checkpoint)
    assert x.tolist() == [[-1.5, 0.0, 0.5]]
    assert torch.autograd.grad(x.sum(), b)[0].tolist() == [[1.0, 0.0, 1.0]]


def test_unrolled_updates_compile_to_one_graph():
    compiled = torch.compile(shrink, fullgraph=True, backend="eager")
    assert compiled(torch.tensor([[-2.0, 0.25, 1.0]])).tolist() == [[-1.5, 0.0, 0.5]]


def test_rounds_are_tested_after_the_first_and_then_after_each_half():
    b = torch.rand(1, 8, 8, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    problem = SaddleProblem(Gradient(), F=LeastSquares(None, b), g=L1(0.1).conjugate())
    assert solve(problem, InRounds(ADMM(1.0), 14), tol=0.9).iterations == 14
    later = int(solve(problem, InRounds(ADMM(1.0), 14), tol=1e-4).iterations)
    assert later > 14 and later % 7 == 0


def test_damping_mixes_the_last_two_iterates_of_each_item():
    b = torch.rand(2, 8, 8, dtype=torch.float64)
    problem = SaddleProblem(Gradient(), F=LeastSquares(None, b), g=L1(0.1).conjugate())
    damped = solve(problem, InRounds(ADMM(1.0), [4, 7], damping=0.3), tol=10).x
    for item, updates in enumerate([4, 7]):
        before, last = (solve(problem, ADMM(1.0), max_iter=updates - n, tol=0).x for n in (1, 0))
        torch.testing.assert_close(damped[item], 0.7 * last[item] + 0.3 * before[item])


def test_the_worst_status_goes_by_meaning():
    a = torch.tensor([Status.ROUNDING, Status.MAX_ITER, Status.CONVERGED])
    b = torch.tensor([Status.DIVERGED, Status.ROUNDING, Status.ROUNDING])
    expected = [Status.DIVERGED, Status.MAX_ITER, Status.ROUNDING]
    assert worst_status(a, b).tolist() == worst_status(b, a).tolist() == expected
