"""Problems for the fused steps, and their comparison with the plain ones."""

import os
from unittest import mock

import torch

from ppd_torch.functions import L1, GroupL1, LeastSquares
from ppd_torch.functions._observed import Observed
from ppd_torch.operators import Blur, Gradient, Stack, WaveletTransform
from ppd_torch.operators._details import HaarDetails
from ppd_torch.solvers import SaddleProblem, solve
from ppd_torch.solvers.fused._selection import fused_step
from ppd_torch.solvers.steps import _selection


def rand(*shape):
    return torch.rand(shape, dtype=torch.float64)


def separable(h, w, *leading):
    kernel = rand(*leading, h, 1) * rand(*leading, 1, w)
    return kernel / kernel.sum((-2, -1), keepdim=True)


def dense(h, w, *leading):
    kernel = rand(*leading, h, w)
    return kernel / kernel.sum((-2, -1), keepdim=True)


def wavelet_problem(x, kernel, wavelet="haar", levels=3, boundary="circular", weight=0.05):
    blur = None if kernel is None else Blur(kernel, boundary)
    observed = torch.rand_like(x if blur is None else blur(x))
    A, F = WaveletTransform(wavelet, levels), LeastSquares(blur, observed)
    return SaddleProblem(A, F=F, g=L1(weight).conjugate()).to(x.device)


def split_problem(x, kernel, prior="frame", margin=2, mask=False, clipped=False):
    items, channels = x.shape[:2]
    size = [max(side - margin, 1) for side in x.shape[2:]]
    data = Observed(
        rand(items, channels, *size).to(x.dtype),
        rand(items, 1, *size) > 0.3 if mask else None,
        rand(items, channels, *size) > 0.9 if clipped else None,
        torch.linalg.qr(rand(channels, channels))[0].to(x.dtype) if channels > 1 else None,
    )
    if prior == "frame":
        operator, norm = HaarDetails(2), GroupL1(rand(items, 1, 2, 1, 1, 1) / 4, (1, 3))
    else:
        operator, norm = Gradient("circular"), GroupL1(rand(items) / 2, (1, 2))
    stack = Stack([Blur(kernel), operator], x.shape[1:])
    return SaddleProblem(stack, g=[data.conjugate(), norm.conjugate()]).to(x.device)


def solve_and_spy(*arguments, **options):
    """The result of `solve`, and the fused step that it used, if any."""
    steps = [None]

    def spy(*setting):
        steps.append(fused_step(*setting))
        return steps[-1]

    with mock.patch.object(_selection, "fused_step", spy):
        return solve(*arguments, **options), steps[-1]


def assert_same_as_plain(problem, method, x, y=None, updates=4, tol=0, is_fused=True):
    """x, y and the residual after every update agree, and the start is left alone."""
    options = {"max_iter": updates, "tol": tol, "record": "residual"}
    start = x.clone(), None if y is None else y.clone()
    with mock.patch.dict(os.environ, PPD_TORCH_FUSED="0"):
        expected, step = solve_and_spy(problem, method, x, y, **options)
    assert step is None
    with mock.patch.dict(os.environ, PPD_TORCH_FUSED="1"):
        if is_fused:
            with mock.patch("ppd_torch.solvers.steps._exact.State", side_effect=AssertionError):
                found, step = solve_and_spy(problem, method, x, y, **options)
            assert step is not None
        else:
            found = solve(problem, method, x, y, **options)
    tolerance = 1e-10 if x.dtype == torch.float64 else 2e-4
    for name in ("x", "y", "history", "iterations", "status"):
        pair = getattr(found, name), getattr(expected, name)
        torch.testing.assert_close(
            *pair, rtol=tolerance, atol=tolerance, equal_nan=name == "history"
        )
    torch.testing.assert_close((x, y), start, rtol=0, atol=0)
    return found
