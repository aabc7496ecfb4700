"""What cameras put into their files besides one plain picture."""

import io
import struct
from pathlib import Path

import numpy as np
import pytest
import pywt.data
import tifffile
from PIL import Image, ImageSequence

from ppd_torch.datasets import DecodedFile, Page, encode, format_of_name, read_image

GREY = pywt.data.camera()[100:196, 200:296].copy()
COLOUR = np.stack([GREY, GREY.T, GREY[::-1]], 2)
DAYLIGHT = (1, 2, 1, 1, 1, 2)  # As fractions: white fills red and blue half as much as green.


def write_views(name, views, kind):
    file = io.BytesIO()
    first, *rest = map(Image.fromarray, views)
    first.save(file, "MPO", save_all=True, append_images=rest, quality=95)
    data = bytearray(file.getvalue())
    table = data.index(b"MPF\0") + 54  # After the TIFF header and a directory of three tags.
    for index in range(len(views)):
        struct.pack_into("<I", data, table + 16 * index, kind)
    Path(name).write_bytes(data)


def views_of(name):
    with Image.open(name) as image:
        return [np.asarray(frame, int) for frame in ImageSequence.Iterator(image)]


@pytest.mark.parametrize(("kind", "scale"), [(0x020002, 1), (0x020002, 2), (0, 1)])
def test_every_view_of_a_multi_picture_file_is_restored(convert, kind, scale):
    write_views("a.mpo", [np.roll(COLOUR, shift, 1) for shift in (0, 5, 10)], kind)
    assert format_of_name(Path("a.MPO")) == "jpeg"
    assert convert("a.mpo", "b.mpo", change=np.invert, scale=scale) == ""
    for before, after in zip(views_of("a.mpo"), views_of("b.mpo"), strict=True):
        assert np.abs(after - (255 - before).repeat(scale, 0).repeat(scale, 1)).mean() < 2
    assert "lacks its further views" in convert("a.mpo", "c.png") and len(views_of("c.png")) == 1


def test_previews_and_views_that_were_cut_off_are_no_pages(load):
    write_views("preview.jpg", [COLOUR, COLOUR], 0x010001)
    write_views("cut.jpg", [COLOUR, COLOUR], 0x020002)
    Path("cut.jpg").write_bytes(Path("cut.jpg").read_bytes()[:-3000])
    assert len(load("preview.jpg").pages) == len(load("cut.jpg").pages) == 1


@pytest.mark.parametrize("pixels", [GREY, COLOUR], ids=["grey", "colour"])
def test_a_lossless_heic_stays_lossless(load, convert, pixels):
    heif = pytest.importorskip("pillow_heif")
    for name, quality in (("lossless.heic", -1), ("best.heic", 100), ("usual.heic", 60)):
        heif.from_pillow(Image.fromarray(pixels)).save(name, quality=quality)
    assert load("best.heic").lossy and load("usual.heic").lossy
    convert("lossless.heic", "b.heic", change=np.invert)
    expected = ~np.array(heif.open_heif("lossless.heic"))
    np.testing.assert_array_equal(np.array(heif.open_heif("b.heic")), expected)


@pytest.mark.parametrize("name", ["heic", "avif", "webp", "jxl"])
def test_a_lossy_result_has_the_same_transparency(load, name):
    if name == "heic":
        pytest.importorskip("pillow_heif")
    with Path(f"a.{name}").open("w+b") as file:
        encode(file, DecodedFile(name, [Page(COLOUR, GREY, "rgb")], lossy=True))
    np.testing.assert_array_equal(load(f"a.{name}").pages[0].alpha, GREY)


def write_dng(name, light, neutral=(1, 1) * 3, orientation=1, more=()):
    pytest.importorskip("rawpy")
    tags = [
        (271, "s", 0, "Maker"),
        (274, "H", 1, orientation),
        (33421, "H", 2, (2, 2)),
        (33422, "B", 4, (0, 1, 1, 2)),
        (50706, "B", 4, (1, 4, 0, 0)),
        (50714, "H", 1, 0),
        (50717, "H", 1, 4000),
        (50728, "2I", 3, neutral),
    ]
    mosaic = np.rint(4000 * light).astype(np.uint16)
    tifffile.imwrite(name, mosaic, photometric="cfa", extratags=[*tags, *more], metadata=None)


@pytest.mark.parametrize("peak", [0.7, 0.8, 0.9, 1])
def test_a_series_of_raw_files_has_one_scale(load, peak):
    light = np.full((48, 64), 0.2)
    light[8:16, 8:16] = peak
    write_dng("a.dng", light)
    np.testing.assert_allclose(read_image("a.dng")[:, 30:, 30:], 0.2, atol=1e-3)


def test_the_white_balance_cuts_nothing_that_the_sensor_recorded(load, convert):
    light = np.full((48, 64), 0.2)
    light[8:24, 8:24], light[8:24, 32:48], light[30:44, 30:44] = 0.6, 0.7, 1
    write_dng("a.dng", light, DAYLIGHT)
    convert("a.dng", "b.tif", "float")
    for image in (read_image("a.dng").permute(1, 2, 0).numpy(), tifffile.imread("b.tif")):
        seen = image[[2, 16, 16, 36], [2, 16, 40, 36]]
        # Where all photosites are full, the light is white and not pink.
        expected = [[0.4, 0.2, 0.4], [1.2, 0.6, 1.2], [1.4, 0.7, 1.4], [2, 2, 2]]
        np.testing.assert_allclose(seen, expected, atol=0.003)
    assert "--depth float keeps them" in convert("a.dng", "c.tif")
    shown = tifffile.imread("c.tif")
    assert shown.dtype == np.uint16 and shown[36, 36].tolist() == [65535] * 3
    assert shown[2, 2, 1] / 65535 == pytest.approx(1.055 * 0.2 ** (1 / 2.4) - 0.055, abs=1e-3)


@pytest.mark.parametrize(("orientation", "turns"), [(1, 0), (3, 2), (6, -1), (8, 1)])
def test_the_default_crop_of_a_raw_file_is_applied(load, orientation, turns):
    light = 0.1 + np.add.outer(np.linspace(0, 0.2, 48), np.linspace(0, 0.4, 64))
    crop = [(50719, "H", 2, (6, 4)), (50720, "H", 2, (48, 38))]
    write_dng("a.dng", light, orientation=orientation, more=crop)
    expected = np.rot90(light[4:42, 6:54], turns)
    np.testing.assert_allclose(read_image("a.dng")[1], expected, atol=0.002)
