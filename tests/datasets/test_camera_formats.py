"""HEIC, AVIF, JPEG XL and camera raw, judged by the formats' own libraries."""

import io
import re
import struct
import sys
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageCms, ImageOps, ImageSequence

from ppd_torch.datasets import ImageFiles, format_of_name, missing_library, read_image, write_image
from ppd_torch.datasets.formats import _libjxl
from ppd_torch.datasets.formats._heif_boxes import Container, join_boxes

rng = np.random.default_rng(0)
SMOOTH = Image.fromarray(rng.integers(60, 200, (2, 3, 3), np.uint8)).resize((48, 32), Image.BICUBIC)
PROFILE = imagecodecs.cms_profile("adobergb")
XMP = b"<x:xmpmeta xmlns:x='adobe:ns:meta/'/>"
needs_libjxl = pytest.mark.skipif(sys.platform == "win32", reason="libjxl is hidden on Windows")


@pytest.fixture(params=["avif", "heic", "jxl"])
def suffix(request):
    if request.param == "heic":
        pytest.importorskip("pillow_heif")
    return request.param


def decoded_by_its_library(name):
    """Returns the samples as floats with white at 1, taking a deep AVIF to have 12 bits."""
    if name.endswith("heic"):
        import pillow_heif

        heif = pillow_heif.open_heif(name, False, hdr_to_16bit=False)
        samples = np.array(heif)
    else:
        samples = imagecodecs.imread(name, codec="jpegxl" if name.endswith("jxl") else "avif")
    return samples / (255 if samples.itemsize == 1 else 65535 if name.endswith("jxl") else 4095)


@pytest.mark.filterwarnings("ignore:.*holds only 12 bits")
@pytest.mark.parametrize(("depth", "top"), [(8, 255), (16, 4095)])
@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_writing_is_lossless_at_full_depth(load, suffix, depth, top, channels):
    image = torch.randint(1, top + 1, (channels, 17, 18)) / top
    write_image(f"a.{suffix}", image, depth)
    if (suffix, channels) == ("heic", 2):  # libheif gives grey with alpha as RGBA.
        image = image[[0, 0, 0, 1]]
    torch.testing.assert_close(read_image(f"a.{suffix}"), image, rtol=0, atol=1e-5)
    seen = np.atleast_3d(decoded_by_its_library(f"a.{suffix}"))
    np.testing.assert_allclose(seen, image.permute(1, 2, 0), atol=1e-5)


@needs_libjxl
def test_profile_and_xmp_survive_a_chain_of_conversions(convert, suffix):
    SMOOTH.save("a.jpg", icc_profile=PROFILE, xmp=XMP, quality=95)
    for source, target in (("a.jpg", f"b.{suffix}"), (f"b.{suffix}", f"c.{suffix}")):
        assert convert(source, target) == ""
    convert(f"c.{suffix}", "d.png")
    with Image.open("d.png") as result:
        assert (result.info["icc_profile"], result.info["xmp"]) == (PROFILE, XMP)
        assert np.abs(np.asarray(result, int) - SMOOTH).mean() < 2
    assert 255 * np.abs(decoded_by_its_library(f"c.{suffix}") - np.divide(SMOOTH, 255)).mean() < 2


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("name", ["a.avif", "a.heic"])
def test_orientation_is_applied_once(convert, name, orientation):
    image = SMOOTH.copy()
    image.getexif().update({271: "Maker", 274: orientation})
    exif = image.getexif().tobytes()
    if name == "a.heic":
        heif = pytest.importorskip("pillow_heif")
        heif.from_bytes("RGB", image.size, image.tobytes()).save(name, exif=exif, quality=90)
    else:
        image.save(name, exif=exif, quality=95, speed=10)
    expected = np.asarray(ImageOps.exif_transpose(image), int)
    assert np.abs(255 * read_image(name).permute(1, 2, 0).numpy() - expected).mean() < 3
    convert(name, f"b{name}")
    assert np.abs(255 * decoded_by_its_library(f"b{name}") - expected).mean() < 3
    if name == "a.avif":
        with Image.open("ba.avif") as result:
            assert (result.getexif()[271], result.getexif().get(274, 1)) == ("Maker", 1)


