"""What `deblur` achieves on simulated observations."""

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage.restoration import wiener

import ppd_torch as ppd
from ppd_torch.functions import L1, LeastSquares
from ppd_torch.operators import Blur, WaveletTransform, disk_kernel, motion_kernel

SCIPY_MODES = {
    "circular": "wrap",
    "symmetric": "reflect",
    "reflect": "mirror",
    "replicate": "nearest",
    "zeros": "constant",
}


@pytest.mark.parametrize("noise", [0.002, 0.02, 0.1])
def test_the_default_beats_the_best_wiener_filter_and_nears_its_own_best(camera, noise):
    truth, observed = camera.shoot(camera.face, camera.gaussian, noise)
    padded = np.pad(observed, ((0, 0), (24, 24), (24, 24)), "symmetric")
    kernel = camera.gaussian / camera.gaussian.sum()
    filtered = [
        torch.tensor(np.array([wiener(plane, kernel, balance) for plane in padded]))
        for balance in np.logspace(-3.5, 1, 10)
    ]
    scores = [camera.psnr(ppd.deblur(observed, kernel, strength=s), truth) for s in (1, 0.5, 2)]
    assert scores[0] > max(camera.psnr(f[:, 24:-24, 24:-24], truth) for f in filtered) + 0.5
    assert scores[0] > max(scores) - 0.3


@pytest.mark.parametrize(
    ("prior", "gain"), [("frame", 8), ("tv", 8), ("wavelet", 4), ("learned", 8)]
)
def test_every_prior_undoes_a_shake_without_shifting_it(camera, prior, gain):
    truth, observed = camera.shoot(camera.face, camera.hook)
    restored = ppd.deblur(observed, camera.hook, prior=prior)
    assert camera.psnr(restored, truth) > camera.psnr(observed, truth) + gain


@pytest.mark.parametrize("iterations", [3, None, 200])
def test_the_edges_do_not_ring(camera, iterations):
    truth, observed = camera.shoot(camera.face[:, :72, :72], camera.gaussian)
    restored = ppd.deblur(observed, camera.gaussian, iterations=iterations)
    rim = torch.nn.functional.pad(torch.zeros(48, 48), (8,) * 4, value=1) > 0
    assert camera.psnr(restored[:, rim], truth[:, rim]) > camera.psnr(
        observed[:, rim], truth[:, rim]
    )


@pytest.mark.parametrize("boundary", SCIPY_MODES)
def test_a_known_boundary_is_modelled(camera, boundary):
    truth, kernel = camera.face[:, 20:68, 20:68], camera.hook[:6] / 8
    observed = torch.tensor(ndimage.convolve(truth, kernel[None], mode=SCIPY_MODES[boundary]))
    observed += 0.005 * torch.randn_like(observed)
    known, unknown = (
        ppd.deblur(observed, kernel, 0.005, boundary=b) for b in (boundary, "unknown")
    )
    assert camera.psnr(known, truth) > camera.psnr(unknown, truth) - 0.25
    assert camera.psnr(known, truth) > camera.psnr(observed, truth) + 8


@pytest.mark.parametrize("variant", ["main", "a", "b"])
def test_the_wavelet_prior_with_a_variant_is_the_published_iteration(shot, variant):
    b, blur = 255 * shot[0][None, :1].double(), Blur(shot[1] / shot[1].sum())
    problem = ppd.SaddleProblem(WaveletTransform(), F=LeastSquares(blur, b), g=L1(2.0).conjugate())
    method = ppd.PPD(variant)
    restored = ppd.deblur(b, shot[1], None, 2.0, "wavelet", "circular", method, iterations=20)
    torch.testing.assert_close(restored, ppd.solve(problem, method, b, max_iter=20, tol=0).x)


@pytest.mark.parametrize("method", ["admm", "chambolle-pock", "condat-vu", "ppd"])
def test_other_methods_restore_too(camera, method):
    truth, observed = camera.shoot(camera.face[:1, 30:62, 20:52], camera.hook)
    restored = ppd.deblur(observed, camera.hook, method=method, iterations=15)
    assert camera.psnr(restored, truth) > camera.psnr(observed, truth) + 2


def test_info_reports_what_was_used(shot):
    restored, info = ppd.deblur(*shot, return_info=True)
    assert info.converged.all() and 0 < info.iterations <= 20
    assert float(info.noise) == ppd.estimate_noise(*shot)
    torch.testing.assert_close(ppd.deblur(*shot, info.noise, info.weight), restored)
    smooth, stronger = ppd.deblur(*shot, strength=3, iterations=7, return_info=True)
    assert stronger.iterations == 7 and torch.allclose(stronger.weight, 3 * info.weight)
    assert smooth.diff().abs().sum() < 0.95 * restored.diff().abs().sum()


def test_a_picture_that_needs_more_than_a_round_does_not_pay_for_two(camera, monkeypatch):
    _, observed = camera.shoot(camera.face, camera.gaussian, noise=0.03)
    _, usual = ppd.deblur(observed, camera.gaussian, return_info=True)
    monkeypatch.setattr("ppd_torch.restore.solvers._variational._TOLERANCE", 0.03)
    _, info = ppd.deblur(observed, camera.gaussian, return_info=True)
    assert info.converged and usual.iterations < info.iterations < 2 * usual.iterations


def test_no_kernel_removes_noise_and_leaves_a_clean_picture_alone(camera):
    noisy = camera.face + 0.05 * torch.randn_like(camera.face)
    assert camera.psnr(ppd.deblur(noisy, None), camera.face) > camera.psnr(noisy, camera.face) + 4.5
    assert camera.psnr(ppd.deblur(camera.face, [[1]]), camera.face) > 42


