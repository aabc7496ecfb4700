"""Blur that varies over the picture is found and undone, and what was meant is left alone."""

import pickle

import numpy as np
import pytest
import torch
from blind_scenes import hook, likeness, scene, stored
from scipy import ndimage
from skimage import data

import ppd_torch as ppd
from ppd_torch.estimate.blur import BlurEstimate, KernelField, _estimate
from ppd_torch.estimate.blur._cells import Cells
from ppd_torch.estimate.blur._dictionary import glows, simple_blurs
from ppd_torch.estimate.blur._field import channels_differ, visible_scale, within_reach
from ppd_torch.estimate.blur._picture import Picture
from ppd_torch.estimate.blur._shapes import shake
from ppd_torch.operators import VaryingBlur, disk_kernel, motion_kernel
from ppd_torch.restore import estimate_blur

pytestmark = pytest.mark.filterwarnings("error::ppd_torch.core.notes.RestorationWarning")

GRAVEL = data.gravel()[:224, :320] / 255
LEFT, RIGHT = np.s_[12:-12, 12:128], np.s_[12:-12, 200:-12]


def under(kernel, sharp=GRAVEL):
    return ndimage.convolve(sharp, np.asarray(kernel))


def halves(left, right):
    return stored(np.where(np.arange(320) < 160, left, right))


def gain(result, image, where=..., truth=GRAVEL):
    before, after = (np.mean((own / 255 - truth)[where] ** 2) for own in (image, result))
    return 10 * np.log10(before / after)


def picture(image):
    return Picture.of(torch.from_numpy(image)[None], None)


def test_the_score_prefers_a_kernel_that_it_was_never_trained_on_to_all_simple_ones():
    blurs = simple_blurs().joined([shake(torch.from_numpy(hook()).float())], 1.0)
    for image, best in ((under(hook(), scene()), len(blurs.kernels) - 1), (scene(), 0)):
        cells = Cells(picture(stored(image)))
        assert cells.mean(cells.chances(blurs)).argmax() == best


def test_a_missed_focus_is_undone_at_each_depth():
    image = halves(under(disk_kernel(3.0)), under(disk_kernel(6.0)))
    result, info = ppd.deblur(image, return_info=True)
    assert info.blur[0].kind == "field"
    assert min(gain(result, image, LEFT), gain(result, image, RIGHT)) > 2


def test_what_moved_is_restored_and_the_sharp_rest_stays():
    image = halves(GRAVEL, under(motion_kernel(13, 35)))
    result = ppd.deblur(image)
    assert np.array_equal(result[LEFT], image[LEFT])
    assert gain(result, image, RIGHT) > 2


def test_a_defocused_background_stays_unless_the_field_is_asked_for():
    image = halves(GRAVEL, under(disk_kernel(4.0)))
    result, info = ppd.deblur(image, return_info=True)
    assert np.array_equal(result, image)
    assert 'psf="field"' in info.notes[0][0]
    result = ppd.deblur(image, "field")
    assert np.mean(result[LEFT] == image[LEFT]) > 0.98
    assert gain(result, image, RIGHT) > 2


def test_a_soft_channel_gets_kernels_of_its_own():
    sharp = GRAVEL[:160, :160]
    image = stored(np.stack([sharp, sharp, under(disk_kernel(4.0), sharp)], -1))
    field = ppd.estimate_psf(image, "field")
    again = VaryingBlur(field, "symmetric")(torch.tensor(sharp).expand(3, -1, -1).float())
    assert np.abs(again.permute(1, 2, 0).numpy() - image / 255).mean() < 0.012
    result = ppd.deblur(image)
    assert np.array_equal(result[..., :2], image[..., :2])
    assert gain(result[..., 2], image[..., 2], truth=sharp) > 2


def test_a_wide_blur_is_read_on_a_reduced_copy():
    sharp = data.gravel() / 255
    wide = ndimage.uniform_filter1d(sharp, 41)
    assert [visible_scale(picture(stored(own))).factor for own in (sharp, wide)] == [1, 2]


def known_field(kernel, factor):
    parts = torch.ones(3, 4, 1, 1, dtype=torch.uint8)
    field = KernelField(kernel[None].float(), parts, factor, 0.004, 0.008)
    return BlurEstimate(field.enlarged().basis[0], "field", 12.0, linear_light=False, field=field)


@pytest.mark.parametrize("arguments", [{}, {"tile": 144}, {"prior": "frame"}, {"prior": "tv"}])
def test_the_field_of_a_reduced_copy_serves_every_solver(arguments):
    truth = GRAVEL[:121, :241]
    image = stored(under(disk_kernel(5.0), truth))
    result = ppd.deblur(image, known_field(disk_kernel(2.5), 2), **arguments)
    assert gain(result, image, np.s_[10:-10, 10:-10], truth) > 1.5


def test_the_field_of_a_large_image_has_a_size_that_psf_can_read():
    basis = torch.stack([disk_kernel(12.0).float(), torch.eye(25) / 25])
    parts = torch.zeros(30, 40, 1, 2, dtype=torch.uint8)
    parts[:, :20, :, 0] = parts[:, 20:, :, 1] = 64
    kernels = KernelField(basis, parts, 8, 0.004, 0.008).enlarged().kernels()
    assert kernels.numel() <= 2**23
    assert likeness(kernels[0, 0], disk_kernel(96.0)) > 0.98
    assert likeness(kernels[-1, -1], disk_kernel(96.0)) < 0.5


