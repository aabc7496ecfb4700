"""The iteration against its objective, and the fused passes against the iteration."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from ppd_torch.operators import Blur
from ppd_torch.solvers import CountedPhotons, flat_strides, multiplicative_updates
from ppd_torch.solvers.fused._multiplicative import FusedMultiplicativeUpdates
from ppd_torch.solvers.methods._multiplicative import MultiplicativeUpdates


def rand(*shape):
    return torch.rand(*shape, dtype=torch.float64)


def problem(shape, kernels=(), boundary="circular", dtype=torch.float64):
    """The data term, the start, the curvature and the weights."""
    ndim = len(shape) - 2
    kernel = rand(*kernels, *[3] * ndim)
    blur = Blur(
        (kernel / kernel.sum(tuple(range(-ndim, 0)), keepdim=True)).to(dtype), boundary, ndim
    )
    tensors = 20 * rand(*shape) ** 3, 1 + rand(*shape), (rand(*shape) > 0.2).double()
    data = CountedPhotons(blur, *(tensor.to(dtype) for tensor in tensors))
    weights = 0.02 * rand(*shape[:2], ndim, 2, int(np.prod(shape[2:])))
    return data, (1 + rand(*shape)).to(dtype), torch.ones(shape, dtype=dtype), weights.to(dtype)


def test_without_prior_background_and_momentum_it_is_richardson_lucy():
    (blur, *_), x, ones, _ = problem((1, 1, 9, 8))
    counts = 1 + rand(*x.shape)
    updates = MultiplicativeUpdates(CountedPhotons(blur, counts, 0 * ones, ones), x, ones)
    for _ in range(5):
        updates.advance(None, 0.0)
        x = x * blur.adjoint(counts / blur(x))
    torch.testing.assert_close(updates.x, x)


@pytest.mark.parametrize("shape", [(1, 1, 6, 7), (1, 1, 4, 3, 5)])
@pytest.mark.parametrize("is_heavy", [False, True])
def test_the_limit_minimises_the_objective(shape, is_heavy):
    data, start, curvature, weights = problem(shape)

    def objective(values):
        x = torch.tensor(values, requires_grad=True)
        light = data.operator(x.view(shape))
        light = torch.where(data.ceiling > 0, light, torch.minimum(light, data.excess))
        total = (light - (data.excess + data.background) * (light + data.background).log()).sum()
        for stride, (first, second) in zip(flat_strides(shape[2:]), weights[0, 0], strict=True):
            after, before = x.roll(-stride), x.roll(stride)
            total += (first * ((after - x) ** 2 + (x - before) ** 2)).sum() / 4
            total += (second * (after - 2 * x + before) ** 2).sum() / 2
        total.backward()
        return total.item(), x.grad.numpy()

    bounds, options = [(0, None)] * start.numel(), {"ftol": 1e-15, "gtol": 1e-9}
    best = optimize.minimize(objective, start.flatten(), jac=True, bounds=bounds, options=options)
    updates = multiplicative_updates(data, start, curvature, weights)
    updates.make_heavy(is_heavy)
    for k in range(400):
        updates.advance(weights, min(k / (k + 3), 0.9))
    np.testing.assert_allclose(updates.x.flatten(), best.x, atol=1e-4)


def assert_fused_equals_plain(arguments, tolerance):
    *setting, weights = arguments
    start = setting[1].clone()
    fused, plain = multiplicative_updates(*arguments), MultiplicativeUpdates(*setting)
    assert isinstance(fused, FusedMultiplicativeUpdates)
    for own, momentum in (
        (weights, 0.0),
        (weights, 0.9),
        (weights, 0.8),
        (None, 0.5),
        (weights, 0.5),
    ):
        for updates in fused, plain:
            updates.make_heavy(momentum > 0.5)
            updates.advance(own, momentum)
    torch.testing.assert_close(
        (fused.x, fused.y), (plain.x, plain.y), rtol=tolerance, atol=tolerance
    )
    assert torch.equal(setting[1], start)


@given(
    size=st.lists(st.integers(1, 12), min_size=2, max_size=3),
    kernels=st.sampled_from([(), (3,), (2, 1)]),
    boundary=st.sampled_from(["circular", "circular", "reflect"]),
)
def test_the_fused_passes_equal_the_plain_update(size, kernels, boundary):
    assert_fused_equals_plain(problem((2, 3, *size), kernels, boundary), 1e-10)


def test_a_symmetric_kernel_is_applied_by_its_real_spectrum():
    data, *others = problem((1, 2, 5, 6, 8))
    kernel = data.operator.kernel
    arguments = data._replace(operator=Blur((kernel + kernel.flip(0, 1, 2)) / 2, ndim=3)), *others
    assert not multiplicative_updates(*arguments).spectra[0].is_complex()
    assert_fused_equals_plain(arguments, 1e-10)


def test_threads_share_a_volume_in_single_precision():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        assert_fused_equals_plain(problem((1, 2, 21, 50, 54), dtype=torch.float32), 2e-4)
    finally:
        torch.set_num_threads(before)


def test_the_plain_update_runs_when_it_is_asked_for_or_a_gradient_is(monkeypatch):
    *setting, weights = problem((1, 1, 5, 6))
    learned = weights.clone().requires_grad_()
    assert type(multiplicative_updates(*setting, learned)) is MultiplicativeUpdates
    monkeypatch.setenv("PPD_TORCH_FUSED", "0")
    assert type(multiplicative_updates(*setting, weights)) is MultiplicativeUpdates
