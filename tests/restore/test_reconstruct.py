import cvxpy
import numpy as np
import pytest
import pywt.data
import torch
from skimage import data, transform
from skimage.restoration import inpaint_biharmonic

from ppd_torch import ADMM, SaddleProblem, reconstruct, solve
from ppd_torch.functions import GroupL1, LeastSquares
from ppd_torch.imaging._curvature import _BlockedHessian
from ppd_torch.operators import (
    Blur,
    Fourier,
    HaarDetails,
    Identity,
    LinearOperator,
    Mask,
    Matrix,
    Reshape,
    Stack,
    gaussian_kernel,
)
from ppd_torch.solvers.fused._linearised import FusedLinearised

SCENE = torch.tensor(pywt.data.camera()[60:252, 140:332] / 255).float()
SHARP = SCENE.view(48, 4, 48, 4).mean((1, 3))


def psnr(estimate, truth):
    return -10 * (estimate - truth).abs().square().mean().log10().item()


def measured(operator, image, noise):
    y = operator(image)
    return y + noise * torch.randn_like(y)


def bayer():
    return Mask(torch.tensor([[0, 1], [1, 2]]).repeat(24, 24) == torch.arange(3)[:, None, None])


def scanner():
    columns = (torch.rand(48) < 0.4) | ((torch.arange(48) - 24).abs() < 4)
    return Mask(columns) @ Fourier(centred=True)


