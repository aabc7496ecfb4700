import numpy as np
import pytest
import torch
from scipy import signal, special

from ppd_torch.operators import (
    airy_kernel,
    confocal_kernel,
    gaussian_kernel,
    moffat_kernel,
    resample_kernel,
    widefield_kernel,
)

psfmodels = pytest.importorskip("psfmodels")


def reference(planes, na, wavelength, pixel, immersion, sample, depth=0.0, side=21, **more):
    optics = {"NA": na, "ni": immersion, "ni0": immersion, "ng": immersion, "ng0": immersion}
    psf = psfmodels.make_psf(
        planes, side, dxy=pixel, wvl=wavelength, ns=sample, pz=depth, **optics, **more
    )
    return psf / psf.sum()


def distance(kernel, expected):
    return np.linalg.norm(kernel.numpy() - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize(
    ("na", "index", "voxel"),
    [(1.4, 1.515, (0.2, 0.06)), (1.2, 1.333, (0.3, 0.1)), (0.7, 1.0, (0.8, 0.15))],
)
def test_widefield_matches_psfmodels(na, index, voxel):
    kernel = widefield_kernel(na, 0.52, (*voxel, voxel[1]), shape=(11, 21, 21))
    expected = reference(voxel[0] * np.arange(-5, 6), na, 0.52, voxel[1], index, index)
    assert distance(kernel, expected) < 0.02


@pytest.mark.parametrize(
    ("na", "sample", "depth"), [(1.3, 1.33, 8.0), (1.4, 1.33, 4.0), (1.4, 1.47, 15.0)]
)
def test_a_mismatch_of_indices_matches_psfmodels(na, sample, depth):
    kernel = widefield_kernel(
        na, 0.6, (0.25, 0.08, 0.08), 1.515, sample, depth=depth, shape=(13, 21, 21)
    )
    search = depth + np.arange(-2, 2, 0.02)
    axis = reference(search, na, 0.6, 0.01, 1.515, sample, depth, side=3, oversample_factor=1)
    planes = search[axis[:, 1, 1].argmax()] + 0.25 * np.arange(-6, 7)
    assert distance(kernel, reference(planes, na, 0.6, 0.08, 1.515, sample, depth)) < 0.04
    assert distance(kernel.flip(0), kernel.numpy()) > 0.1
    assert kernel.argmax() == kernel.numel() // 2


@pytest.mark.parametrize("pinhole", [0.5, 2.0])
def test_confocal_is_the_laser_focus_times_what_passes_the_pinhole(pinhole):
    planes, pixel = 0.2 * np.arange(-3, 4), 0.02
    laser = reference(planes, 1.4, 0.488, pixel, 1.515, 1.515, side=31, oversample_factor=1)
    emitted = reference(planes, 1.4, 0.52, pixel, 1.515, 1.515, side=81, oversample_factor=1)
    hole = np.hypot(*np.mgrid[-25:26, -25:26]) * pixel < pinhole * 0.61 * 0.52 / 1.4
    expected = laser * signal.fftconvolve(emitted, hole[None], "valid", axes=(1, 2))
    kernel = confocal_kernel(
        1.4, 0.52, (0.2, pixel, pixel), excitation=0.488, pinhole=pinhole, shape=(7, 31, 31)
    )
    assert distance(kernel, expected / expected.sum()) < 0.03


@pytest.mark.parametrize("make", [widefield_kernel, confocal_kernel])
def test_channels_and_single_planes(make):
    both = make(1.2, [0.45, 0.65], (0.4, 0.15, 0.12))
    torch.testing.assert_close(both[0], make(1.2, 0.45, (0.4, 0.15, 0.12), shape=both.shape[1:]))
    torch.testing.assert_close(both.sum((1, 2, 3)), torch.ones(2).double())
    focus = both[1, both.shape[1] // 2]
    plane = make(1.2, 0.65, (0.15, 0.12), shape=focus.shape)
    torch.testing.assert_close(plane, focus / focus.sum(), atol=1e-6, rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1.4, 520, (0.3, 0.1, 0.1)), "micrometres: give 0.52"),
        ((1.4, 0.52, (300, 100, 100)), "micrometres"),
        ((1.4, 0.52, (0.3, 0.1, 0.1), 1.33), "immersion index"),
        ((1.6, 0.52, (0.3, 0.1, 0.1)), "immersion index"),
        ((1.4, 0.52, 0.1), "Z, Y, X"),
        ((1.4, 0.52, (3e-7, 1e-7, 1e-7)), "micrometres"),
    ],
)
def test_impossible_optics_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        widefield_kernel(*arguments)


def test_airy_has_its_dark_ring_at_the_radius():
    kernel = airy_kernel(4.0, 21)
    phase = special.jn_zeros(1, 1)[0] * np.arange(1, 11) / 4
    expected = (2 * special.j1(phase) / phase) ** 2
    np.testing.assert_allclose(kernel[10, 11:] / kernel[10, 10], expected, atol=1e-7)


def test_an_obstructed_airy_pattern_is_the_transform_of_an_annulus():
    radius = np.hypot(*np.mgrid[-512:512, -512:512])
    pattern = np.abs(np.fft.fftshift(np.fft.fft2((radius < 128) & (radius > 0.4 * 128)))) ** 2
    expected = pattern[502:523, 502:523]
    assert distance(airy_kernel(1.2197 * 4, 21, 0.4), expected / expected.sum()) < 0.01


@pytest.mark.parametrize("beta", [1.5, 2.5, 8.0])
def test_moffat_falls_to_half_at_half_its_width(beta):
    kernel = moffat_kernel(4.0, beta)
    middle = len(kernel) // 2
    assert kernel[middle, middle + 2] / kernel[middle, middle] == pytest.approx(0.5)
    assert kernel.sum() == pytest.approx(1)


@pytest.mark.parametrize("pixel", [0.04, 0.05, 0.11])
def test_a_resampled_kernel_matches_one_computed_at_that_size(pixel):
    fine = widefield_kernel(1.3, 0.55, (0.1, 0.05, 0.05), shape=(21, 45, 45))
    resampled = resample_kernel(fine, (0.1, 0.05, 0.05), (0.07, pixel, pixel))
    expected = widefield_kernel(1.3, 0.55, (0.07, pixel, pixel), shape=resampled.shape)
    assert distance(resampled, expected.numpy()) < 0.04


def test_resampling_keeps_the_sum_and_the_centre_of_an_even_kernel():
    resampled = resample_kernel(3 * gaussian_kernel(2.0, 20), (1, 1), (2, 0.5))
    assert resampled.sum() == pytest.approx(3)
    assert resampled.argmax() == resampled.numel() // 2
