import pytest
import torch

from ppd_torch.functions import L1, GroupL1, SquaredNorm
from ppd_torch.nn import UnrolledPPD
from ppd_torch.operators import Blur, Gradient, WaveletTransform, gaussian_kernel
from ppd_torch.solvers import ADMM

deepinv = pytest.importorskip("deepinv")

from ppd_torch.nn.interop import (  # noqa: E402
    DenoiserProx,
    OperatorPhysics,
    PhysicsOperator,
    SolverReconstructor,
)

KERNEL = gaussian_kernel(1.0, 5).float()[None, None]


def square():
    sharp = torch.full((2, 1, 16, 16), 0.2)
    sharp[..., 4:11, 5:12] = 0.8
    return sharp


def test_our_operator_serves_deepinvs_solvers():
    kernel, x = torch.rand(1, 1, 3, 3) / 4, torch.rand(2, 1, 12, 12)
    ours, theirs = OperatorPhysics(Blur(kernel)), deepinv.physics.Blur(kernel, padding="circular")
    assert ours.adjointness_test(x).abs() < 1e-4
    solver = deepinv.optim.PGD(
        data_fidelity=deepinv.optim.L2(), prior=deepinv.optim.Tikhonov(), stepsize=0.5, max_iter=5
    )
    torch.testing.assert_close(solver(ours(x), ours), solver(theirs(x), theirs))
    torch.testing.assert_close(ours.prox_l2(x, x, 1.0), theirs.prox_l2(x, x, 1.0))
    assert ours.clone().double().operator.kernel.dtype == torch.float64


PHYSICS = {
    "blur": lambda: deepinv.physics.Blur(torch.rand(2, 1, 3, 3) / 4, padding="valid"),
    "inpainting": lambda: deepinv.physics.Inpainting((1, 16, 16), mask=0.7),
    "downsampling": lambda: deepinv.physics.Downsampling((1, 16, 16), "bilinear", factor=2),
}


@pytest.mark.parametrize("name", PHYSICS)
def test_their_physics_serves_our_solver(name):
    physics = PHYSICS[name]()
    A, y = PhysicsOperator(physics), physics(square())
    assert A(square().double()).dtype == torch.float64
    norm = physics.compute_sqnorm(torch.rand(2, 1, 16, 16), verbose=False) ** 0.5
    assert 0.99 * norm <= A.norm((1, 16, 16)) <= 1.1 * norm
    model = SolverReconstructor(SquaredNorm(0.5), method="condat-vu", tol=1e-5)
    expected = physics.prox_l2(torch.zeros(2, 1, 16, 16), y, gamma=2.0)
    torch.testing.assert_close(model(y, physics), expected, rtol=0, atol=1e-3)


def test_the_reconstructor_runs_under_deepinvs_test_loop():
    physics = OperatorPhysics(Blur(KERNEL), noise_model=deepinv.physics.GaussianNoise(0.01))
    model = SolverReconstructor(GroupL1(0.003), Gradient("circular"), "admm", max_iter=40)
    pairs = deepinv.datasets.TensorDataset(x=square(), y=physics(square()))
    loader = torch.utils.data.DataLoader(pairs, batch_size=2)
    scores = deepinv.test(model, loader, physics, verbose=False, show_progress_bar=False)
    assert scores["PSNR"] > deepinv.metric.PSNR()(physics(square()), square()).mean() + 6


def test_a_denoiser_that_is_a_prox_gives_that_proxs_result():
    class Shrink(deepinv.models.Denoiser):
        def forward(self, x, sigma):
            return W.adjoint(L1().prox(W(x), sigma.view(-1, 1, 1, 1) ** 2))

    W, blurred = WaveletTransform(), torch.rand(2, 1, 16, 16)
    plugged = UnrolledPPD(4, prior=None, prox=DenoiserProx(Shrink(), sigma=0.1))
    torch.testing.assert_close(plugged(blurred, KERNEL), UnrolledPPD(4)(blurred, KERNEL))


def test_their_denoisers_restore_and_train():
    physics = deepinv.physics.Blur(KERNEL, padding="circular")
    blurred = physics(square()) + 0.05 * torch.randn(2, 1, 16, 16)
    prox = DenoiserProx(deepinv.models.TVDenoiser(tau=0.3, n_it_max=10), sigma=0.02)
    restored = SolverReconstructor(prox, method=ADMM(1.0), max_iter=80, tol=0)(blurred, physics)
    # At step 1 this denoiser is the prox of 0.02 times the total variation.
    expected = SolverReconstructor(GroupL1(0.02), Gradient(), "admm", 150)(blurred, physics)
    torch.testing.assert_close(restored, expected, rtol=0, atol=0.02)

    cnn = deepinv.models.DnCNN(1, 1, depth=3, nf=4, pretrained=None)
    net = UnrolledPPD(2, prior=None, prox=DenoiserProx(cnn, sigma=0.05))
    net(blurred, KERNEL).square().sum().backward()
    assert all(parameter.grad.any() for parameter in cnn.parameters())


def test_what_is_not_one_linear_map_is_refused():
    with pytest.raises(TypeError, match="LinearPhysics"):
        PhysicsOperator(deepinv.physics.Haze())
    blur = deepinv.physics.Blur(KERNEL)
    with pytest.raises(TypeError, match="one tensor"):
        PhysicsOperator(blur.stack(blur))(square())
    with pytest.raises(TypeError, match="DenoiserProx"):
        SolverReconstructor(deepinv.models.MedianFilter())
