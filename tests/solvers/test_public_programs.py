"""Quadratic programs from the collection of Maros and Mészáros, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.io

import ppd_torch as ppd
from ppd_torch.functions import Box, Quadratic
from ppd_torch.operators import Matrix


@pytest.mark.parametrize("name", ["CVXQP1_S", "DUALC1", "HS21", "QADLITTL", "QPCBLEND", "TAME"])
def test_a_public_program_is_solved_from_its_sparse_matrices(real_data, name):
    stored = scipy.io.loadmat(real_data / "programs" / f"{name}.mat")
    P, A = (stored[key].astype(float) for key in "PA")
    q, lower, upper = (stored[key].astype(float).ravel() for key in "qlu")
    # The files write 1e20 for a missing bound, and that is passed on as it is.
    problem = ppd.SaddleProblem(Matrix(A), F=Quadratic(P, q), g=Box(lower, upper).conjugate())
    result = ppd.solve(problem)
    assert result.converged.all()

    x, has_lower, has_upper = cp.Variable(len(q)), lower > -1e19, upper < 1e19
    limits = [(A @ x)[has_lower] >= lower[has_lower], (A @ x)[has_upper] <= upper[has_upper]]
    objective = cp.quad_form(x, cp.psd_wrap(P)) / 2 + q @ x
    best = cp.Problem(cp.Minimize(objective), limits).solve("CLARABEL")
    x.value = result.x[0].numpy()
    assert objective.value == pytest.approx(best, rel=1e-6, abs=1e-6)
    assert max(np.max(limit.violation(), initial=0) for limit in limits) < 1e-6
