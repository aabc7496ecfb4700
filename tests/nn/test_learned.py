from pathlib import Path

import numpy as np
import pytest
import pywt.data
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import fftconvolve

from ppd_torch import deblur
from ppd_torch.nn import LearnedDeblur
from ppd_torch.nn._learned import LIGHT_WEIGHTS, SHIPPED_WEIGHTS
from ppd_torch.operators import Blur, gaussian_kernel
from ppd_torch.restore.solvers import _learned

KERNEL = np.tril(np.ones((5, 6)), 2) / 24  # Lopsided and of even width: a flip or a shift shows.


@pytest.fixture(scope="module")
def network():
    return LearnedDeblur.pretrained().requires_grad_(False)


def photograph(noise, tint=(1.0,)):
    """(blurred, sharp), cut from a larger scene that SciPy blurred."""
    scene = pywt.data.camera()[60:260, 120:320] / 255 * np.reshape(tint, (-1, 1, 1))
    blurred = fftconvolve(scene, np.pad(KERNEL, ((0, 0), (0, 1)))[None], mode="same", axes=(1, 2))
    blurred, sharp = (torch.tensor(x[None, :, 40:130, 80:165]).float() for x in (blurred, scene))
    return (blurred + noise * torch.randn_like(blurred)).clamp(0, 1), sharp


def psnr(estimate, sharp):
    return -10 * (estimate - sharp).square().mean().log10().item()


@pytest.mark.parametrize("tint", [(1.0,), (1.0, 0.8, 0.5)])
@pytest.mark.parametrize(("noise", "gain"), [(0.002, -0.5), (0.02, 0.1), (0.1, 0.0)])
def test_it_beats_the_default_prior_or_stays_near_it_without_noise(network, noise, gain, tint):
    blurred, sharp = photograph(noise, tint)
    default = psnr(deblur(blurred, KERNEL, noise=noise), sharp)
    assert psnr(network(blurred, KERNEL, noise), sharp) - gain > default > psnr(blurred, sharp)


def test_it_beats_the_default_prior_in_linear_light():
    light = (
        pywt.data.camera()[60:260, 120:320] / 255 * np.reshape([1, 0.9, 0.7], (3, 1, 1))
    ) ** 2.2
    blurred = fftconvolve(light, np.pad(KERNEL, ((0, 0), (0, 1)))[None], mode="same", axes=(1, 2))
    blurred, sharp = (torch.tensor(x[:, 40:130, 80:165]) ** (1 / 2.2) for x in (blurred, light))
    blurred = (blurred + 0.01 * torch.randn_like(blurred)).clamp(0, 1)
    learned, frame = (
        psnr(deblur(blurred, KERNEL, prior=prior, linear_light=True), sharp)
        for prior in ("learned", "frame")
    )
    assert learned > frame + 0.3


def test_bfloat16_changes_a_restoration_by_less_than_a_grey_level(monkeypatch):
    blurred, sharp = photograph(0.01, (1.0, 0.8, 0.5))
    results, uncached = [], _learned.shipped_network.__wrapped__
    for is_native in (True, False):
        monkeypatch.setattr(_learned, "has_native_bfloat16", lambda answer=is_native: answer)
        monkeypatch.setattr(_learned, "shipped_network", uncached)
        results.append(deblur(blurred, KERNEL, prior="learned"))
    assert 0 < (results[0] - results[1]).abs().max() < 1 / 255
    assert psnr(results[0], sharp) > psnr(results[1], sharp) - 0.01


def test_what_a_mask_hides_has_no_effect(network):
    blurred, sharp = photograph(0.01)
    mask = torch.rand(blurred.shape[-2:]) > 0.2
    restored = network(blurred.masked_fill(~mask, torch.nan), KERNEL, 0.01, mask=mask)
    torch.testing.assert_close(restored, network(blurred, KERNEL, 0.01, mask=mask))
    assert psnr(restored, sharp) > psnr(blurred, sharp) + 3


def test_knowing_that_the_blur_wrapped_helps(network):
    sharp = photograph(0.0)[1][..., :40, :40]
    blurred = Blur(KERNEL)(sharp) + 0.005 * torch.randn_like(sharp)
    known, unknown = (network(blurred, KERNEL, 0.005, name) for name in ("circular", "unknown"))
    assert psnr(known, sharp) > psnr(unknown, sharp)


@given(
    shape=st.tuples(st.integers(1, 2), st.integers(1, 4), st.integers(1, 12), st.integers(1, 12)),
    taps=st.tuples(st.integers(1, 9), st.integers(1, 9)),
    noise=st.sampled_from([0.0, 0.02, 1.0]),
    boundary=st.sampled_from(["unknown", "circular"]),
)
def test_a_flat_picture_of_any_size_stays_flat(network, shape, taps, noise, boundary):
    kernel = torch.rand(taps) + 0.1
    flat = torch.full(shape, 0.4, dtype=torch.float64)
    restored = network(flat, kernel / kernel.sum(), noise, boundary)
    torch.testing.assert_close(restored, flat, rtol=0, atol=1e-3)