PROBLEMS = {
    "inpainting": (lambda: Mask(torch.rand(48, 48) < 0.6), SHARP, 0.03),
    "demosaicing": (bayer, SHARP * torch.tensor([1.0, 0.8, 0.6])[:, None, None], 0.02),
    "mri": (scanner, SHARP * torch.linspace(0, 1j, 48).exp(), 0.03),
    "blur": (lambda: Blur(gaussian_kernel(1.0)), SHARP, 0.02),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_automatic_weight_is_near_the_best(name):
    build, truth, noise = PROBLEMS[name]
    operator = build()
    y = measured(operator, truth, noise)
    image, info = reconstruct(y, operator, return_info=True)
    assert (image.shape, image.dtype) == (truth.shape, truth.dtype) and info.converged.all()
    others = [reconstruct(y, operator, weight=info.weight * factor) for factor in (0.2, 0.5, 2, 5)]
    assert psnr(image, truth) > max(psnr(other, truth) for other in others) - 0.5
    assert psnr(image, truth) > psnr(operator.adjoint(y), truth) + 1.5


def test_a_given_weight_gives_cvxpys_minimiser():
    A, truth = torch.randn(40, 64).double(), SHARP[10:18, 20:28].double()
    operator = Matrix(A) @ Reshape((8, 8), (64,))
    y = measured(operator, truth[None, None], 0.05)
    image = reconstruct(y, operator, weight=0.3, prior="tv")
    x = cvxpy.Variable((16, 16))  # The prior wraps around a margin that nothing measures.
    following = np.roll(np.eye(16), 1, 1) - np.eye(16)
    slopes = cvxpy.vstack([(following @ x).flatten("C"), (x @ following.T).flatten("C")])
    misfit = cvxpy.sum_squares(A.numpy() @ x[:8, :8].flatten("C") - y.flatten().numpy()) / 2
    cvxpy.Problem(cvxpy.Minimize(misfit + 0.3 * cvxpy.norm(slopes, axis=0).sum())).solve()
    torch.testing.assert_close(image[0, 0], torch.tensor(x.value[:8, :8]), rtol=0, atol=0.01)


@pytest.mark.parametrize("name", ["gravel", "camera"])
def test_inpainting_keeps_up_with_biharmonic_interpolation(name):
    truth, kept = (
        torch.tensor(getattr(data, name)()[130:194, 200:264] / 255),
        torch.rand(64, 64) < 0.4,
    )
    seen = (truth + 0.005 * torch.randn_like(truth)).float()
    image = reconstruct(seen.where(kept, torch.nan), Identity(), mask=kept)
    baseline = torch.tensor(inpaint_biharmonic((seen * kept).numpy(), ~kept.numpy()))
    assert psnr(image, truth) > psnr(baseline, truth) - 0.5


def test_each_image_gets_the_prior_that_suits_it_and_that_can_be_given_back():
    drawing = torch.rand(4, 4).kron(torch.ones(8, 8))
    waves = (torch.arange(32) / 2).sin().outer((torch.arange(32) / 3).cos())
    mask = Mask(torch.rand(32, 32) < 0.9)
    y = measured(mask, torch.stack([drawing, waves])[:, None], 0.01)
    both, info = reconstruct(y, mask, return_info=True)
    assert info.prior == ["frame", "curvature"]
    for item, prior in enumerate(info.prior):
        assert psnr(reconstruct(y[item], mask, None, info.weight[item], prior), both[item]) > 45


@pytest.mark.parametrize("size", [(6, 9), (5, 4, 6)])
def test_the_blocked_hessian_has_the_adjoint_and_the_spectrum_that_it_declares(size):
    H, x, axes = _BlockedHessian(size), torch.randn(2, 1, *size).double(), range(-len(size), 0)
    y = torch.randn_like(H(x))
    assert float((H(x) * y).sum()) == pytest.approx(float((x * H.adjoint(y)).sum()))
    filtered = torch.fft.irfftn(torch.fft.rfftn(x, dim=[*axes]) * H.gram_spectrum(x), size)
    torch.testing.assert_close(filtered, H.adjoint(H(x)))


def test_low_dose_tomography_beats_filtered_back_projection():
    side, angles = 32, np.arange(0, 180, 9.0)
    inside = np.hypot(*np.ogrid[-16:16, -16:16]) < 15
    pixels = np.eye(side**2).reshape(-1, side, side) * inside
    matrix = np.stack([transform.radon(pixel, angles).ravel() for pixel in pixels], 1)
    truth = transform.resize(data.coffee().mean(2) / 255, (side, side)) * inside
    depth = 10 / (rays := matrix @ truth.ravel()).max()
    counts = np.random.default_rng(0).poisson(20_000 * np.exp(-depth * rays))
    rays = np.log(20_000 / counts.clip(1)) / depth
    ours = reconstruct(rays.astype(np.float32), Matrix(matrix) @ Reshape((side, side)))
    plain = transform.iradon(rays.reshape(side, -1), angles, filter_name="hann")
    assert np.square(ours - truth)[inside].mean() < np.square(plain - truth)[inside].mean()


def small_problem(likelihood, nonnegative, weight):
    """Measurements, their mask and operator, and CVXPY's minimiser under total variation."""
    A, truth = torch.rand(40, 64).double() ** 8, (SHARP[10:18, 20:28].double() - 0.3).clamp(min=0)
    y, kept = A @ truth.flatten() * 50, torch.arange(40) % 5 > 0
    y = torch.poisson(y) if likelihood == "poisson" else y + torch.randn_like(y)
    x = cvxpy.Variable((16, 16), nonneg=nonnegative or likelihood == "poisson")
    following = np.roll(np.eye(16), 1, 1) - np.eye(16)
    slopes = cvxpy.vstack([(following @ x).flatten("C"), (x @ following.T).flatten("C")])
    seen, image = y[kept].numpy(), A[kept].numpy() @ x[:8, :8].flatten("C")
    terms = cvxpy.kl_div(seen, image) if likelihood == "poisson" else (image - seen) ** 2 / 2
    cvxpy.Problem(cvxpy.Minimize(terms.sum() + weight * cvxpy.norm(slopes, axis=0).sum())).solve()
    return (
        y.where(kept, torch.nan),
        kept,
        Matrix(A) @ Reshape((8, 8)),
        torch.tensor(x.value[:8, :8]),
    )


@pytest.mark.parametrize(
    ("likelihood", "nonnegative", "method", "weight"),
    [
        ("gaussian", True, None, 0.3),
        ("poisson", False, None, 0.2),
        ("poisson", False, "chambolle-pock", 0.2),
        ("gaussian", True, "condat-vu", 3.0),
        ("gaussian", False, "admm", 0.3),
    ],
)
def test_every_option_gives_cvxpys_minimiser(likelihood, nonnegative, method, weight):
    y, kept, A, expected = small_problem(likelihood, nonnegative, weight)
    options = {"likelihood": likelihood, "nonnegative": nonnegative, "method": method, "mask": kept}
    image, info = reconstruct(
        y, A, None, weight, "tv", iterations=method and 1000, return_info=True, **options
    )
    assert (image - expected).norm() < 0.05 * expected.norm()
    assert info.likelihood == [likelihood] and (method is None or info.iterations == 1000)
    assert (image.min() >= 0) == (nonnegative or likelihood == "poisson")


def test_the_poisson_likelihood_finds_its_weight():
    truth, blur = 20 * SHARP**3, Blur(gaussian_kernel(1.0), "symmetric")
    counts = torch.poisson(blur(truth))
    image, info = reconstruct(counts, blur, likelihood="poisson", return_info=True)
    others = [
        reconstruct(counts, blur, None, info.weight * k, likelihood="poisson") for k in (0.3, 3)
    ]
    assert psnr(image, truth) > max(psnr(other, truth) for other in others) - 0.5
    assert psnr(image, truth) > psnr(counts, truth) + 3 and info.notes == [[]]


def test_a_nonnegative_image_is_real_and_has_no_negative_colour():
    truth, operator = (
        (SHARP - 0.4).clamp(min=0) * torch.tensor([1.0, 0.5, 0])[:, None, None],
        scanner(),
    )
    y = measured(operator, truth, 0.02)
    free, image = (reconstruct(y, operator, weight=0.005, nonnegative=n) for n in (False, True))
    assert image.dtype == torch.float32 and image.min() >= 0
    assert psnr(image, truth) > psnr(free.real.clamp(min=0), truth)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask": torch.ones(3, 3)}, "must fit the measurements"),
        ({"mask": torch.zeros(8, 8)}, "hides every measurement"),
        ({"method": "simplex"}, "unknown method"),
        ({"method": "admm", "prior": lambda image, sigma: image}, "its own method"),
        ({"likelihood": "photons"}, 'takes likelihood="poisson"'),
        ({"likelihood": "poisson"}, "takes counts"),
    ],
)
def test_an_option_that_cannot_be_honoured_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        reconstruct(torch.randn(8, 8), Identity(), **options)


