import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage

import ppd_torch as ppd
from ppd_torch.estimate import Doubts
from ppd_torch.operators import motion_kernel


@pytest.mark.parametrize("kernel", ["gaussian", "hook"])
@pytest.mark.parametrize("noise", [0.01, 0.1])
def test_white_noise_under_a_blur(camera, kernel, noise):
    kernel = getattr(camera, kernel)
    observed = camera.shoot(camera.scene[:, :264, :264], kernel, noise)[1]
    assert ppd.estimate_noise(observed, kernel) == pytest.approx(noise, rel=0.1)


@pytest.mark.parametrize("channels", [1, 3, 4])
def test_white_noise_without_a_blur(camera, channels):
    scene = camera.scene[[0, 1, 2, 0][:channels], :256, :256]
    assert ppd.estimate_noise(scene + 0.03 * torch.randn_like(scene)) == pytest.approx(
        0.03, rel=0.1
    )


@pytest.mark.parametrize("length", [5, 9, 15])
def test_fine_grey_texture_is_not_taken_for_correlated_noise(camera, length):
    rng, kernel = np.random.default_rng(0), motion_kernel(length, 30).numpy()
    grain = rng.standard_normal((256, 256))
    grain -= ndimage.gaussian_filter(grain, 1.5)
    scene = 0.2 + 0.6 * camera.scene[1, :256, :256].numpy() + 0.05 * grain
    observed = ndimage.convolve(scene, kernel) + 0.005 * rng.standard_normal(scene.shape)
    assert ppd.estimate_noise(observed, kernel) == pytest.approx(0.005, rel=0.3)


def test_each_image_is_measured_in_its_own_units(shot):
    observed, kernel = shot
    level = ppd.estimate_noise(observed, kernel)
    levels = ppd.estimate_noise(torch.stack([observed, 500 * observed - 90, 0 * observed]), kernel)
    np.testing.assert_allclose(levels, [level, 500 * level, 0], rtol=1e-3)
    twelve_bits = (4095 * observed.permute(1, 2, 0).numpy() + 200).astype(np.uint16)
    assert ppd.estimate_noise(twelve_bits, kernel) == pytest.approx(level * 4095 / 65535, rel=0.02)


def test_a_blank_area_does_not_hide_the_noise(camera):
    observed = camera.shoot(camera.scene[:, :264, :264], camera.gaussian, 0.02)[1]
    observed[:, :150] = 0
    assert ppd.estimate_noise(observed, camera.gaussian) == pytest.approx(0.02, rel=0.2)


def test_noise_that_is_not_white_is_not_missed(camera):
    blurred = camera.shoot(camera.scene[:, :264, :264], camera.gaussian, 0)[1]
    tent = np.outer([1, 2, 1], [1, 2, 1])[None] / 16
    noise = torch.from_numpy(ndimage.convolve(0.04 * torch.randn_like(blurred), tent))
    assert 0.015 < ppd.estimate_noise(blurred + noise, camera.gaussian) < 0.05


def test_jpeg_is_recognised_even_after_a_crop(camera, monkeypatch):
    # The perceptron would add to the noise, and hide whether the lattice was found.
    monkeypatch.setattr("ppd_torch.estimate._photograph.doubts_from", lambda *_: Doubts())
    blurred = camera.shoot(camera.scene[:, :264, :264], camera.gaussian, 0)[1]
    compressed = camera.jpeg(blurred, 75)
    level = ppd.estimate_noise(compressed, camera.gaussian)
    assert level > 0.7 * (compressed - blurred).std()
    assert ppd.estimate_noise(compressed[:, 3:, 5:], camera.gaussian) == pytest.approx(
        level, rel=0.2
    )
    assert ppd.estimate_noise((blurred * 255).round() / 255, camera.gaussian) < level / 4


def test_nan_is_refused():
    with pytest.raises(ValueError, match="NaN"):
        ppd.estimate_noise(torch.full((8, 8), torch.nan))


@pytest.mark.parametrize("mode", ["1", "P"])
def test_dithering_is_not_noise(camera, mode):
    picture = Image.fromarray((255 * camera.face).byte().permute(1, 2, 0).numpy()).convert(mode)
    assert ppd.estimate_noise(picture) == 0