def test_the_kernel_is_used_as_given_and_may_differ_by_channel(network):
    blurred, kernels = torch.rand(1, 3, 12, 12), torch.rand(3, 3, 3)
    together = network(blurred, kernels, 0.05)
    torch.testing.assert_close(together[:, 1:2], 2 * network(blurred[:, 1:2], 2 * kernels[1], 0.05))


def test_a_blur_stands_for_its_kernel_and_other_operators_are_refused(network):
    image, kernel = torch.rand(1, 1, 16, 16), gaussian_kernel(1.0)
    for boundary, told in ("circular", "circular"), ("symmetric", "unknown"):
        expected = network(image, kernel, 0.01, told)
        torch.testing.assert_close(network(image, Blur(kernel, boundary), 0.01), expected)
    with pytest.raises(TypeError, match="pass the kernel or a Blur"):
        network(image, 2 * Blur(kernel))


def test_gradients_agree_with_finite_differences():
    network = LearnedDeblur.pretrained().double()
    inputs = torch.rand(1, 3, 6, 5).double(), gaussian_kernel(1.0, 3), torch.tensor(0.03).double()
    inputs = [x.requires_grad_() for x in inputs]
    assert torch.autograd.gradcheck(network, inputs, eps=1e-8, fast_mode=True)


def test_the_shipped_files_are_small_and_loading_draws_no_random_numbers():
    assert SHIPPED_WEIGHTS.stat().st_size + LIGHT_WEIGHTS.stat().st_size < 3e6
    state = torch.get_rng_state()
    LearnedDeblur.pretrained()
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(("stored", "design"), [("training", 1), ("training-0.2", 2)])
def test_weights_of_each_release_open(stored, design):
    network = LearnedDeblur.pretrained(
        Path(__file__).parents[1] / "fixtures" / stored / "weights.pt"
    )
    assert (network.stages, network.width, network.design) == (1, 1, design)
    assert network.prox.tails[0].weight.any()


def test_other_files_are_refused(tmp_path):
    path = tmp_path / "weights.pt"
    path.write_bytes(SHIPPED_WEIGHTS.read_bytes()[:5000])
    with pytest.raises(ValueError, match="damaged"):
        LearnedDeblur.pretrained(path)
    for contents, message in [({"format": 3}, "upgrade"), ({"format": 1, "model": "x"}, "another")]:
        torch.save(contents, path)
        with pytest.raises(ValueError, match=message):
            LearnedDeblur.pretrained(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"noise": -0.1}, "negative"),
        ({"noise": torch.ones(3)}, "one noise level"),
        ({"boundary": "wrap"}, "unknown boundary"),
        ({"mask": torch.ones(3, 3)}, "mask must fit"),
        ({"psf": torch.tensor([[1.0, -1.0]])}, "sums to zero"),
    ],
)
def test_bad_arguments_are_named(network, change, message):
    with pytest.raises(ValueError, match=message):
        network(torch.rand(2, 1, 8, 8), **{"psf": KERNEL, "noise": 0.01, **change})


def test_without_a_noise_level_it_estimates_one(network):
    blurred, sharp = photograph(0.02)
    told = psnr(network(blurred, KERNEL, 0.02), sharp)
    assert psnr(network(blurred, KERNEL), sharp) > told - 0.2


@pytest.mark.usefixtures("short_graphs")
def test_the_estimate_can_be_mapped(network):
    batch = torch.rand(2, 1, 20, 20) * torch.tensor([1.0, 0.1]).view(2, 1, 1, 1)
    mapped = torch.vmap(lambda image: network(image[None], KERNEL)[0])(batch)
    torch.testing.assert_close(mapped, network(batch, KERNEL), rtol=0, atol=1e-4)


@pytest.mark.parametrize("white", [255, 65535])
def test_values_of_an_integer_range_give_the_same_image(network, white):
    blurred = photograph(0.02)[0][..., :40, :40]
    scaled = network(white * blurred, KERNEL, white * 0.02) / white
    torch.testing.assert_close(scaled, network(blurred, KERNEL, 0.02), rtol=0, atol=1e-4)


def test_a_scale_that_cannot_be_told_gets_a_warning(network):
    night = torch.zeros(1, 1, 20, 20)
    night[..., 5, 5] = 200
    with pytest.warns(RuntimeWarning, match="white at 1"):
        network(night, KERNEL, 1.0)
