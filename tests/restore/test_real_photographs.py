"""Ordinary images that break the model must not come back worse, or not in silence."""

import io
import warnings

import numpy as np
import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, signal
from skimage import data

import ppd_torch as ppd
from ppd_torch.estimate.pixels._bars import bar_widths
from ppd_torch.functions import L1
from ppd_torch.operators import Gradient, disk_kernel, gaussian_kernel, motion_kernel

pytestmark = pytest.mark.filterwarnings("error::ppd_torch.restore.RestorationWarning")

SCENES = [
    data.chelsea()[60:220, 120:300],
    data.coffee()[40:200, 250:430],
    data.rocket()[220:380, 230:410],
]
CAT = SCENES[0] / 255
KERNELS = {
    "gaussian": gaussian_kernel(1.8).numpy(),
    "disk": disk_kernel(3.5).numpy(),
    "motion": motion_kernel(11, 35).numpy(),
}
TOO_WIDE = {
    "gaussian": gaussian_kernel(3.6).numpy(),
    "disk": disk_kernel(7.0).numpy(),
    "motion": motion_kernel(22, 35).numpy(),
}
every_kernel = pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)


def shoot(kernel, scene=CAT, noise=0.004, seed=0):
    """The truth and its observation, channels last."""
    seen = signal.fftconvolve(scene, kernel[..., None], "valid", axes=(0, 1))
    top, left = (side // 2 for side in kernel.shape)
    truth = scene[top : top + seen.shape[0], left : left + seen.shape[1]].copy()
    return truth, seen + noise * np.random.default_rng(seed).standard_normal(seen.shape)


def as_bytes(image):
    return (image.clip(0, 1) * 255).round().astype(np.uint8)


def as_jpeg(image, quality=90):
    file = io.BytesIO()
    Image.fromarray(as_bytes(image)).save(file, "JPEG", quality=quality)
    return np.array(Image.open(file)) / 255


def gain(restored, observed, truth, where=np.s_[:]):
    errors = [
        np.mean((x[where] / 255 - truth[where].clip(0, 1)) ** 2) for x in (observed, restored)
    ]
    return 10 * np.log10(errors[0] / errors[1])


def cover(kind, size):
    """Where paint lies on an image of this size."""
    sheet = Image.new("1", size[::-1])
    draw = ImageDraw.Draw(sheet)
    if kind == "bars":
        draw.rectangle((0, 0, size[1], 17), 1)
        draw.rectangle((0, size[0] - 11, size[1], size[0]), 1)
    elif kind == "border":
        draw.rectangle((0, 0, size[1] - 1, size[0] - 1), outline=1, width=5)
    elif kind == "corners":
        return ~np.array(Image.new("1", size[::-1], 1).rotate(12))
    elif kind == "caption":
        draw.text((20, 100), "12 Aug 1994", 1, ImageFont.load_default(18))
    elif kind == "box":
        draw.rectangle((40, 50, 100, 80), 1)
    elif kind == "column":
        draw.line((70, 0, 70, size[0]), 1)
    else:
        return np.random.default_rng(1).random(size) < 0.002
    return np.array(sheet)


PAINTS = ["bars", "border", "corners", "caption", "box", "column", "pixels"]


@every_kernel
@pytest.mark.parametrize("kind", PAINTS)
@pytest.mark.parametrize("level", [16 / 255, 1.0])
def test_untouched_pixels_come_back_and_spoil_nothing(kernel, kind, level):
    truth, observed = shoot(kernel)
    painted = cover(kind, truth.shape[:2])
    clean, marked = as_bytes(observed), as_bytes(np.where(painted[..., None], level, observed))
    restored, info = ppd.deblur(marked, kernel, return_info=True)
    assert (restored == marked)[painted].mean() > 0.97
    assert "never touched" in info.notes[0][0]
    far = ~ndimage.binary_dilation(painted, iterations=6)
    assert (
        gain(restored, clean, truth, far) > gain(ppd.deblur(clean, kernel), clean, truth, far) - 0.8
    )


@pytest.mark.parametrize("kernel", [gaussian_kernel(1.3).numpy(), motion_kernel(6, 20).numpy()])
def test_a_bold_white_caption_under_a_slight_blur_is_not_taken_for_lights(kernel):
    truth, observed = shoot(kernel, 0.5 * CAT)
    sheet = Image.new("L", truth.shape[1::-1])
    ImageDraw.Draw(sheet).text((8, 60), "24 Lake", 255, ImageFont.load_default(34), stroke_width=1)
    letters = np.array(sheet)[..., None] / 255
    truth, observed = (x + letters * (1 - x) for x in (truth, observed))
    assert gain(ppd.deblur(as_bytes(observed), kernel), as_bytes(observed), truth) > 0


@pytest.mark.parametrize(
    "options", [{"weight": 3e-4}, {"prior": "learned"}, {"tile": 130}, {"method": "admm"}]
)
def test_bars_are_left_out_whatever_else_is_asked(options):
    kernel = KERNELS["disk"]
    truth, observed = (np.pad(x, ((150, 12), (0, 0), (0, 0))) for x in shoot(kernel))
    observed = as_bytes(observed)
    restored = ppd.deblur(observed, kernel, **options)
    assert gain(restored, observed, truth) > 2 and not restored[:150].any()


def test_a_bar_of_any_width_is_measured_exactly_or_not_at_all():
    found = []
    for width in range(1, 48):
        image = 0.5 + 0.3 * torch.rand(1, 48, 40)
        image[:, :width] = 0
        found.append(bar_widths(image, disk_kernel(4.0), 1.0)[0])
        assert found[-1] in (0, width)
    assert found[2:20] == list(range(3, 21))


def test_a_wide_border_is_found_though_it_differs_little_from_the_image():
    image = torch.full((1, 120, 120), 0.5)
    image[:, 20:-20, 20:-20] = 0.62
    assert bar_widths(image, gaussian_kernel(2.0), 1.0) == [20] * 4


def test_a_coloured_border_is_found_after_jpeg_has_smeared_its_hue():
    image = np.tile([1.0, 0.5, 0.1], (120, 120, 1))
    image[9:-9, 9:-9] = 0.35, 0.45, 0.5
    image = torch.from_numpy(as_jpeg(image)).permute(2, 0, 1)
    assert bar_widths(image, gaussian_kernel(2.0), 1.0) == [9] * 4


def test_the_papers_model_leaves_bars_out_too():
    observed = as_bytes(np.pad(shoot(KERNELS["disk"])[1], ((12, 12), (0, 0), (0, 0))))
    restored, info = ppd.deblur(observed, KERNELS["disk"], prior="wavelet", return_info=True)
    assert not restored[:12].any() and "never touched" in info.notes[0][0]


def drawn(kind):
    if kind == "stars":
        scene, rng = np.full((160, 180), 0.02), np.random.default_rng(0)
        scene[tuple(rng.integers(0, 160, (2, 60)))] = rng.uniform(0.3, 1, 60)
        scene = ndimage.maximum_filter(scene, 2)
        return np.dstack([scene] * 3)
    sheet = Image.new("RGB", (180, 160), "white")
    for row in range(30, 130, 20):
        ImageDraw.Draw(sheet).text(
            (25, row), "Quick brown fox", "black", ImageFont.load_default(16)
        )
    return (
        np.array(sheet) / 255 if kind == "text" else np.dstack([data.horse()[::2, ::2] * 0.8] * 3)
    )


@every_kernel
@pytest.mark.parametrize("kind", ["stars", "text", "silhouette"])
@pytest.mark.parametrize("noise", [0.001, 0.005])
def test_sharp_scenes_and_flat_areas_are_no_damage(kernel, kind, noise):
    truth, observed = shoot(kernel, drawn(kind), noise)
    restored, info = ppd.deblur(as_bytes(observed), kernel, likelihood="gaussian", return_info=True)
    assert not any("never touched" in note for note in info.notes[0])
    assert gain(restored, as_bytes(observed), truth) > 1


@every_kernel
def test_a_clean_image_draws_no_note(kernel):
    info = ppd.deblur(as_bytes(shoot(kernel, noise=0.01)[1]), kernel, return_info=True)[1]
    assert info.notes == [[]] and info.linear_light == [False]
    assert (info.prior, info.likelihood) == (["frame"], ["gaussian"])
    np.testing.assert_allclose(info.psf[0, 0], kernel, atol=1e-12)


@pytest.mark.parametrize("resampling", [Image.Resampling.BICUBIC, Image.Resampling.LANCZOS])
def test_an_enlarged_image_comes_out_clean(resampling):
    kernel = gaussian_kernel(3.0).numpy()
    truth, observed = (x[:141, :162] for x in shoot(kernel, noise=0.01))
    small = Image.fromarray(as_bytes(observed[1::3, 1::3]))
    observed = np.array(small.resize((162, 141), resampling))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert gain(ppd.deblur(observed, kernel), observed, truth) > 1


def night(kernel):
    light = (0.4 * SCENES[0] / 255) ** 2.2
    for place, power in zip(range(25, 140, 22), (6, 60, 15, 40, 10, 25), strict=True):
        light[place : place + 4, (5 * place) % 130 + 20 :][:, :4] = power
    truth, observed = (x.clip(0, 1) ** (1 / 2.2) for x in shoot(kernel, light, 0))
    return truth, as_bytes(observed + 0.005 * np.random.default_rng(0).standard_normal(truth.shape))


@every_kernel
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"prior": "tv"},
        {"prior": "learned"},
        {"method": "condat-vu", "linear_light": True, "iterations": 30},
    ],
    ids=str,
)
def test_lamps_shrink_without_rings_or_dark_centres(kernel, options):
    truth, observed = night(kernel)
    restored = ppd.deblur(observed, kernel, **options)
    lamps = truth.min(2) == 1
    assert gain(restored, observed, truth) > 2
    assert restored[ndimage.binary_erosion(lamps)].min() > 230
    assert np.abs(restored / 255 - truth)[~ndimage.binary_dilation(lamps, iterations=4)].max() < 0.3