def test_a_sky_keeps_some_of_its_grain():
    image = stored(np.where(np.arange(128) < 40, under(disk_kernel(3.0))[:96, :128], 0.6), 0.006)
    result = ppd.deblur(image, known_field(disk_kernel(3.0), 1))
    grains = [own[:, 64:].astype(float).ravel() for own in (image, result)]
    assert np.corrcoef(grains)[0, 1] > 0.6
    assert 0.3 < grains[1].std() / grains[0].std() < 1


def test_a_very_long_field_draws_a_warning(monkeypatch):
    image = stored(under(motion_kernel(15, 20)))
    assert not estimate_blur(image, "field").notes
    monkeypatch.setattr("ppd_torch.estimate.blur._field._LONGEST_TRUSTED", 10)
    with pytest.warns(UserWarning, match="ghosts"):
        ppd.deblur(image, "field")


def test_a_field_belongs_to_one_image():
    with pytest.raises(ValueError, match="belongs to one image"):
        ppd.estimate_psf(torch.rand(2, 1, 40, 40), "field")
    assert ppd.estimate_psf(np.zeros((40, 40)), "field").shape == (2, 2, 1, 1)


def test_an_estimate_that_was_pickled_without_a_field_loads():
    old = BlurEstimate(torch.ones(1, 1), "none", 0.0)
    del vars(old)["field"]
    assert pickle.loads(pickle.dumps(old)).psf.shape == (1, 1)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_small_sharp_subject_is_noted_and_left_alone(seed):
    rows, columns = np.indices(GRAVEL.shape)
    is_subject = np.hypot(rows - 90 - 30 * seed, columns - 160) < 36
    image = stored(np.where(is_subject, GRAVEL, under(disk_kernel(6.0))))
    result, info = ppd.deblur(image, return_info=True)
    assert np.array_equal(result, image)
    assert info.notes[0][0].topic == "meant"


def test_a_sharp_picture_is_not_searched(monkeypatch):
    monkeypatch.setattr(_estimate, "best_candidate", None)
    assert estimate_blur(stored(GRAVEL)).kind == "none"


def test_channels_differ_only_if_their_blur_does():
    colours = data.coffee()[100:300, 200:400] / 255

    def shot(*radii):
        planes = [under(disk_kernel(r), colours[..., c]) for c, r in enumerate(radii)]
        pixels = stored(np.stack(planes, -1), quality=90 if len({*radii}) == 1 else None)
        return Picture.of(torch.from_numpy(pixels).permute(2, 0, 1), None)

    assert [channels_differ(shot(*own)) for own in ((4, 4, 4), (3, 5.5, 3))] == [False, True]


def test_a_movement_that_is_too_long_for_a_window_stays():
    sharp = data.gravel()[:300] / 255
    short, long = (ndimage.uniform_filter1d(sharp, length) for length in (13, 49))
    cells = Cells(picture(stored(np.where(np.arange(512) < 256, short, long))))
    stays = within_reach(cells, cells.chances(simple_blurs()))[..., 0]
    assert stays[:, :5].max() < 0.1
    assert stays[:, -5:].mean() > 0.8


@pytest.mark.parametrize("gamma", [1.0, 2.2])
def test_a_field_tells_whether_its_blur_acted_on_light(gamma):
    moved = under(motion_kernel(13, 35), scene(256) ** gamma).clip(0) ** (1 / gamma)
    assert estimate_blur(stored(moved, 0.002), "field").linear_light == (gamma > 1)


def test_lamps_that_no_sensor_clipped_do_not_hide_the_kernel():
    light = 0.5 * (data.coffee()[60:300, 160:400] / 255) ** 2.2
    for row, column in np.random.default_rng(0).integers(20, 220, (6, 2)):
        light[row : row + 3, column : column + 3] = 25, 20, 12
    image = ndimage.convolve(light, hook()[..., None])
    image += 0.003 * np.random.default_rng(1).standard_normal(image.shape)
    assert likeness(ppd.estimate_psf(image.astype(np.float32)), hook()) > 0.9


@pytest.mark.parametrize(
    ("psf", "sharp_columns", "sharp_channels"), [("auto", 60, 0), ("field", 0, 2)]
)
def test_the_default_dtype_changes_no_field(psf, sharp_columns, sharp_channels):
    sharp = np.tile(GRAVEL[:96], (1, 2))[:, :380]
    moved = np.where(np.arange(380) < sharp_columns, sharp, under(motion_kernel(11, 35), sharp))
    image = stored(np.stack([sharp] * sharp_channels + [moved] * (3 - sharp_channels), -1))
    usual = ppd.deblur(image, psf)
    simple_blurs.cache_clear()
    glows.cache_clear()
    torch.set_default_dtype(torch.float64)
    try:
        result, kernels = ppd.deblur(image, psf), ppd.estimate_psf(image, "field")
    finally:
        torch.set_default_dtype(torch.float32)
    assert kernels.dtype == torch.float32
    assert np.abs(result - 1.0 * usual).mean() < 0.2 < np.abs(result - 1.0 * image).mean()


def test_a_dim_picture_with_few_photons_is_helped():
    sharp = data.astronaut()[:200, 120:320] / 255
    counts = np.random.default_rng(0).poisson(15 * under(hook()[..., None], sharp**2.2).clip(0))
    image, truth = stored((counts / 200) ** (1 / 2.2), 0), sharp * (15 / 200) ** (1 / 2.2)
    estimate = BlurEstimate(torch.from_numpy(hook()).float(), "shake", 15.0, (), 4.0, True)
    assert gain(ppd.deblur(image, estimate), image, truth=truth) > 1
