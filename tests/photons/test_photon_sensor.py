"""What is recognised as photon counts, and what is measured from them."""

import numpy as np
import pytest
import torch
from photon_scenes import (
    GAIN,
    GAUSSIAN,
    MOFFAT,
    OFFSET,
    READ_NOISE,
    WIDEFIELD,
    expose,
    membranes,
    stars,
)
from PIL import Image
from scipy import ndimage, signal
from skimage import data

from ppd_torch.estimate import Camera, PhotonCounts

UNKNOWN = Camera()


def sensors(image, kernel, camera=UNKNOWN, is_certain=False):
    pixels = torch.from_numpy(np.ascontiguousarray(image))
    pixels = pixels[None] if image.ndim == kernel.ndim else pixels.movedim(-1, 0)
    counts = PhotonCounts(pixels, None, torch.from_numpy(kernel)[None], [camera] * len(pixels))
    return counts.sensors if is_certain or counts.is_recognised else None


@pytest.mark.parametrize("peak", [100, 5000])
@pytest.mark.parametrize(("shape", "kernel"), [((200, 200), GAUSSIAN), ((16, 56, 56), WIDEFIELD)])
def test_gain_pedestal_and_floor_are_found(peak, shape, kernel):
    [found] = sensors(expose(membranes(shape, peak), kernel), kernel)
    assert found.law.gain == pytest.approx(GAIN, rel=0.12)
    assert found.law.pedestal == pytest.approx(OFFSET - READ_NOISE**2 / GAIN, abs=2)
    assert OFFSET - READ_NOISE < found.floor.min() < OFFSET + 1
    assert found.strays is None and found.saturation == np.inf


def test_the_floor_follows_a_curved_sky_but_not_a_galaxy():
    rows, columns = np.mgrid[:240, :240]
    sky = 400 + 0.6 * columns + 60 * np.sin(rows / 60)
    galaxy = 3000 * np.exp(-np.hypot(rows - 115, columns - 115) / 5)
    [found] = sensors(expose(stars(240)[0] + galaxy, MOFFAT, sky), MOFFAT)
    floor = (found.floor_at(range(240), range(240), torch.zeros(1)).numpy() - OFFSET) / GAIN
    depth = (sky - floor) / np.sqrt(sky)
    assert depth.min() > -0.5 and depth.max() < 1 and 0.15 < np.median(depth) < 0.5


def test_rays_are_marked_and_leave_the_noise_estimate_alone():
    clean = expose(stars()[0], MOFFAT, 300)
    hit = clean.copy()
    hit[33, 55:64] = hit[88:93, 60:62] = 40000
    hit[120, 34] = 4000
    [before], [after] = sensors(clean, MOFFAT), sensors(hit, MOFFAT)
    assert np.array_equal(after.strays[0], hit != clean)
    assert after.law.dark_variance == pytest.approx(before.law.dark_variance, rel=0.03)
    assert after.law.gain == pytest.approx(before.law.gain, rel=0.15)


def test_stars_are_not_taken_for_rays_under_a_kernel_that_is_too_wide():
    narrow = ndimage.gaussian_filter(np.pad([[1.0]], 6), 1.2)
    assert sensors(expose(stars(brightest=1e7)[0], narrow, 100), GAUSSIAN)[0].strays is None


def test_given_values_replace_the_estimates():
    image = expose(membranes((96, 96), 500), GAUSSIAN)
    [found] = sensors(image, GAUSSIAN, Camera(2.0, 240.0, 3.0, 245.0), True)
    assert (found.law.gain, found.floor.item()) == (2.0, 245.0)
    assert found.law.pedestal == pytest.approx(240 - 9 / 2)
    [anchored] = sensors(image, GAUSSIAN, Camera(offset=OFFSET, read_noise=READ_NOISE), True)
    assert anchored.law.gain == pytest.approx(GAIN, rel=0.1)


def test_noise_that_was_resampled_counts_at_its_strength_in_the_passband():
    image = ndimage.gaussian_filter(expose(stars(200)[0], MOFFAT, 300), 0.6)
    [found] = sensors(image, MOFFAT, is_certain=True)
    # At the highest frequencies, only a twentieth of the noise's power is left.
    assert 0.5 < found.law.dark_variance / np.var(image[:7]) < 6


def photographed(photo, noise, dtype):
    """A blurred photograph with Gaussian noise, or with shot noise under the sRGB curve."""
    rng, taps = np.random.default_rng(0), GAUSSIAN if photo.ndim == 2 else GAUSSIAN[..., None]
    blurred = signal.fftconvolve(photo / 255, taps, "valid", axes=(0, 1)).clip(0)
    if noise == "shot":
        image = (rng.poisson(2000 * blurred**2.2) / 2000) ** (1 / 2.2)
    else:
        image = blurred + noise * rng.standard_normal(blurred.shape)
    if dtype == np.float32:
        return image.astype(dtype)
    return (image.clip(0, 1) * np.iinfo(dtype).max).round().astype(dtype)


@pytest.mark.parametrize("noise", [0, 0.004, 0.03, "shot"])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.float32])
def test_photographs_are_not_taken_for_photon_counts(noise, dtype):
    dark = np.pad(data.camera()[100:200, 150:300] // 2, 60)
    for photo in (data.camera()[:256, :256], data.astronaut()[::2, ::2], data.text(), dark):
        assert sensors(photographed(photo, noise, dtype), GAUSSIAN) is None


def test_noise_under_one_level_is_not_that_of_photons():
    scene = 40 + 180 * np.linspace(0, 1, 256) ** 8 * np.ones((256, 1))
    noise = np.random.default_rng(0).standard_normal(scene.shape) * np.sqrt(scene / 220)
    faint, strong = ((scene + size * noise).round().astype(np.uint8) for size in (0.8, 4))
    assert sensors(faint, GAUSSIAN) is None and sensors(strong, GAUSSIAN) is not None


def test_real_photographs_are_not_taken_for_photon_counts(real_data):
    for n, path in enumerate(sorted((real_data / "photos").rglob("*.jpg"))[::5]):
        photo = np.asarray(Image.open(path).convert("RGB" if n % 2 else "L"))[:300, :300]
        noise, dtype = [0.002, 0.02, "shot"][n % 3], [np.uint8, np.uint16, np.float32][n // 3 % 3]
        assert sensors(photographed(photo, noise, dtype), GAUSSIAN) is None, path