def test_the_misfit_tells_a_given_weight_that_is_too_heavy():
    blur = Blur(gaussian_kernel(1.0), "symmetric")
    y = measured(blur, SHARP, 0.02)
    (image, fitting), (_, heavy) = (
        reconstruct(y, blur, weight=weight, return_info=True) for weight in (0.003, 0.2)
    )
    assert float(fitting.noise) == float(heavy.noise) == pytest.approx(0.02, rel=0.2)
    assert 0.7 < fitting.misfit < 1.1 and heavy.misfit > 1.5
    assert torch.equal(image, reconstruct(y, blur, weight=0.003))


def test_units_do_not_matter_and_each_item_gets_its_own_weight():
    mask = Mask(torch.rand(24, 24) < 0.7)
    y = torch.stack([measured(mask, SHARP[None, :24, 12:36], noise) for noise in (0.01, 0.1)])
    both, info = reconstruct(y, mask, noise=[0.01, 0.1], return_info=True)
    assert info.weight[1] > 5 * info.weight[0]
    alone = reconstruct(500 * y[1].numpy(), 20 * mask, noise=50.0)
    np.testing.assert_allclose(alone / 25, both[1], atol=2e-3)


def test_black_measurements_and_volumes():
    assert not reconstruct(torch.zeros(8, 8), Mask(torch.rand(8, 8) < 0.5)).any()
    mask, volume = Mask(torch.rand(6, 12, 12) < 0.5), SHARP[:12, 18:30].expand(6, -1, -1)
    restored = reconstruct(mask(volume), mask, weight=1e-3, ndim=3)
    assert psnr(restored, volume) > psnr(mask(volume), volume) + 10