@pytest.mark.parametrize("target", ["b.avif", "b.heic"])
def test_ten_bit_hdr_keeps_its_depth_and_colour_space(load, convert, target):
    if target == "b.heic":
        pytest.importorskip("pillow_heif")
    levels = rng.integers(0, 1024, (16, 16, 3), np.uint16)
    data = imagecodecs.avif_encode(levels, 100, bitspersample=10)
    data = re.sub(rb"(?s)nclx....", b"nclx\0\x09\0\x10", data, count=1)  # BT.2020 with PQ.
    Path("a.avif").write_bytes(data)
    assert convert("a.avif", target) == convert(target, "c.png") == ""
    assert load(target).pages[0].tone_curve == "other"
    np.testing.assert_allclose(decoded_by_its_library(target) * 4095, levels)
    assert b"cICP\x09\x10" in Path("c.png").read_bytes()


def test_the_clean_aperture_of_an_avif_is_applied(load):
    levels = rng.integers(0, 256, (8, 10, 3), np.uint8)
    window = (b"clap", struct.pack(">8i", 4, 1, 6, 1, -1, 1, 1, 1))
    data = Container(imagecodecs.avif_encode(levels, 100)).with_metadata([window], None, None)
    # A window must be marked as essential, which is the top bit of its link.
    end = data.index(b"mdat") - 5
    Path("a.avif").write_bytes(data[:end] + bytes([data[end] | 128]) + data[end + 1 :])
    np.testing.assert_array_equal(load("a.avif").pages[0].pixels, levels[2:8, 2:6])


@needs_libjxl
@pytest.mark.parametrize("middle", ["avif", "jxl"])
def test_animations_keep_their_frames_and_timing(convert, middle):
    frames = [SMOOTH.rotate(angle) for angle in (0, 180, 90)]
    frames[0].save("a.png", save_all=True, append_images=frames[1:], duration=[40, 70, 500])
    convert("a.png", f"b.{middle}")
    convert(f"b.{middle}", "c.png")
    with Image.open("c.png") as result:
        seen = [(np.asarray(f, int), f.info["duration"]) for f in ImageSequence.Iterator(result)]
    assert [duration for _, duration in seen] == [40, 70, 500]
    assert np.abs(np.array([pixels for pixels, _ in seen]) - np.array(frames)).max() <= 2


@needs_libjxl
def test_a_jpeg_packed_into_jxl_keeps_orientation_and_exif(convert):
    image, jpeg = SMOOTH.copy(), io.BytesIO()
    image.getexif().update({271: "Maker", 274: 6})
    image.save(jpeg, "JPEG", exif=image.getexif(), quality=95)
    Path("a.jxl").write_bytes(imagecodecs.jpegxl_encode_jpeg(jpeg.getvalue()))
    convert("a.jxl", "b.png")
    with Image.open("b.png") as result:
        assert dict(result.getexif()) == {271: "Maker", 274: 1}
        assert np.abs(np.asarray(result, int) - ImageOps.exif_transpose(image)).mean() < 2


@needs_libjxl
def test_a_lossy_jxl_comes_in_the_colours_of_its_profile(load):
    curve = (45000 * np.linspace(0, 1, 256) ** 2 + np.linspace(0, 20535, 256)).astype(np.uint16)
    primaries = (0.64, 0.33, 1, 0.21, 0.71, 1, 0.15, 0.06, 1)
    # No short code describes this curve, so libjxl has to store the profile itself.
    profile = imagecodecs.cms_profile(
        "rgb", primaries=primaries, whitepoint=(0.3127, 0.329, 1), transferfunction=curve
    )
    pixels = np.array(SMOOTH)
    stream = _libjxl.Codestream(frames=[pixels], milliseconds=[0], icc=profile)
    Path("a.jxl").write_bytes(_libjxl.encode(stream, 8, lossy=True, boxes={}))
    (page,) = load("a.jxl").pages
    assert page.metadata.icc == profile
    assert np.abs(page.pixels.astype(int) - pixels).mean() < 1.5


@needs_libjxl
def test_compressed_boxes_and_floats_in_jxl(load):
    levels = rng.normal(size=(9, 9, 3)).astype(np.float32)
    data = imagecodecs.jpegxl_encode(levels, lossless=True, usecontainer=True)
    packed = join_boxes((b"brob", b"xml " + imagecodecs.brotli_encode(XMP)))
    Path("a.jxl").write_bytes(data[:32] + packed + data[32:])
    (page,) = load("a.jxl").pages
    np.testing.assert_array_equal(page.pixels, levels)
    assert (page.metadata.xmp, page.tone_curve) == (XMP, "linear")


