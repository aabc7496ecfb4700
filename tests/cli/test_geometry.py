"""--scale, and a blur that varies over the image."""

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from scipy import ndimage

import ppd_torch as ppd
from ppd_torch.operators import VaryingBlur, gaussian_kernel


@pytest.mark.parametrize("scale", [2, 3, 4])
@pytest.mark.parametrize("blur", ["", "--gaussian 2"])
def test_a_spot_stays_where_it_was(command, scale, blur):
    rows, columns = np.indices((20, 24), np.float32)
    tifffile.imwrite("a.tif", np.exp(-((rows - 9) ** 2 + (columns - 12) ** 2) / 8))
    assert "warning" not in command(f"deblur a.tif b.tif {blur} --scale {scale} --noise 0.003").err
    centre = ndimage.center_of_mass(tifffile.imread("b.tif").clip(0) ** 2)
    assert centre == pytest.approx(scale * np.array([9.5, 12.5]) - 0.5, abs=0.1)


def test_an_enlarged_image_keeps_its_alpha(command, folder):
    image = Image.open(folder / "1.png")
    alpha = np.random.default_rng(0).integers(1, 256, (32, 40), np.uint8)
    expected = ppd.deblur(np.array(image), None, scale=2, iterations=3)
    image.putalpha(Image.fromarray(alpha))
    image.save("a.png")
    command("deblur a.png b.png --scale 2 --iterations 3 --gallery a.html --preview sheet.png")
    with Image.open("b.png") as result:
        pixels = np.asarray(result, int)
    np.testing.assert_allclose(pixels[..., :3], expected, atol=1)
    np.testing.assert_array_equal(pixels[..., 3], alpha.repeat(2, 0).repeat(2, 1))


def test_an_enlarged_map_covers_the_same_ground(command):
    heights = np.where(np.eye(16), -9999, 50).astype(np.float32)
    tags = [(33550, 12, 3, (30, 30, 0)), (33922, 12, 6, (0, 0, 0, 5e5, 4e6, 0))]
    tifffile.imwrite("a.tif", heights, extratags=[*tags, (42113, "s", 0, "-9999")])
    command("denoise a.tif b.tif --scale 3 --iterations 3")
    with tifffile.TiffFile("b.tif") as result:
        page = result.pages[0]
        assert page.tags[33550].value[:2] == (10, 10) and page.tags[33922].value == tags[1][3]
        np.testing.assert_allclose(page.asarray(), heights.repeat(3, 0).repeat(3, 1), atol=0.1)


def test_an_enlarged_sky_keeps_its_coordinates(command):
    fits, wcs = pytest.importorskip("astropy.io.fits"), pytest.importorskip("astropy.wcs")
    sky = wcs.WCS({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1e-3, "CDELT2": 1e-3})
    fits.writeto("a.fits", np.random.default_rng(0).random((12, 16), np.float32), sky.to_header())
    command("denoise a.fits b.fits --scale 2 --iterations 1")
    enlarged = wcs.WCS(fits.getheader("b.fits"))
    assert enlarged.array_shape == (24, 32)
    np.testing.assert_allclose(
        enlarged.pixel_to_world_values(10.5, 6.5), sky.pixel_to_world_values(5, 3), atol=1e-9
    )


def test_an_array_of_four_axes_is_a_varying_blur(command):
    sigmas = [[0.5, 1.0, 1.5], [1.0, 1.5, 0.7]]
    kernels = torch.stack([torch.stack([gaussian_kernel(s, 7) for s in row]) for row in sigmas])
    np.save("k.npy", kernels)
    scene = torch.rand(32, 40)
    tifffile.imwrite("a.tif", scene.numpy())
    command("degrade a.tif b.tif --psf k.npy")
    blurred = tifffile.imread("b.tif")
    np.testing.assert_allclose(blurred, VaryingBlur(kernels, "symmetric")(scene), atol=1e-5)
    command("deblur b.tif c.tif --psf k.npy --iterations 3 --save-psf saved --preview sheet.png")
    expected = ppd.deblur(blurred, VaryingBlur(kernels), iterations=3)
    np.testing.assert_allclose(tifffile.imread("c.tif"), expected, atol=1e-4)
    np.testing.assert_allclose(np.load("saved/b.npy"), kernels, atol=1e-7)


@pytest.mark.parametrize("source", ["png", "jpg", "tif", "bmp"])
@pytest.mark.parametrize("target", ["png", "jpg", "tif"])
def test_an_enlarged_image_keeps_its_printed_size(command, source, target):
    exif = Image.Exif()
    exif.update({282: 100.0, 283: 100.0, 296: 2})
    Image.new("L", (9, 8), 99).save(f"a.{source}", dpi=(100, 100), exif=exif.tobytes())
    command(f"denoise a.{source} b.{target} --scale 3 --iterations 1")
    with Image.open(f"b.{target}") as result:
        assert tuple(map(float, result.info["dpi"])) == pytest.approx((300, 300), abs=0.05)
        assert float(result.getexif().get(282, 300)) == pytest.approx(300, abs=0.05)