def test_a_denoiser_takes_the_priors_place():
    mask, seen = Mask(torch.rand(48, 48) < 0.6), []

    def smoothing(image, sigma):
        seen.append(float(image.mean()))
        return Blur(gaussian_kernel(0.6), "symmetric")(image)

    image = reconstruct(255 * measured(mask, SHARP, 0.01), mask, weight=0.3, prior=smoothing)
    assert psnr(image / 255, SHARP) > 22 and 0.2 < seen[-1] < 0.8


@pytest.mark.parametrize("name", ["MRI", "Tomography"])
def test_deepinvs_physics_is_an_operator(name):
    physics = pytest.importorskip("deepinv").physics
    truth = SHARP[None, None, ::2, ::2]
    if name == "MRI":
        mask = ((torch.arange(24) - 12).abs() < 4) | (torch.arange(24) % 3 == 0)
        operator = physics.MRI(mask.expand(24, 24).float(), (2, 24, 24))
        truth = torch.cat([truth, truth / 2], 1)
    else:
        operator = physics.Tomography(12, 24, normalize=False)
    y = operator(truth)
    first = operator.A_dagger(y, fbp=True) if name == "Tomography" else operator.A_adjoint(y)
    assert psnr(reconstruct(y, operator, weight=1e-3), truth) > psnr(first, truth) + 0.5


class Flawed(LinearOperator):
    def __init__(self, forward, adjoint):
        super().__init__()
        self.forward, self.adjoint = forward, adjoint


@pytest.mark.parametrize(
    ("operator", "message"),
    [
        (Flawed(lambda x: 2 * x, lambda y: y / 2), "not its adjoint"),
        (Flawed(lambda x: x.roll(1, -1), lambda y: y.roll(1, -1)), "not its adjoint"),
        (Flawed(lambda x: x + 0.1 * x.roll(1, -1), lambda y: y + 0.1 * y.roll(1, -1)), "not its"),
        (Flawed(torch.abs, torch.abs), "not linear"),
        (Mask(torch.zeros(16, 16)), "nothing was measured"),
        (Mask(torch.ones(9, 9)), r"shape \(16, 16\) do not fit Mask"),
        (Flawed(lambda x: x[..., 1:], lambda y: y), "do not fit Flawed"),
        (Matrix(torch.rand(16, 30)), "Reshape"),
    ],
)
def test_a_wrong_operator_is_named(operator, message):
    with pytest.raises(ValueError, match=message):
        reconstruct(torch.rand(16, 16), operator)


def test_other_bad_arguments_are_named():
    y, mask = torch.rand(8, 8), Mask(torch.ones(8, 8))
    with pytest.raises(TypeError, match="LinearOperator"):
        reconstruct(y, torch.eye(8))
    with pytest.raises(ValueError, match="NaN"):
        reconstruct(y * torch.nan, mask)
    with pytest.raises(ValueError, match="pass a denoiser"):
        reconstruct(y, mask, prior="learned")


@pytest.mark.parametrize("is_warm", [False, True])
def test_the_fused_step_gives_the_plain_iterates(monkeypatch, is_warm):
    x, mask = torch.rand(2, 3, 12, 10).double(), Mask(torch.rand(12, 10) < 0.5)
    stack = Stack([mask, HaarDetails(2)], x.shape[1:])
    terms = LeastSquares(None, mask(x) / 2), GroupL1(0.05, (1, 3))
    problem = SaddleProblem(stack, g=[term.conjugate() for term in terms])
    y, calls, advance = 0.01 * torch.randn_like(stack(x)), [], FusedLinearised.advance
    monkeypatch.setattr(FusedLinearised, "advance", lambda *a: calls.append(1) or advance(*a))

    def outcome():
        method = ADMM((2.0, 5.0), 1.8)
        result = solve(problem, method, x, y if is_warm else None, 6, 0, record="residual")
        return result.x, result.y, result.history["residual"]

    fused = outcome()
    monkeypatch.setenv("PPD_TORCH_FUSED", "0")
    torch.testing.assert_close(fused, outcome())
    assert len(calls) == 6
