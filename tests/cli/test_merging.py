"""The command merge, on folders of frames and on files of several."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image
from scipy import ndimage
from skimage import data

SCENE = data.astronaut()[30:150, 160:290]
TRUTH = SCENE[10:-10, 10:-10]


def frames():
    rng = np.random.default_rng(0)
    shifts = [(0, 0), (3, -2), (-4, 1), (2, 5)]
    views = (np.roll(SCENE, shift, (0, 1))[10:-10, 10:-10] for shift in shifts)
    blurred = (ndimage.gaussian_filter(view.astype(float), (1, 1, 0)) for view in views)
    return [rng.normal(own, 3).round().clip(0, 255).astype(np.uint8) for own in blurred]


def error(image, truth=TRUTH):
    return np.sqrt(np.mean((np.asarray(image, float) - truth) ** 2))


@pytest.fixture
def burst(command):
    Path("in").mkdir()
    point = np.pad([[1.0]], 4)
    np.save("psf.npy", ndimage.gaussian_filter(point, 1))
    for number, frame in enumerate(frames(), 9):  # As text, 10 would come before 9.
        exif = Image.Exif()
        exif[0x010E] = f"frame {number}"
        Image.fromarray(frame).save(f"in/{number}.png", exif=exif)


def test_a_folder_gives_one_picture_with_the_metadata_of_its_first(command, burst):
    Image.fromarray(data.coffee()[:100, 200:310]).save("in/13.png")
    run = command("merge in in/merged.png --psf psf.npy --report report.json")
    assert "4 of 5 frames merged" in run.out and "Left out 13.png" in run.err
    assert run.files[0]["status"] == "done" and 0.5 < run.files[0]["misfit"] < 2
    command("deblur in/9.png alone.png --psf psf.npy")
    with Image.open("in/merged.png") as merged, Image.open("alone.png") as alone:
        assert merged.getexif()[0x010E] == "frame 9"
        assert error(merged) < 0.9 * error(alone)
    assert "4 of 5" in command("merge in in/merged.png --psf psf.npy").out


def test_one_frame_gives_what_deblur_gives(command, burst):
    command("merge in/9.png merged.png --psf psf.npy")
    command("deblur in/9.png alone.png --psf psf.npy")
    assert Path("merged.png").read_bytes() == Path("alone.png").read_bytes()


@pytest.mark.parametrize("kind", ["plain", "imagej", "ome"])
def test_the_pages_of_a_stack_are_frames_and_its_channels_stay_apart(command, burst, kind):
    stack = np.stack(frames())
    if kind == "plain":
        tifffile.imwrite("stack.tif", stack, photometric="rgb")
    else:
        planes = np.moveaxis(stack, 3, 1)
        tifffile.imwrite(
            "stack.tif", planes, photometric="minisblack", metadata={"axes": "TCYX"}, **{kind: True}
        )
    assert "4 of 4" in command("merge stack.tif merged.tif --psf psf.npy").out
    merged = tifffile.imread("merged.tif")
    assert error(merged if kind == "plain" else np.moveaxis(merged, 0, 2)) < 0.8 * error(stack[0])


@pytest.mark.parametrize("layout", ["cube", "extensions", "folder"])
def test_fits_keeps_the_first_header_and_records_the_merge(command, burst, layout):
    planes = [frame[..., 1].astype(np.float32) + 50 for frame in frames()]
    headers = [fits.Header({"FRAME": number, "CRPIX1": 7.0}) for number in range(4)]
    if layout == "cube":
        fits.writeto(source := "frames.fits", np.stack(planes), headers[0])
    elif layout == "extensions":
        units = map(fits.ImageHDU, planes, headers)
        fits.HDUList([fits.PrimaryHDU(), *units]).writeto(source := "frames.fits")
    else:
        Path(source := "sky").mkdir()
        for number in range(4):
            fits.writeto(f"sky/{number}.fits", planes[number], headers[number])
    command(f"merge {source} merged.fits --psf psf.npy --scale 2")
    with fits.open("merged.fits") as units:
        units.verify("exception")
        (unit,) = (unit for unit in units if unit.data is not None)
        assert unit.data.shape == (200, 220) and unit.header["FRAME"] == 0
        assert unit.header["CRPIX1"] == 13.5 and "merge" in str(unit.header["HISTORY"])


def test_a_wrong_frame_is_named_and_nothing_is_written(command, burst):
    Image.fromarray(SCENE).save("in/13.png")
    assert "13.png has 130 × 120 pixels" in command("merge in out.png", status=1).err
    Path("in/13.png").write_bytes(Path("in/9.png").read_bytes()[:300])
    assert "13.png" in command("merge in out.png", status=1).err
    assert "replace the input" in command("merge in in/10.png", status=2).err
    Path("empty").mkdir()
    assert "holds no file" in command("merge empty out.png", status=2).err
    assert not Path("out.png").exists()
