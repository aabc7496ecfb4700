"""The kind, size and shape of the blur are found, and an image without one is left alone."""

import numpy as np
import pytest
import torch
from blind_scenes import blurred, hook, likeness, psnr, scene, stored
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage import data

import ppd_torch as ppd
from ppd_torch.estimate.blur import BlurEstimate, keep_sharp_parts
from ppd_torch.operators import disk_kernel, gaussian_kernel, motion_kernel
from ppd_torch.restore import estimate_blur

pytestmark = pytest.mark.filterwarnings("ignore::ppd_torch.core.notes.RestorationWarning")


@pytest.mark.parametrize(
    ("kernel", "kind", "size", "least_gain"),
    [
        (hook(), "shake", 15, 6),
        (motion_kernel(13, 30), "motion", 13, 4),
        (disk_kernel(4.5), "defocus", 9, 3),
        (gaussian_kernel(1.8), "gaussian", 1.8 * 2.355, 2),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_kind_of_blur_is_found_and_undone(kernel, kind, size, least_gain):
    image, truth = blurred(scene(), kernel)
    restored, info = ppd.deblur(stored(image), return_info=True)
    assert info.blur[0].kind == kind
    assert info.blur[0].size == pytest.approx(size, rel=0.15)
    assert likeness(info.blur[0].kernel, kernel) > 0.93
    assert psnr(restored, truth) > psnr(stored(image), truth) + least_gain


def test_a_blur_of_light_is_told_from_a_blur_of_stored_values():
    kernel = disk_kernel(4.5)
    of_light = stored(blurred(scene() ** 2.2, kernel)[0].clip(0) ** (1 / 2.2), 0.002, quality=92)
    estimate = estimate_blur(of_light)
    assert (estimate.linear_light, estimate.size) == (True, pytest.approx(9, rel=0.05))
    assert estimate_blur(stored(blurred(scene(), kernel)[0], 0.002)).linear_light is False


def test_a_long_shake_is_found():
    kernel = hook(61, turns=0.35)
    image = stored(blurred(scene(512), kernel)[0])
    assert likeness(ppd.estimate_psf(image), kernel) > 0.8


def test_the_trails_of_lamps_give_the_kernel():
    rng, light = np.random.default_rng(1), 0.01 * scene() ** 2.2
    light[tuple(rng.integers(20, 204, (2, 14)))] = rng.uniform(5, 80, 14)
    image = stored(blurred(light, hook(17))[0].clip(0, 1) ** (1 / 2.2), 0.008, quality=90)
    assert likeness(ppd.estimate_psf(image), hook(17)) > 0.85


def test_a_border_and_missing_pixels_do_not_hide_the_blur():
    image = np.pad(stored(blurred(scene(), hook())[0]) / 255, 14, constant_values=1)
    usable = np.random.default_rng(0).random(image.shape) > 0.02
    usable[60:90, 100:140] = False
    estimate = estimate_blur(np.where(usable, image, np.nan), mask=usable)
    assert likeness(estimate.kernel, hook()) > 0.9


def test_images_of_several_sizes_share_one_estimate():
    images = [
        stored(blurred(own, hook())[0])
        for own in (scene(180), data.camera()[60:260, 160:380] / 255)
    ]
    assert likeness(estimate_blur([*images, images[0][:8, :8]]).kernel, hook()) > 0.9


def white_text():
    image = Image.new("L", (200, 160))
    for row in range(6):
        text = "sharp letters 0123 in lines"[row:]
        ImageDraw.Draw(image).text((4, 25 * row), text, 255, ImageFont.load_default(18))
    return np.array(image)


def before_a_blurred_background():
    background = ndimage.convolve(data.coffee()[50:250, 150:400, 1] / 255, disk_kernel(5.0).numpy())
    background[50:170, 70:160] = scene(300)[10:130, 90:180]
    return stored(background)


SHARP = {
    "portrait": lambda: stored(scene(180), quality=85),
    "bricks": lambda: data.brick()[:320, :320],
    "checkerboard": data.checkerboard,
    "white text": white_text,
    "subject in focus": before_a_blurred_background,
    "noise": lambda: stored(np.full((96, 96), 0.5), 0.1),
    "ramp": lambda: stored(np.linspace(0, 1, 96) * np.ones((96, 1)), 0),
    "blank": lambda: np.zeros((64, 64), np.uint8),
    "tiny": lambda: stored(scene(20)),
}


@pytest.mark.parametrize("name", SHARP)
def test_an_image_without_a_uniform_blur_comes_back_as_it_was(name):
    image = SHARP[name]()
    restored, info = ppd.deblur(image, return_info=True)
    assert np.array_equal(restored, image)
    assert any("left as it was" in note for note in info.notes[0])


@pytest.mark.parametrize("dtype", [torch.uint8, torch.float64])
def test_a_sharp_part_is_handed_back_and_the_rest_is_not(dtype):
    kernel, sharp = disk_kernel(4.0), 0.8 * scene(256)
    image = ndimage.convolve(sharp, kernel.numpy())
    image[20:100, 70:150] = sharp[20:100, 70:150]
    observed = torch.from_numpy(stored(image))[None].to(dtype)
    kept = keep_sharp_parts(
        observed, torch.zeros_like(observed), BlurEstimate(kernel, "defocus", 8)
    )
    assert torch.equal(kept[:, 30:90, 85:135], observed[:, 30:90, 85:135])
    assert not kept[:, 150:].any()