def test_jxl_without_access_to_libjxl_keeps_pixels_and_says_so(convert, monkeypatch):
    monkeypatch.setattr(_libjxl, "library", lambda: None)
    Path("a.jxl").write_bytes(imagecodecs.jpegxl_encode(np.asarray(SMOOTH), lossless=True))
    assert "only the pixels" in convert("a.jxl", "b.jxl")
    np.testing.assert_allclose(255 * decoded_by_its_library("b.jxl"), SMOOTH)


def test_cut_and_oversized_files_are_refused(load, suffix):
    path = Path(f"a.{suffix}")
    write_image(path, torch.rand(3, 40, 50))
    with pytest.raises(ValueError, match="megapixels exceed"):
        read_image(path, max_megapixels=0.001)
    data = path.read_bytes()
    for length in (5, 30, 200, len(data) // 2):
        path.write_bytes(data[:length])
        with pytest.raises(ValueError, match="damaged"):
            read_image(path)


def write_dng(name, light):
    tags = [
        (271, "s", 0, "Maker"),
        (274, "H", 1, 6),
        (33421, "H", 2, (2, 2)),
        (33422, "B", 4, (0, 1, 1, 2)),
        (50706, "B", 4, (1, 4, 0, 0)),
        (50714, "H", 1, 256),
        (50717, "H", 1, 4256),
        (50728, "2I", 3, (1, 1) * 3),
    ]
    mosaic = np.rint(256 + 4000 * light).astype(np.uint16)
    tifffile.imwrite(name, mosaic, photometric="cfa", extratags=tags, metadata=None)


def test_raw_is_read_in_linear_light_and_written_for_display(load, convert):
    pytest.importorskip("rawpy")
    light = np.linspace(0.1, 0.6, 64) * np.ones((48, 1))
    write_dng("a.dng", light)
    upright, inner = np.rot90(light, -1), np.s_[6:-6, 6:-6]
    assert load("a.dng").pages[0].tone_curve == "linear"
    np.testing.assert_allclose(read_image("a.dng")[1][inner], upright[inner], atol=0.003)

    assert "TIFF" in convert("a.dng", "b.tif")
    with tifffile.TiffFile("b.tif") as result:
        page = result.pages[0]
        assert (page.dtype, page.tags[271].value, page.tags[274].value) == ("uint16", "Maker", 1)
        assert "sRGB" in ImageCms.getProfileDescription(io.BytesIO(page.iccprofile))
        shown = ((page.asarray()[..., 1] / 65535 + 0.055) / 1.055) ** 2.4
    np.testing.assert_allclose(shown[inner], upright[inner], atol=0.003)
    convert("a.dng", "c.tif", "float")
    assert load("c.tif").pages[0].tone_curve == "linear"
    np.testing.assert_allclose(read_image("c.tif"), read_image("a.dng"), atol=1e-6)

    Path("b.nef").write_bytes(b"II*\0" + bytes(5000))
    with pytest.raises(ValueError, match="LibRaw does not know"):
        read_image("b.nef")
    with pytest.raises(ValueError, match="end it in one of"):
        write_image("b.dng", torch.zeros(2, 2))


@pytest.mark.parametrize(
    ("name", "start", "library"),
    [
        ("a.HEIC", b"\0\0\0\x18ftypheic", "pillow_heif"),
        ("a.nef", b"MM\0*", "rawpy"),
        ("a.fits.gz", b"\x1f\x8b", "astropy"),
    ],
)
def test_a_missing_extra_is_named(load, monkeypatch, name, start, library):
    monkeypatch.setitem(sys.modules, library, None)
    extra = format_of_name(Path(name))
    assert f"ppd-torch[{extra}]" in missing_library(extra)
    Path(name).write_bytes(start + bytes(99))
    with pytest.raises(ValueError, match=rf"ppd-torch\[{extra}\]"):
        read_image(name)
    SMOOTH.save("b.png")
    with pytest.warns(UserWarning, match=rf"ppd-torch\[{extra}\]"):
        assert ImageFiles(".").paths == [Path("b.png")]
