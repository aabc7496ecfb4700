"""`resolution=`, measured by photutils."""

import numpy as np
import pytest
import torch
from scipy import ndimage, signal
from sky_scenes import SKY, counted, drawn, psf, star_grid

import ppd_torch as ppd
from ppd_torch.operators import Blur, gaussian_kernel

SIZE, PIXEL = 108, 0.68  # photutils takes the FWHM of a square pixel out of its widths.
TABLE = star_grid(SIZE)
GALAXY = 2000 * np.exp(-np.hypot(np.hypot(*np.ogrid[-69:69, -69:69]), 15) / 40)


def on_galaxy(light, fwhm):
    return counted(light + signal.fftconvolve(GALAXY, psf(fwhm) / psf(fwhm).sum(), "valid"))


def measured(light, table):
    """The (y, x, flux) and the FWHM of each star."""
    fit = pytest.importorskip("photutils.psf").fit_2dgaussian
    found = fit(light, xypos=table[:, 1::-1], fwhm=2, fix_fwhm=False, fit_shape=7).results
    return np.c_[found["y_fit"], found["x_fit"], found["flux_fit"]], np.hypot(
        found["fwhm_fit"], PIXEL
    )


@pytest.mark.parametrize(
    ("kernel", "stretch", "options"),
    [(psf(4, 1.4), 1.4, {}), ("auto", 1.4, {}), (psf(4), 1, {"tile": 80})],
    ids=["given", "from the stars", "in tiles"],
)
def test_stars_on_a_galaxy_are_round_and_keep_flux_and_place(kernel, stretch, options):
    image = on_galaxy(drawn(TABLE, SIZE, 4, stretch), 4)
    sharp, info = ppd.deblur(image, kernel, resolution=2.2, return_info=True, **options)
    ground = SKY + GALAXY[15:-15, 15:-15]
    found, widths = measured(sharp - ground, TABLE)
    np.testing.assert_allclose(found[:, :2], TABLE[:, :2], atol=0.1)
    np.testing.assert_allclose(found[:, 2], TABLE[:, 2], rtol=0.05)
    np.testing.assert_allclose(widths, 2.2, rtol=0.03)
    assert (sharp / ground).min() > 0.9 and info.misfit < 1.2


@pytest.mark.parametrize("apart", [2.4, 4.6])
def test_a_blend_comes_apart(apart):
    pair, (y, x) = np.array([[24.3, 22.0, 2e5], [24.0, 22 + apart, 1e5]]), np.ogrid[:48, :48]
    sharp = ppd.deblur(counted(drawn(pair, 48, 4)), psf(4), resolution=2.3548)
    truth = sum(f / (2 * np.pi) * np.exp(-((y - r) ** 2 + (x - c) ** 2) / 2) for r, c, f in pair)
    assert np.abs(sharp - SKY - truth).max() < 0.05 * truth.max()


def test_a_nebula_is_sharpened_to_that_width_and_grows_no_stars():
    field = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((120, 120)), 4)
    scene = 8000 * np.exp(-((3 * field / field.std()) ** 2))
    image = counted(signal.fftconvolve(scene, psf(5), "valid").clip(0))
    truth = SKY + ndimage.gaussian_filter(scene, 2.5 / 2.355)[15:-15, 15:-15]
    error = ppd.deblur(image, psf(5), resolution=2.5) - truth
    assert error.std() < 0.2 * (image - truth).std() and error.max() < 0.2 * truth.max()


@pytest.mark.parametrize("options", [{"prior": "tv"}, {"scale": 2}, {"likelihood": "poisson"}])
def test_any_other_model_is_seen_through_the_gaussian(options):
    torch.manual_seed(0)
    image = Blur(gaussian_kernel(2.0), "symmetric")(torch.rand(4, 4).kron(torch.ones(8, 8)))
    plain, soft = (
        ppd.deblur(
            image, gaussian_kernel(2.0), noise=0.01, iterations=10, resolution=width, **options
        )
        for width in (None, 3)
    )
    np.testing.assert_allclose(soft, ndimage.gaussian_filter(plain, 3 / 2.3548), atol=2e-3)


@pytest.mark.parametrize("resolution", [0, -1, float("nan"), "fine"])
def test_a_resolution_must_be_a_positive_number(resolution):
    with pytest.raises((ValueError, TypeError), match="resolution"):
        ppd.deblur(torch.rand(16, 16), psf(2), resolution=resolution)