def test_channels_help_each_other_however_many_there_are(camera):
    scene = camera.face[[0, 1, 2, 1, 0]]
    truth, observed = camera.shoot(scene, camera.hook, 0.03)
    apart = ppd.deblur(observed[:, None], camera.hook)[:, 0]
    for count in (2, 3, 5):
        together = ppd.deblur(observed[:count], camera.hook)
        assert camera.psnr(together, truth[:count]) > camera.psnr(apart[:count], truth[:count])


def test_grey_stored_as_colour_is_restored_as_grey(shot):
    grey = shot[0][:1]
    restored = ppd.deblur(grey.expand(3, -1, -1), shot[1])
    torch.testing.assert_close(
        restored, ppd.deblur(grey, shot[1]).expand(3, -1, -1), atol=1e-3, rtol=0
    )


def test_each_channel_may_have_its_own_kernel(camera):
    kernels = np.stack([camera.hook, camera.hook.T, camera.hook[::-1]])
    shots = [camera.shoot(camera.face[c : c + 1], kernels[c]) for c in range(3)]
    truth, observed = (torch.cat(part) for part in zip(*shots, strict=True))
    assert camera.psnr(ppd.deblur(observed, kernels), truth) > camera.psnr(observed, truth) + 8


@pytest.mark.parametrize("noise", [0, 0.03])
def test_a_black_half_stays_black(camera, noise):
    observed = camera.shoot(camera.face, camera.gaussian, noise)[1].clamp(0, 1)
    observed[..., :52] = 0
    restored = ppd.deblur(observed, camera.gaussian)
    assert restored.isfinite().all() and restored[..., :26].abs().max() < 2 / 255


@pytest.mark.parametrize("quality", [50, 75, 90])
def test_jpeg_comes_out_better_than_it_went_in(camera, quality):
    truth, observed = camera.shoot(camera.face, camera.gaussian, 0.003)
    observed = camera.jpeg(observed, quality)
    before = camera.psnr(observed, truth)
    assert camera.psnr(ppd.deblur(observed, camera.gaussian), truth) > before + 1
    assert camera.psnr(ppd.deblur(observed, camera.gaussian, noise=0.001), truth) < before


@pytest.mark.parametrize(
    ("true", "told"),
    [(disk_kernel(4), disk_kernel(4.4)), (motion_kernel(11, 30), motion_kernel(12, 34))],
)
def test_a_slightly_wrong_kernel_still_helps(camera, true, told):
    truth, observed = camera.shoot(camera.scene[:, 30:200, 140:310], true.numpy(), 0.002)
    restored = camera.psnr(ppd.deblur(observed, told), truth)
    assert restored > camera.psnr(observed, truth) + 2
    assert restored > camera.psnr(ppd.deblur(observed, told, noise=0.002), truth)


def test_clipped_highlights_ring_less_than_values_taken_at_their_word(camera):
    scene = camera.face * 1.4
    truth, observed = camera.shoot(scene, camera.hook, 0.003)
    clipped = observed.clamp(max=1)
    disguised = clipped + 1e-4 * torch.rand_like(clipped)
    handled, ignored = (
        camera.psnr(ppd.deblur(picture, camera.hook).clamp(max=1), truth.clamp(max=1))
        for picture in (clipped, disguised)
    )
    assert handled > ignored + 1


def test_clipped_noise_does_not_grey_the_shadows(camera):
    observed = (0.1 * torch.randn(1, 96, 96)).clamp(min=0)
    assert ppd.deblur(observed, camera.gaussian, noise=0.1).mean().abs() < 0.25 * observed.mean()


@pytest.mark.parametrize("prior", ["frame", "wavelet", "learned"])
def test_masked_pixels_are_never_read(camera, prior):
    truth, observed = camera.shoot(camera.face[:, :72, :72], camera.gaussian)
    mask = torch.rand(64, 64) > 0.1
    damaged = [observed.where(mask, junk) for junk in (torch.nan, 1e6)]
    results = [ppd.deblur(picture, camera.gaussian, mask=mask, prior=prior) for picture in damaged]
    assert torch.equal(*results)
    intact = ppd.deblur(observed, camera.gaussian, prior=prior)
    assert camera.psnr(results[0], truth) > camera.psnr(intact, truth) - 0.6


def test_the_poisson_term_suits_photon_counts(camera):
    truth, light = camera.shoot(camera.scene[1:2, 300:412, 300:412] ** 2, camera.gaussian, 0)
    counts = torch.poisson(50 * light.clamp(min=0))
    restored = ppd.deblur(counts, camera.gaussian, likelihood="poisson") / 50
    assert restored.min() >= 0
    assert camera.psnr(restored, truth) > camera.psnr(
        ppd.deblur(counts, camera.gaussian, likelihood="gaussian") / 50, truth
    )


def test_linear_light_suits_a_blur_of_light(camera):
    scene = camera.face
    light = torch.where(scene <= 0.04045, scene / 12.92, ((scene + 0.055) / 1.055) ** 2.4)
    blurred = camera.shoot(light, camera.hook, 0)[1]
    observed = torch.where(
        blurred <= 0.0031308, 12.92 * blurred, 1.055 * blurred ** (1 / 2.4) - 0.055
    )
    observed, truth = observed + 0.003 * torch.randn_like(observed), scene[:, 3:-3, 3:-3]
    linear, plain = (ppd.deblur(observed, camera.hook, linear_light=on) for on in (True, False))
    assert camera.psnr(linear, truth) > camera.psnr(plain, truth) + 1
