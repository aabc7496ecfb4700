"""The PSF from the stars, against the formula that they were drawn from."""

import numpy as np
import pytest
import torch
from scipy import ndimage
from sky_scenes import SKY, counted, drawn, galaxies, psf, star_grid, star_table

import ppd_torch as ppd
from ppd_torch.estimate.stars._moffat import _model
from ppd_torch.estimate.stars._psf import psf_from_stars


def distance(kernel, truth):
    """In the Euclidean norm and relative, over the middle 15 × 15 taps."""
    ours, true = (
        np.asarray(k)[len(k) // 2 - 7 :, len(k) // 2 - 7 :][:15, :15] for k in (kernel, truth)
    )
    return np.linalg.norm(ours - true) / np.linalg.norm(true)


def test_the_slopes_of_the_profile_are_its_finite_differences():
    x = np.array([[1.3, 0.2, -0.4, 1.1, 0.15, -0.2, 0.1, 0.3, -0.2, 0.1, 0.2, -0.3, 0.35]])
    offsets = np.argwhere(np.ones((9, 9))).T - 4.0
    steps = [
        _model(x + step, offsets)[0] - _model(x - step, offsets)[0] for step in 1e-6 * np.eye(13)
    ]
    np.testing.assert_allclose(_model(x, offsets)[1][0], np.concatenate(steps) / 2e-6, atol=1e-5)


@pytest.mark.parametrize(
    ("fwhm", "stretch", "unit"), [(2.2, 1, 1), (3.6, 1.4, 1e-18), (6, 1, 1e12)]
)
def test_the_kernel_is_that_of_the_stars_in_any_units(fwhm, stretch, unit):
    image = unit * (counted(drawn(star_table(160, 25), 160, fwhm, stretch)) - SKY)
    kernel = ppd.estimate_psf(image, kind="stars")
    assert float(kernel.sum()) == pytest.approx(1) and distance(kernel, psf(fwhm, stretch)) < 0.03


def saturated(image):
    return (image + drawn(star_table(200, 25, 3e6, 3e7, seed=5), 200, 3.5)).clip(max=4e4)


def hot(image):
    return image + 5000 * (np.random.default_rng(0).random(image.shape) < 0.002)


def among_galaxies(image):
    return image + galaxies(200, 30, 3.5)


def crowded(image):
    return image + drawn(star_table(200, 400, 1e3, seed=5), 200, 3.5)


@pytest.mark.parametrize("spoil", [saturated, hot, among_galaxies, crowded])
def test_what_is_no_single_star_stays_out(spoil):
    image = spoil(counted(drawn(star_table(200, 20), 200, 3.5)))
    assert distance(ppd.estimate_psf(image, kind="stars"), psf(3.5)) < 0.06


def test_stars_are_found_on_a_nebula_that_outshines_them():
    ripples = ndimage.gaussian_filter(np.random.default_rng(2).standard_normal((200, 200)), 10)
    nebula = 3000 * np.exp(0.7 * ripples / ripples.std())
    image = counted(nebula + drawn(star_table(200, 50, 5e3), 200, 3.5))
    assert distance(ppd.estimate_psf(image), psf(3.5)) < 0.06


def test_a_shape_that_is_not_moffats_is_kept():
    def with_ghost(image):
        return 0.9 * image + 0.1 * np.roll(image, 4, 1)

    found = psf_from_stars(counted(with_ghost(drawn(star_grid(128), 128, 3))))
    assert (
        distance(found.kernels[0, 0], with_ghost(psf(3))) < distance(psf(3), with_ghost(psf(3))) / 2
    )


def test_a_width_that_grows_across_the_field_is_followed():
    table = star_grid(148)
    image = counted(drawn(table, 148, 3 + table[:, 1] / 147))
    np.testing.assert_allclose(psf_from_stars(image).widths, [np.linspace(3, 4, 5)] * 5, rtol=0.03)
    assert psf_from_stars(counted(drawn(table, 148, 3))).widths.shape == (1, 1)

    sharp, info = ppd.deblur(image, return_info=True)
    assert info.blur[0].kind == "stars" and info.likelihood == ["photons"]
    assert "from 3.0 to 4.0" in info.notes[0][0] and info.misfit < 1.3
    within = 25 * ndimage.uniform_filter(sharp - SKY, 5)[tuple(table[:, :2].round().astype(int).T)]
    np.testing.assert_allclose(within, table[:, 2], rtol=0.06)


def test_stars_wider_than_the_limit_are_not_used():
    with pytest.warns(UserWarning, match="too few stars"):
        ppd.estimate_psf(counted(drawn(star_grid(88), 88, 4)), kind="stars", max_size=3)


def test_each_colour_has_its_own_kernel():
    planes = [counted(drawn(star_grid(88), 88, fwhm), n) for n, fwhm in enumerate((2.5, 3, 4))]
    image = torch.from_numpy(np.stack(planes))
    for kernels in (
        ppd.estimate_psf(image, kind="stars"),
        ppd.deblur(image, return_info=True)[1].psf[0],
    ):
        for kernel, fwhm in zip(kernels, (2.5, 3, 4), strict=True):
            assert distance(kernel, psf(fwhm)) < 0.03


@pytest.mark.parametrize("light", [galaxies(160, 25, 3.5), drawn(star_table(160, 2), 160, 3), 0])
def test_with_too_few_stars_nothing_is_changed(light):
    image = counted(light + np.zeros((160, 160)))
    with pytest.warns(UserWarning, match="too few stars"):
        assert ppd.estimate_psf(image, kind="stars").shape == (1, 1)
    with pytest.warns(UserWarning, match="too few stars"):
        np.testing.assert_array_equal(ppd.deblur(image, "stars"), image)


@pytest.mark.parametrize("image", [np.zeros((40, 40)), np.ones((3, 50)), np.full((40, 40), np.nan)])
def test_an_image_without_anything_has_no_stars(image):
    assert psf_from_stars(image) is None


@pytest.mark.parametrize("order", [1, 3])
def test_a_registered_stack_grows_no_false_stars(order):
    table, rng = star_grid(128)[::5], np.random.default_rng(0)
    frames = [
        ndimage.shift(
            counted(drawn(table + np.r_[by, 0], 128, 3), n), -by, order=order, mode="mirror"
        )
        for n, by in enumerate(rng.uniform(-2, 2, (8, 2)))
    ]
    image, is_empty = np.mean(frames, 0) - SKY, drawn(table, 128, 3) < 0.5
    sharp, info = ppd.deblur(image, psf(3), return_info=True)
    assert info.likelihood == ["photons"] and float(info.noise) == pytest.approx(
        (SKY / 8) ** 0.5, 0.15
    )
    assert sharp[is_empty].max() < 5 * image[is_empty].std()
    assert sharp.sum() == pytest.approx(image.sum(), rel=0.03)


def test_flickering_pixels_on_a_faint_sky_are_no_misfit():
    image, rng = counted(drawn(star_table(128, 10, 1e3, 3e3), 128, 5)), np.random.default_rng(1)
    image += (rng.random(image.shape) < 0.008) * rng.choice([-90, 90], image.shape)
    notes = ppd.deblur(image, psf(5), likelihood="photons", return_info=True)[1].notes[0]
    assert not any(note.is_warning for note in notes)


def test_a_small_cut_out_without_its_sky_is_a_measurement():
    light = galaxies(48, 3, 3.5)
    image = (counted(light) - SKY) / 100
    sharp, info = ppd.deblur(image, psf(3.5), return_info=True)
    assert info.likelihood == ["photons"] and sharp.max() > 1.5 * image.max()
    assert sharp.min() > image.min() / 2 and sharp.sum() == pytest.approx(image.sum(), rel=0.03)


@pytest.mark.parametrize(("name", "fwhm"), [("M51.fits", 2.5), ("m13_rice.fits", 3.2)])
def test_real_stars_have_the_width_that_photutils_finds(real_data, name, fwhm):
    fits, photutils = pytest.importorskip("astropy.io.fits"), pytest.importorskip("photutils.psf")
    image = fits.getdata(real_data / "astro" / name).astype(np.float32)
    found = psf_from_stars(image)
    light = image - ndimage.median_filter(image, 15)
    theirs = photutils.fit_fwhm(light, xypos=found.places[:, ::-1], fwhm=fwhm, fit_shape=5)
    assert found.widths.mean() == pytest.approx(np.median(theirs), rel=0.1)