@every_kernel
def test_a_sky_that_is_clipped_in_one_channel_stays_smooth(kernel):
    light = np.tile([0.25, 0.55, 1.1], (200, 180, 1))
    light[110:] = 0.5 * CAT[:90] ** 2.2
    light[150:153, 40:43] = light[170:173, 120:123] = 30
    truth, seen = shoot(kernel, light, 0.004)
    observed = as_bytes(seen.clip(0) ** (1 / 2.2))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        restored = ppd.deblur(observed, kernel, linear_light=True)
    assert gain(restored, observed, truth.clip(0) ** (1 / 2.2), np.s_[:70]) > 3


def test_a_sky_that_is_clipped_in_one_channel_keeps_its_colour():
    light = np.tile([0.25, 0.55, 1.1], (200, 180, 1))
    light[:110, :, :2] *= np.linspace(0.6, 1.4, 110)[:, None, None]
    light[110:] = 0.5 * CAT[:90] ** 2.2
    light[150:153, 40:43] = light[170:173, 120:123] = 30
    observed = as_bytes(shoot(KERNELS["disk"], light, 0.002)[1].clip(0) ** (1 / 2.2))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        restored = ppd.deblur(observed, KERNELS["disk"], linear_light=True, prior="learned")
    assert np.abs(restored[:80].mean(1) - observed[:80].mean(1))[:, :2].max() < 2


