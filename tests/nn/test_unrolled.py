import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.func import functional_call

from ppd_torch.functions import L1, GroupL1, LeastSquares
from ppd_torch.nn import UnrolledPPD, _unrolled
from ppd_torch.nn._fast_terms import _gram_on_one_grid
from ppd_torch.nn._problem import deblurring_problem
from ppd_torch.operators import Blur, Gradient, WaveletTransform, gaussian_kernel
from ppd_torch.solvers import PPD, SaddleProblem, solve


def pictures(*shape):
    return torch.rand(shape, dtype=torch.float64)


def perturbed(net):
    with torch.no_grad():
        for parameter in net.double().parameters():
            parameter.add_(0.2 * torch.randn_like(parameter))
    return net


@given(
    variant=st.sampled_from(["main", "a", "b"]),
    boundary=st.sampled_from(["symmetric", "circular", "zeros"]),
    size=st.sampled_from([(16, 8), (13, 10), (1, 9)]),
    kernel=st.sampled_from([pictures(3, 4), pictures(2, 1, 3, 3), gaussian_kernel(1.0, 5)]),
    shared=st.booleans(),
)
def test_untrained_it_equals_the_solver(variant, boundary, size, kernel, shared):
    b = pictures(2, 3, *size)
    data = LeastSquares(Blur(kernel, boundary), b)
    problem = SaddleProblem(WaveletTransform("haar", 3), F=data, g=L1(0.03).conjugate())
    expected = solve(problem, PPD(variant), x0=b, max_iter=4, tol=0, step="closed-form").x
    net = UnrolledPPD(4, variant, 0.03, boundary=boundary, shared=shared)
    torch.testing.assert_close(net(b, kernel), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("prior", ["tv", "frame"])
def test_other_priors_approach_the_solvers_exact_step(prior):
    b, kernel = pictures(1, 2, 9, 8), gaussian_kernel(1.0, 3)
    form = deblurring_problem(b, kernel, b.new_tensor(0.05), prior, "unknown")
    expected = form.image(solve(form.problem, PPD(), form.start, max_iter=2, tol=0).x)
    net = UnrolledPPD(2, weight=0.05, prior=prior, boundary="unknown", inner_iterations=150)
    with torch.no_grad():
        torch.testing.assert_close(net(b, kernel), expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize("size", [(16, 24), (11, 14)])
def test_each_weight_acts_on_its_own_band(size):
    b, W = pictures(1, 1, *size), WaveletTransform("haar", 3)
    net, weights = perturbed(UnrolledPPD(3, shared=True)), torch.empty_like(b)
    coarse, *levels = W.bands(weights)
    with torch.no_grad():
        for band, log in zip([coarse, *sum(levels, ())], net.log_weights[0], strict=True):
            band.fill_(0.01 * log.exp())
        net.log_alpha[:] = net.log_beta[:] = net.log_delta[:] = 0
    problem = SaddleProblem(W, F=LeastSquares(None, b), g=L1(weights).conjugate())
    expected = solve(problem, PPD(), x0=b, max_iter=3, tol=0, step="closed-form").x
    torch.testing.assert_close(net(b, torch.ones(1, 1)), expected)


@pytest.mark.parametrize("prior", ["wavelet", "frame", "tv"])
@pytest.mark.parametrize("shared", [False, True])
def test_every_parameter_learns_from_the_first_step(prior, shared):
    net = UnrolledPPD(3, prior=prior, shared=shared, inner_iterations=4)
    net(torch.rand(2, 3, 32, 32), gaussian_kernel(1.0)).square().mean().backward()
    for name, parameter in net.named_parameters():
        assert len(parameter) == (1 if shared else 3)
        assert parameter.grad.ne(0).all(), name


@pytest.mark.parametrize("prior", ["wavelet", "tv"])
@pytest.mark.parametrize("kernel", [pictures(3, 2), gaussian_kernel(1.0, 3)])
def test_gradients_agree_with_finite_differences(prior, kernel):
    net = UnrolledPPD(2, prior=prior, inner_iterations=3).double()
    names = [name for name, _ in net.named_parameters()]

    def run(b, kernel, *values):
        return functional_call(net, dict(zip(names, values, strict=True)), (b, kernel))

    inputs = [x.clone().requires_grad_() for x in (pictures(1, 1, 8, 8), kernel)]
    assert torch.autograd.gradcheck(run, (*inputs, *net.parameters()), fast_mode=True)


@pytest.mark.parametrize("size", [(16, 8), (11, 14)])
@pytest.mark.parametrize("boundary", ["symmetric", "circular", "unknown"])
@pytest.mark.parametrize("kernel", [pictures(4, 5), pictures(2, 1, 3, 1) * pictures(2, 1, 1, 4)])
def test_shortcuts_give_the_plain_gradients(monkeypatch, size, boundary, kernel):
    net, b = perturbed(UnrolledPPD(3, boundary=boundary)), pictures(2, 2, *size).requires_grad_()

    def gradients():
        return torch.autograd.grad(net(b, kernel).square().sum(), [b, *net.parameters()])

    quick = gradients()
    monkeypatch.setattr(UnrolledPPD, "_prepare", lambda self, problem, *_: problem)
    monkeypatch.setattr(_unrolled.BandL1, "conjugate_prox", L1.conjugate_prox)
    torch.testing.assert_close(quick, gradients())


@given(
    size=st.tuples(st.integers(1, 20), st.integers(1, 20)),
    taps=st.tuples(st.integers(2, 9), st.integers(8, 12)),
    leading=st.sampled_from([(), (3,), (2, 1)]),
    boundary=st.sampled_from(["reflect", "symmetric", "replicate"]),
    layout=st.sampled_from([torch.contiguous_format, torch.channels_last]),
)
def test_gram_on_one_grid_is_the_blur_and_its_adjoint(size, taps, leading, boundary, layout):
    blur = Blur(pictures(*leading, *taps) - 0.3, boundary)
    x = pictures(2, 3, *size).contiguous(memory_format=layout)
    torch.testing.assert_close(_gram_on_one_grid(blur, x)(x), blur.adjoint(blur(x)))


def test_forward_mode_second_derivatives_and_vmap():
    net, kernel, b = UnrolledPPD(2), gaussian_kernel(1.0, 3), pictures(1, 1, 7, 6).requires_grad_()
    settings = {"func": lambda b: net(b, kernel) ** 2, "inputs": b, "fast_mode": True}
    assert torch.autograd.gradcheck(**settings, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(**settings)
    batch = pictures(2, 1, 8, 8)
    mapped = torch.vmap(lambda item: net(item[None], kernel)[0])(batch)
    torch.testing.assert_close(mapped, net(batch, kernel))


@pytest.mark.parametrize("prior", ["wavelet", "tv"])
@pytest.mark.parametrize("learn_kernel", [False, True])
def test_checkpointing_keeps_the_gradients_and_saves_less(prior, learn_kernel):
    b, kernel = pictures(2, 3, 32, 32), pictures(3, 3).requires_grad_(learn_kernel)

    def run(checkpoint):
        net, kept = UnrolledPPD(6, prior=prior, checkpoint=checkpoint, inner_iterations=2), []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: kept.append(x) or x, lambda x: x):
            loss = net(b, kernel).square().sum()
        wanted = [*net.parameters(), *[kernel] * learn_kernel]
        return torch.autograd.grad(loss, wanted), sum(x.numel() for x in kept)

    (plain, much), (recomputed, little) = run(False), run(True)
    torch.testing.assert_close(recomputed, plain)
    assert little < much / 2


def test_a_module_or_a_function_replaces_the_prox():
    b, kernel = pictures(1, 2, 12, 12), gaussian_kernel(1.0, 3)
    torch.testing.assert_close(
        UnrolledPPD(3, prox=L1(0.05))(b, kernel), UnrolledPPD(3, weight=0.05)(b, kernel)
    )
    torch.testing.assert_close(
        UnrolledPPD(2, prior="tv", prox=GroupL1(0.05, (1, 2)))(b, kernel),
        UnrolledPPD(2, prior="tv", weight=0.05)(b, kernel),
    )
    no_prior = UnrolledPPD(3, prox=L1(0.0))(b, kernel)
    torch.testing.assert_close(UnrolledPPD(3, prox=nn.Identity())(b, kernel), no_prior)
    assert Gradient()(no_prior).abs().sum() > Gradient()(UnrolledPPD(3)(b, kernel)).abs().sum()


@pytest.mark.parametrize(("prior", "channels"), [("wavelet", 3), (None, 3), ("tv", 6)])
def test_convolutions_train_as_the_prox(prior, channels):
    stages = [nn.Conv2d(channels, channels, 3, padding=1) for _ in range(2)]
    net = UnrolledPPD(2, prior=prior, prox=stages, inner_iterations=2, checkpoint=True)
    net(torch.rand(2, 3, 16, 16), gaussian_kernel(1.0)).square().mean().backward()
    assert all(parameter.grad.any() for parameter in net.parameters())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"iterations": 0}, "iterations"),
        ({"variant": "c"}, "main, a, b"),
        ({"weight": -1.0}, "above zero"),
        ({"prior": None}, "unknown prior"),
        ({"boundary": "valid"}, "unknown boundary"),
        ({"prox": [nn.ReLU(), nn.ReLU()]}, "one for each of 10 stages"),
        ({"prox": nn.Conv2d(1, 1, 3)}, "must keep the shape"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        UnrolledPPD(**settings)(torch.rand(1, 1, 8, 8), torch.ones(1, 1))


@pytest.mark.parametrize("kernel", [pictures(3, 2, 3), pictures(2, 1, 1, 3, 3).requires_grad_()])
def test_on_volumes_it_equals_the_solver_with_a_weight_for_each_band(kernel):
    b, W = pictures(2, 1, 8, 9, 8), WaveletTransform("haar", 3, ndim=3)
    net, weights = UnrolledPPD(3, shared=True, ndim=3).double(), torch.empty_like(b)
    coarse, *levels = W.bands(weights)
    with torch.no_grad():
        for band, log in zip([coarse, *sum(levels, ())], net.log_weights.normal_()[0], strict=True):
            band.fill_(0.01 * log.exp())
    data = LeastSquares(Blur(kernel, "symmetric", ndim=3), b)
    problem = SaddleProblem(W, F=data, g=L1(weights).conjugate())
    expected = solve(problem, PPD(), x0=b, max_iter=3, tol=0, step="closed-form").x
    torch.testing.assert_close(net(b, kernel), expected)


@pytest.mark.parametrize(
    "settings",
    [{"prior": "frame"}, {"prior": "tv"}, {"prior": "tv", "prox": nn.Conv3d(6, 6, 1)}, {}],
)
def test_every_parameter_learns_on_volumes(settings):
    net = UnrolledPPD(2, boundary="unknown", inner_iterations=3, ndim=3, **settings)
    restored = net(torch.rand(1, 2, 9, 10, 11), torch.rand(3, 3, 3) / 13)
    restored.square().mean().backward()
    assert restored.shape == (1, 2, 9, 10, 11)
    assert all(parameter.grad.any() for parameter in net.parameters())
