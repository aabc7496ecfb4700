"""Stacks as volumes, the kernels of microscopes and telescopes, and cameras that count photons."""

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from scipy import ndimage, signal

import ppd_torch as ppd
from ppd_torch.operators import confocal_kernel, moffat_kernel, widefield_kernel

VOXEL = (0.5, 0.2, 0.2)
rng = np.random.default_rng(0)


def write_stack(name, samples, axes, voxel=VOXEL):
    metadata = {"axes": axes} | ({"spacing": voxel[0], "unit": "um"} if voxel else {})
    resolution = voxel and (1 / voxel[2], 1 / voxel[1])
    tifffile.imwrite(name, samples, imagej=True, metadata=metadata, resolution=resolution)


def gaussian(shape, sigmas):
    point = np.zeros(shape, np.float32)
    point[tuple(side // 2 for side in shape)] = 1
    return ndimage.gaussian_filter(point, sigmas, mode="constant")


def stars(shape, kernel, flux):
    """Photons from a few points on a faint sky, through a camera of gain 2 and offset 100."""
    scene = np.zeros(shape)
    scene[tuple(rng.integers(side // 4, side - side // 4, 4) for side in shape)] = flux
    light = signal.fftconvolve(scene, kernel, "same").clip(0) + 20
    return (2 * rng.poisson(light) + 100).astype(np.uint16)


@pytest.mark.parametrize(
    ("flag", "make"), [("--widefield", widefield_kernel), ("--confocal", confocal_kernel)]
)
def test_each_channel_and_time_is_a_volume_with_its_own_wavelength(command, flag, make):
    stack = rng.random((2, 6, 2, 12, 14), np.float32)
    write_stack("a.tif", stack, "TZCYX")
    command(f"degrade a.tif b.tif {flag} 1.2,0.45,0.65 --boundary zeros")
    for time, channel in np.ndindex(2, 2):
        kernel = make(1.2, (0.45, 0.65)[channel], VOXEL)
        expected = signal.fftconvolve(stack[time, :, channel], kernel, "same")
        np.testing.assert_allclose(tifffile.imread("b.tif")[time, :, channel], expected, atol=1e-4)
    assert "3 wavelengths" in command(f"degrade a.tif c.tif {flag} 1,0.4,0.5,0.6", status=1).err


def test_the_voxel_size_comes_from_the_flag_or_the_file(command):
    write_stack("a.tif", rng.random((6, 12, 14), np.float32), "ZYX", voxel=None)
    assert "--voxel" in command("degrade a.tif b.tif --confocal 1.2,0.5", status=1).err
    flags = "--confocal 1.2,0.5 --voxel 0.4,0.1,0.2 --immersion-index 1.5 --sample-index 1.35"
    command(f"deblur a.tif b.tif {flags} --iterations 1 --save-psf kernels")
    expected = confocal_kernel(1.2, 0.5, (0.4, 0.1, 0.2), 1.5, 1.35, depth=1.2)
    np.testing.assert_allclose(np.load("kernels/a.npy"), expected, atol=1e-9)


def test_a_kernel_of_several_pages_restores_volumes_as_in_python(command):
    kernel = gaussian((5, 7, 7), 1.0)
    stack = stars((10, 20, 22), kernel, 3000)
    tifffile.imwrite("k.tif", kernel)
    tifffile.imwrite("a.tif", stack)
    camera = {"gain": 2, "offset": 100, "read_noise": 1}
    expected = ppd.deblur(torch.from_numpy(stack), kernel, ndim=3, **camera).numpy()
    assert expected.max() > 2 * stack.max()
    flags = "--psf k.tif --gain 2 --offset 100 --read-noise 1 --report report.json"
    assert command(f"deblur a.tif b.tif {flags}").files[0]["likelihood"] == "photons"
    np.testing.assert_allclose(tifffile.imread("b.tif").astype(int), expected, atol=1)
    # The camera's numbers are those of the file, whatever the depth of the result.
    assert "gain of 2 " in command(f"deblur a.tif c.tif {flags} --depth float --verbose").err
    np.testing.assert_allclose(65535 * tifffile.imread("c.tif"), expected, rtol=0.01, atol=2)


def test_a_kernel_is_resampled_to_the_voxels_of_the_image(command):
    write_stack("k.tif", gaussian((25, 41, 41), (3, 4, 4)), "ZYX", voxel=(0.25, 0.1, 0.1))
    write_stack("a.tif", gaussian((13, 21, 21), 0), "ZYX")
    assert "resampled" in command("degrade a.tif b.tif --psf k.tif").err
    expected = gaussian((13, 21, 21), (1.5, 2, 2))
    np.testing.assert_allclose(tifffile.imread("b.tif"), expected, atol=0.06 * expected.max())


def test_a_single_plane_takes_the_kernel_in_focus(command):
    kernel = widefield_kernel(1.2, 0.5, VOXEL, shape=(7, 9, 9)).numpy().astype(np.float32)
    tifffile.imwrite("k.tif", kernel)
    tifffile.imwrite("a.tif", gaussian((9, 9), 0))
    assert "in focus" in command("degrade a.tif b.tif --psf k.tif --boundary zeros").err
    np.testing.assert_allclose(tifffile.imread("b.tif"), kernel[3] / kernel[3].sum(), atol=1e-6)


def test_a_star_that_outgrows_its_type_is_never_cut_in_silence(command):
    fits = pytest.importorskip("astropy.io.fits")
    kernel = moffat_kernel(3, 3).numpy()
    field = stars((48, 48), kernel, 2e5)
    fits.writeto("a.fits", field)
    fits.writeto("k.fits", kernel)
    result = command("deblur a.fits b.fits --psf k.fits --report report.json")
    assert "warning: a.fits" in result.err and "--depth float" in result.files[0]["warnings"][0]
    assert "--depth" not in command("deblur a.fits c.fits --moffat 3,3 --depth float").err
    whole = fits.getdata("c.fits")
    assert whole.max() > 65535 and whole.sum() == pytest.approx(field.sum(), rel=0.03)


def test_the_preview_of_a_stack_shows_xy_above_xz(command):
    stack = np.zeros((8, 24, 30), np.float32)
    stack[2:4, 4:8, 10:20] = 1
    write_stack("a.tif", stack, "ZYX", voxel=(0.4, 0.2, 0.2))
    command("deblur a.tif --confocal 1.2,0.5 --iterations 1 --preview sheet.png")
    panel = np.asarray(Image.open("sheet.png"))[32:, 8:38, 0] > 32
    np.testing.assert_array_equal(panel[:24], stack[2] > 0)
    np.testing.assert_array_equal(panel[28:44], stack[:, 4].repeat(2, axis=0) > 0)


def test_bands_with_different_holes_are_restored_by_themselves(command):
    bands = ndimage.gaussian_filter(rng.random((2, 24, 24), np.float32), (0, 1, 1))
    bands[1, :, 12:] = -9999
    tags = [(42113, "s", 0, "-9999", True)]
    tifffile.imwrite("a.tif", bands, planarconfig="separate", photometric=1, extratags=tags)
    command("deblur a.tif b.tif --gaussian 1 --noise 0.01")
    tifffile.imwrite("first.tif", bands[0])
    command("deblur first.tif alone.tif --gaussian 1 --noise 0.01")
    first, second = tifffile.imread("b.tif")
    np.testing.assert_allclose(first, tifffile.imread("alone.tif"), atol=1e-4)
    assert (second[:, 12:] == -9999).all() and np.abs(second[:, :12] - 0.5).max() < 0.6