def test_a_patch_clipped_in_one_channel_keeps_its_other_channels():
    kernel, scene = gaussian_kernel(2.5).numpy(), np.tile([0.8, 0.6, 0.3], (140, 140, 1))
    scene[50:80, 30:110, 0] = 1.3
    scene[100:], scene[118:121, 60:63] = 0.05, 40
    observed = shoot(kernel, scene)[1]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        restored = ppd.deblur(as_bytes(observed), kernel)
    assert abs(restored[47:67, 30:90, 1].mean() / 255 - 0.6) < 0.05


@every_kernel
def test_pale_things_that_touch_white_are_no_sign_of_linear_light(kernel):
    """The stored values were blurred, so a tone curve that is undone would cost decibels."""
    truth, observed = shoot(kernel, (1.6 * CAT).clip(0, 1))
    assert (as_bytes(observed) == 255).mean() > 0.005
    restored, info = ppd.deblur(as_bytes(observed), kernel, return_info=True)
    assert info.linear_light == [False] and gain(restored, as_bytes(observed), truth) > 2


@pytest.mark.parametrize("prior", ["frame", "learned"])
def test_white_things_get_no_coloured_specks(prior):
    kernel, scene = KERNELS["disk"], data.astronaut()[280:440, 320:500] / 255
    truth, seen = (x.clip(0, 1) ** (1 / 2.2) for x in shoot(kernel, (1.2 * scene) ** 2.2, 0))
    observed = as_bytes(
        as_jpeg(seen + 0.005 * np.random.default_rng(0).normal(size=seen.shape), 85)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        restored = ppd.deblur(observed, kernel, prior=prior, linear_light=True)
    whites = ndimage.binary_dilation(truth.min(2) > 0.85, iterations=2)
    assert whites.sum() > 2000
    assert np.mean(np.ptp(restored - 255 * truth, axis=2)[whites] > 50) < 0.01


@every_kernel
def test_a_skyline_under_a_blown_out_sky_is_sharpened(kernel):
    rows, columns = np.indices(CAT.shape[:2])
    depth = rows - 60 - 12 * np.sin(columns / 17)
    light = np.where(depth[..., None] < 0, [1.6, 1.8, 2.0], CAT**2.2)
    truth, seen = (x.clip(0, 1) ** (1 / 2.2) for x in shoot(kernel, light, 0))
    observed = as_bytes(seen + 0.005 * np.random.default_rng(0).normal(size=seen.shape))
    skyline = np.abs(shoot(kernel, depth[..., None], 0)[0][..., 0]) < 20
    # Under a Gaussian, the image shows too little of its tone curve for that to be found.
    restored = ppd.deblur(observed, kernel, linear_light=kernel is KERNELS["gaussian"] or "auto")
    assert gain(restored, observed, truth, skyline) > 1.5


def test_a_blur_of_light_is_recognised_in_any_units():
    kernel = KERNELS["disk"]
    truth, light = shoot(kernel, (data.astronaut()[100:340, 60:300] / 255) ** 2.2, 0)
    noise = 0.003 * np.random.default_rng(0).standard_normal(light.shape)
    truth, observed = truth ** (1 / 2.2), as_bytes(light.clip(0) ** (1 / 2.2) + noise)
    restored, info = ppd.deblur(observed, kernel, return_info=True)
    assert info.linear_light == [True] and "linear light" in " ".join(info.notes[0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for explicit in ({"linear_light": False}, {"weight": 1e-3}, {"method": "admm"}):
            plain, info = ppd.deblur(observed, kernel, return_info=True, **explicit)
            assert info.linear_light == [False]
            assert gain(restored, observed, truth) > gain(plain, observed, truth)
    floats = ppd.deblur(observed / 255, kernel)
    assert gain(255 * floats, observed, truth) > gain(restored, observed, truth) - 0.5
    np.testing.assert_allclose(
        (ppd.deblur(3.0 * observed - 90, kernel) + 90) / 765, floats, atol=2e-3
    )


@pytest.mark.parametrize("offset", [100.0, 0.0], ids=["raw", "clipped at zero"])
@pytest.mark.parametrize("place", [(26, 26), (19, 30)], ids=["centred", "off centre"])
def test_a_measured_bead_works_as_well_as_the_blur(offset, place):
    kernel, rng = KERNELS["gaussian"], np.random.default_rng(0)
    truth, observed = shoot(kernel)
    observed, bead = as_bytes(observed), np.zeros((65, 65))
    top, left = place if offset else (26, 26)
    bead[top : top + 13, left : left + 13] = rng.poisson(3000 * kernel / kernel.max())
    bead = (bead + offset + 4 * rng.standard_normal(bead.shape)).clip(0)
    restored, info = ppd.deblur(observed, bead, return_info=True)
    assert (
        gain(restored, observed, truth) > gain(ppd.deblur(observed, kernel), observed, truth) - 0.3
    )
    assert "measured" in info.notes[0][0]
    assert any("centre" in note for note in info.notes[0]) == ((top, left) != (26, 26))


@pytest.mark.parametrize(
    "kernel",
    [
        np.ones((11, 11)),
        gaussian_kernel(4.0, 9).numpy(),
        gaussian_kernel(12.0, 11).numpy(),
        (1 + np.hypot(*np.mgrid[-20:21, -20:21]) ** 2 / 9) ** -1.5,
        motion_kernel(21, 45).numpy(),
    ],
)
def test_the_wings_of_a_computed_kernel_are_no_background(kernel):
    info = ppd.deblur(np.zeros((8, 8)), kernel, return_info=True)[1]
    np.testing.assert_allclose(info.psf[0, 0], kernel / kernel.sum(), atol=1e-12)


@pytest.mark.parametrize(
    "true", [np.ones((1, 1)), gaussian_kernel(1.5).numpy()], ids=["none", "half"]
)
def test_a_contradicted_kernel_is_used_gently_and_named(true):
    truth, observed = shoot(true)
    observed, kernel = as_bytes(observed), gaussian_kernel(3.2)
    with pytest.warns(UserWarning, match="contradicts the kernel"):
        restored, info = ppd.deblur(observed, kernel, return_info=True)
    with pytest.warns(UserWarning, match="contradicts the kernel"):
        insisted = ppd.deblur(observed, kernel, noise=0.004)
    assert gain(restored, observed, truth) > gain(insisted, observed, truth) + 5
    assert any("contradicts" in note for note in info.notes[0])


def test_a_diverged_solve_is_a_warning_and_names_its_image():
    images = torch.rand(2, 1, 24, 24) * torch.tensor([0.0, 1.0]).view(2, 1, 1, 1)

    class Explosive(L1):
        def conjugate_prox(self, v, step):
            return 1e6 * v

    class Unstable(ppd.Prior):
        def penalty(self, weight, ndim):
            return Gradient("circular"), Explosive(weight)

    with pytest.warns(UserWarning, match=r"DIVERGED.*batch: 1\."):
        info = ppd.deblur(images, np.ones((3, 3)), prior=Unstable(), return_info=True)[1]
    assert info.status[1] == ppd.Status.DIVERGED and not info.notes[0]


def test_a_peak_that_does_not_fit_its_integers_is_named():
    scene = np.full((60, 60, 1), 0.01)
    scene[28:32, 28:32] = 1.8
    observed = (65535 * shoot(KERNELS["gaussian"], scene, 2e-4)[1]).astype(np.uint16)
    with pytest.warns(UserWarning, match="cut off"):
        ppd.deblur(observed, KERNELS["gaussian"])


def test_another_default_device_changes_nothing():
    observed = torch.from_numpy(shoot(KERNELS["disk"])[1]).permute(2, 0, 1)
    observed[:, 50, 50] = 1
    expected = ppd.deblur(observed, KERNELS["disk"])
    with torch.device("meta"):
        assert torch.equal(ppd.deblur(observed, KERNELS["disk"]), expected)


def is_no_worse_or_told(scene, true, is_too_wide, paint, grain, gamma, compress):
    truth, observed = (
        x.clip(0) ** (1 / gamma) for x in shoot(KERNELS[true], (SCENES[scene] / 255) ** gamma, 0)
    )
    noise = ndimage.gaussian_filter(
        np.random.default_rng(scene).standard_normal(truth.shape), (grain, grain, 0)
    )
    observed = observed + 0.008 * noise / noise.std()
    if paint:
        truth, observed = (
            np.where(cover(paint, x.shape[:2])[..., None], scene % 2, x) for x in (truth, observed)
        )
    observed = as_bytes(as_jpeg(observed) if compress else observed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        restored = ppd.deblur(observed, (TOO_WIDE if is_too_wide else KERNELS)[true])
    is_told = any(
        "may be no better" in str(w.message) or "not fit" in str(w.message) for w in caught
    )
    return is_told or gain(restored, observed, truth) > -0.1


@settings(max_examples=40)
@given(
    scene=st.sampled_from(range(len(SCENES))),
    true=st.sampled_from(list(KERNELS)),
    is_too_wide=st.sampled_from([False, False, True]),
    paint=st.sampled_from([None, *PAINTS]),
    grain=st.sampled_from([0.0, 0.7, 1.5]),
    gamma=st.sampled_from([1.0, 2.2]),
    compress=st.booleans(),
)
def test_the_result_is_no_worse_or_comes_with_a_warning(
    scene, true, is_too_wide, paint, grain, gamma, compress
):
    # The next test holds the two kinds of case that can fail.
    assume(not (is_too_wide and grain) and not (paint == "box" and compress))
    assert is_no_worse_or_told(scene, true, is_too_wide, paint, grain, gamma, compress)


@pytest.mark.xfail(strict=True, reason="grain hides a wrong kernel, and JPEG the edge of a box")
@pytest.mark.parametrize(
    "case", [(0, "gaussian", True, None, 0.7, 1.0, False), (1, "disk", False, "box", 0, 1.0, True)]
)
def test_harm_under_grain_or_beside_a_compressed_box_draws_a_warning(case):
    assert is_no_worse_or_told(*case)


@pytest.mark.parametrize("true", ["disk", "motion"])
def test_holding_back_for_a_wrong_kernel_draws_a_warning(true):
    assert is_no_worse_or_told(0, true, True, None, 0, 1.0, False)


@pytest.mark.xfail(strict=True, reason="a kernel that removes less than the blur did fits the data")
def test_a_line_given_for_a_gaussian_draws_a_warning():
    observed = as_bytes(shoot(KERNELS["gaussian"], noise=0.008)[1])
    with pytest.warns(UserWarning, match="kernel"):
        ppd.deblur(observed, KERNELS["motion"])
