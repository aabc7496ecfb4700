"""The layers with an operator or a physics in the place of the kernel."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from ppd_torch.functions import L1, GroupL1, LeastSquares
from ppd_torch.nn import ImplicitDeblur, UnrolledPPD
from ppd_torch.nn.interop import PhysicsOperator
from ppd_torch.operators import (
    Blur,
    Fourier,
    Gradient,
    LinearOperator,
    Mask,
    Matrix,
    Reshape,
    Subsample,
    WaveletTransform,
    gaussian_kernel,
)
from ppd_torch.solvers import PPD, SaddleProblem, solve

REAL, COMPLEX = torch.float64, torch.complex128


class Coils(LinearOperator):
    """Undersampled MRI with several coils, from (B, H, W). It declares nothing."""

    def __init__(self, maps, sampled):
        super().__init__()
        self.maps, self.sampled = maps, sampled

    def forward(self, x):
        return self.sampled * torch.fft.fft2(self.maps * x[:, None], norm="ortho")

    def adjoint(self, y):
        return (self.maps.conj() * torch.fft.ifft2(self.sampled * y, norm="ortho")).sum(1)


def coils(maps):
    return Coils(maps, (torch.arange(maps.shape[-1]) % 3 != 1).double())


def case(name):
    """An operator, a batch that it takes, and the number of spatial axes."""
    if name == "coils":
        return coils(torch.randn(3, 8, 8, dtype=COMPLEX)), torch.randn(2, 8, 8, dtype=COMPLEX), 2
    if name == "matrix":
        return Matrix(torch.randn(90, 70, dtype=REAL)) @ Reshape((10, 7)), rand(2, 1, 10, 7), 2
    if name == "complex blur":
        blur = Blur(rand(2, 3, 3), "circular")
        return blur, torch.randn(2, 2, 8, 8, dtype=COMPLEX), 2
    if name == "volume":
        return Mask(0.5 + rand(4, 6, 8)) @ Fourier(ndim=3), rand(2, 1, 4, 6, 8) + 0j, 3
    return Subsample(2) @ Blur(gaussian_kernel(1.0, 3), "symmetric"), rand(2, 3, 8, 12), 2


def rand(*shape):
    return torch.rand(shape, dtype=REAL)


def start(M, y):
    pull = M.adjoint(y)
    return pull / M.item_norms(pull.real).view(-1, *[1] * (pull.ndim - 1)) ** 2


@pytest.mark.parametrize("variant", ["main", "a", "b"])
@pytest.mark.parametrize("name", ["coils", "matrix", "complex blur", "volume", "reduction"])
def test_untrained_it_equals_the_solver(name, variant):
    M, x, ndim = case(name)
    y, W = M(x), WaveletTransform("haar", 3, ndim=ndim)
    problem = SaddleProblem(W, F=LeastSquares(M, y), g=L1(0.05).conjugate())
    expected = solve(problem, PPD(variant), start(M, y), max_iter=4, tol=0).x
    assert_close(UnrolledPPD(4, variant, 0.05, ndim=ndim)(y, M), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("name", ["coils", "complex blur", "volume"])
def test_the_implicit_layer_is_the_minimiser(name):
    M, x, ndim = case(name)
    y, axes = M(x), (1,) if name == "coils" else (1, 2)
    problem = SaddleProblem(
        Gradient(ndim=ndim), F=LeastSquares(M, y), g=GroupL1(0.05, axes).conjugate()
    )
    with torch.no_grad():
        ours = ImplicitDeblur(0.05, "tv", ndim=ndim, tol=1e-6)(y, M)
    assert_close(ours, solve(problem, tol=1e-6).x, rtol=0, atol=2e-3)


def agrees_with_a_difference(function, *inputs, step=1e-6):
    """Along one random direction for each input."""
    inputs = [value.clone().requires_grad_() for value in inputs]
    output = function(*inputs)
    weights = torch.randn_like(output)
    gradients = torch.autograd.grad((output * weights).real.sum(), inputs)
    for index, gradient in enumerate(gradients):
        direction = torch.randn_like(gradient)
        with torch.no_grad():
            ahead, behind = (
                function(*(v + s * direction if i == index else v for i, v in enumerate(inputs)))
                for s in (step, -step)
            )
        slope = float(((ahead - behind) * weights).real.sum()) / (2 * step)
        assert float((gradient.conj() * direction).real.sum()) == pytest.approx(slope, rel=1e-3)


LAYERS = {
    "unrolled": lambda: UnrolledPPD(3, weight=0.1),
    "recomputed": lambda: UnrolledPPD(2, prior="tv", inner_iterations=3, checkpoint=True),
    "network": lambda: UnrolledPPD(2, prior=None, prox=nn.Conv2d(2, 2, 3, padding=1)),
    "implicit": lambda: ImplicitDeblur(0.1, tol=1e-12),
}


@pytest.mark.parametrize("name", LAYERS)
def test_gradients_reach_the_data_and_the_operator(name):
    layer, (M, x, _) = LAYERS[name]().double(), case("coils")
    agrees_with_a_difference(lambda y, maps: layer(y, coils(maps)), M(x), M.maps)
    agrees_with_a_difference(lambda y: layer(y, M), M(x))


def test_the_implicit_layer_takes_a_kernel_for_volumes():
    layer, volume = ImplicitDeblur(0.02, ndim=3), rand(1, 1, 4, 4, 4)
    kernel = torch.ones(1, 1, 1).double() * 0.02 + nn.functional.pad(rand(1, 1, 1) + 1, [1] * 6)
    assert_close(layer(volume, kernel), layer(volume, Blur(kernel, "symmetric", ndim=3)))


@pytest.mark.parametrize(
    "layer", [UnrolledPPD(3), ImplicitDeblur(0.05)], ids=["unrolled", "implicit"]
)
def test_a_physics_of_deepinv_acts_as_our_own_operator(layer):
    physics = pytest.importorskip("deepinv").physics
    kernel, y = gaussian_kernel(0.6, 3), rand(2, 1, 8, 8)

    def restored(taps):
        return layer(y, physics.Blur(taps[None, None], padding="circular"))

    own = 1.0 * PhysicsOperator(physics.Blur(kernel[None, None], padding="circular"))
    assert_close(restored(kernel), layer(y, own))
    assert_close(restored(kernel), layer(y, Blur(kernel, "circular")), atol=0.02, rtol=0)
    agrees_with_a_difference(restored, kernel, step=1e-5)
    by_fft = physics.BlurFFT((1, 8, 8), kernel[None, None].float())
    assert_close(layer(y.float(), by_fft), restored(kernel).float(), atol=0.01, rtol=0)


def test_an_operator_is_examined_again_only_once_it_has_changed():
    (M, x, _), layer, calls = case("coils"), UnrolledPPD(2), []
    M.register_forward_hook(lambda *_: calls.append(1))
    y = M(x)
    first = layer(y, M)
    calls.clear()
    assert_close(layer(y, M), first)
    assert len(calls) == 3
    M.maps.data *= 3
    assert_close(layer(y, M), layer(y, coils(M.maps)))


@pytest.mark.parametrize("layer", [UnrolledPPD(2), ImplicitDeblur()], ids=["unrolled", "implicit"])
def test_a_wrong_shape_or_adjoint_is_named(layer):
    M, x, _ = case("coils")
    with pytest.raises(ValueError, match=r"shape \(2, 3, 8, 7\) do not fit Coils"):
        layer(M(x)[..., :7], M)
    with pytest.raises(ValueError, match="Reshape"):
        layer(rand(2, 5), Matrix(rand(5, 9)))
    with pytest.raises(ValueError, match="ndim=3"):
        layer(rand(1, 1, 4, 4, 4), Mask(rand(4, 4, 4)))

    class Unconjugated(Coils):
        def adjoint(self, y):
            return (self.maps * torch.fft.ifft2(self.sampled * y, norm="ortho")).sum(1)

    with pytest.raises(ValueError, match="adjoint of Unconjugated is not its adjoint"):
        layer(M(x), Unconjugated(M.maps, M.sampled))


@pytest.mark.parametrize("lines", ["rows", "columns", "neither", "each item its own"])
def test_a_scanner_that_comes_again_is_tabulated_only_if_it_keeps_lines_apart(lines):
    shapes = {"rows": (8, 1), "columns": (10,), "neither": (8, 10)}
    sampled = rand(*shapes.get(lines, (3, 1, 1, 10))).round()
    M, layer, calls = Coils(torch.randn(4, 8, 10, dtype=COMPLEX), sampled), UnrolledPPD(3), []
    y = M(torch.randn(3, 8, 10, dtype=COMPLEX)).requires_grad_()
    first, *_, last = (torch.autograd.grad(layer(y, M).abs().sum(), y)[0] for _ in range(3))
    assert_close(last, first, rtol=0, atol=1e-11)
    M.register_forward_hook(lambda *_: calls.append(1))
    layer(y, M)
    assert (len(calls) == 1) == (lines in ("rows", "columns"))


def test_the_operator_keeps_its_precision_under_autocast():
    M = Matrix(torch.randn(50, 64)) @ Reshape((8, 8))
    y, layer = M(torch.rand(2, 1, 8, 8)), UnrolledPPD(3)
    with torch.autocast("cpu", torch.bfloat16):
        inside = layer(y, M)
    assert_close(inside, layer(y, M))
