"""Files go through the command with an identity kernel, and other readers judge the results."""

from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps, ImageSequence
from scipy import ndimage

from ppd_torch.operators import motion_kernel

IDENTITY = "--gaussian 1 --size 1 --weight 0"
rng = np.random.default_rng(0)


def noise(*shape, dtype=np.uint8):
    return rng.integers(0, np.iinfo(dtype).max, shape, dtype, endpoint=True)


def smooth(mode="RGB"):
    return Image.fromarray(noise(3, 4, 3)).resize((40, 24), Image.BICUBIC).convert(mode)


def displayed(path):
    with Image.open(path) as image:
        frames = map(ImageOps.exif_transpose, ImageSequence.Iterator(image))
        return np.stack([np.asarray(frame.convert("RGBA"), float) for frame in frames])


@pytest.fixture
def through(command):
    def run(name, flags=IDENTITY):
        command(f"deblur {name} out/ {flags}")
        return Path("out", name)

    return run


@pytest.mark.parametrize(
    ("name", "mode", "options"),
    [
        *((f"a{suffix}", "1", {}) for suffix in (".png", ".tif", ".bmp", ".pbm")),
        *((f"a{suffix}", "P", {}) for suffix in (".png", ".tif", ".bmp")),
        *((f"a{suffix}", "LA", {}) for suffix in (".png", ".tif")),
        *((f"a{suffix}", "RGBA", {"lossless": True}) for suffix in (".png", ".tif", ".webp")),
        ("a.png", "P", {"transparency": bytes(range(256))}),
        ("a.png", "P", {"bits": 2}),
        ("a.png", "P", {"bits": 4}),
        ("a.tif", "1", {"compression": "group4"}),
        ("a.tif", "CMYK", {"compression": "tiff_lzw"}),
        ("png.jpg", "RGB", {"format": "PNG"}),
    ],
)
def test_lossless_files_look_exactly_the_same(through, name, mode, options):
    image = smooth().quantize(2 ** options.get("bits", 8)) if mode == "P" else smooth(mode)
    if "A" in mode:
        image.putalpha(Image.fromarray(noise(24, 40) // 64 * 85))
    image.save(name, **options)
    np.testing.assert_array_equal(displayed(through(name)), displayed(name))


@pytest.mark.parametrize(("name", "mode"), [("a.jpg", m) for m in ("L", "RGB", "CMYK")])
def test_lossy_files_keep_their_colour_model(through, name, mode):
    smooth(mode).save(name, progressive=True)
    with Image.open(through(name)) as result:
        assert (result.format, result.mode) == ("JPEG", mode)
    assert np.abs(displayed(result.filename) - displayed(name)).mean() < 1


@pytest.mark.parametrize("shape", [(9, 7), (9, 7, 2), (9, 7, 3), (1, 1, 4)])
def test_deep_png(through, shape):
    pixels = noise(*shape, dtype=np.uint16)
    imagecodecs.imwrite("a.png", pixels)
    np.testing.assert_array_equal(imagecodecs.imread(through("a.png")), pixels)


@pytest.mark.parametrize(
    ("pixels", "options"),
    [
        (noise(9, 7, dtype=np.uint16), {"byteorder": ">"}),
        (noise(20, 18, 3, dtype=np.uint16), {"compression": "lzw", "tile": (16, 16)}),
        (noise(3, 9, 7), {"photometric": "rgb", "planarconfig": "separate"}),
        (noise(3, 9, 7), {"photometric": "minisblack"}),
        (noise(9, 7, 6), {"photometric": "minisblack", "planarconfig": "contig"}),
        (noise(9, 7), {"photometric": "miniswhite"}),
        (noise(9, 7, 3), {"photometric": "cielab"}),
        (np.sort(noise(9, 7, 4)), {"photometric": "rgb", "extrasamples": ["assocalpha"]}),
        (noise(2, 3, 9, 7, dtype=np.uint16), {"imagej": True}),
        (noise(5, 9, 7, dtype=np.uint16), {"ome": True}),
        (noise(9, 7, dtype=np.int16) - 9000, {"bigtiff": True}),
        (rng.normal(0, 4000, (9, 7)).astype(np.float32), {}),
        (np.where(np.eye(9), np.nan, rng.normal(size=(9, 9))), {}),
    ],
)
def test_scientific_tiff(through, pixels, options):
    tifffile.imwrite("a.tif", pixels, **options)
    with tifffile.TiffFile("a.tif") as before, tifffile.TiffFile(through("a.tif")) as after:
        written = after.asarray()
        assert (written.shape, written.dtype) == (pixels.shape, pixels.dtype)
        np.testing.assert_allclose(written, pixels, rtol=1e-6)
        assert after.series[0].axes == before.series[0].axes
        assert after.pages[0].photometric == before.pages[0].photometric
        assert len(after.pages) == len(before.pages)


@pytest.mark.parametrize(
    ("top", "options", "tolerance"),
    [(255, {"lossless": True}, 0), (4095, {"level": 100, "bitspersample": 12}, 3)],
)
def test_lossless_and_twelve_bit_jpeg(through, top, options, tolerance):
    pixels = rng.integers(0, top, (16, 16), np.min_scalar_type(top))
    Path("a.jpg").write_bytes(imagecodecs.jpeg8_encode(pixels, **options))
    before, after = (
        imagecodecs.jpeg8_decode(p.read_bytes()) for p in (Path("a.jpg"), through("a.jpg"))
    )
    np.testing.assert_allclose(after.astype(int), before, atol=tolerance)


def test_images_appended_to_a_jpeg_are_still_found(through):
    smooth().save("a.jpg", "MPO", save_all=True, append_images=[smooth()])
    np.testing.assert_array_equal(displayed(through("a.jpg"))[1], displayed("a.jpg")[1])


def test_thumbnails_and_no_data_pixels_stay_as_they_are(through):
    pixels, thumbnail = np.where(np.eye(24), -9999, 100).astype(np.int16), noise(6, 6)
    with tifffile.TiffWriter("a.tif") as writer:
        writer.write(pixels, extratags=[(42113, "s", 0, "-9999", True)], subifds=1)
        writer.write(thumbnail, subfiletype=1)
    with tifffile.TiffFile(through("a.tif", "--gaussian 1")) as result:
        np.testing.assert_allclose(result.pages[0].asarray(), pixels, atol=2)
        np.testing.assert_array_equal(result.pages[0].pages[0].asarray(), thumbnail)


@pytest.mark.parametrize("verb", ["deblur", "degrade"])
@pytest.mark.parametrize(
    ("hole", "tag"), [(-9999, "-9999"), (np.finfo(np.float32).min, "-3.402823e+38")]
)
def test_no_data_in_one_band_spoils_no_sample(command, verb, hole, tag):
    pixels = np.asarray(smooth(), np.float32) / 255
    holes = np.zeros(pixels.shape, bool)
    holes[8:14, 10:20, 1] = True
    no_data = [(42113, "s", 0, tag, True)]
    tifffile.imwrite("a.tif", np.where(holes, hole, pixels), photometric="rgb", extratags=no_data)
    command(f"{verb} a.tif b.tif --gaussian 0.7")
    result = tifffile.imread("b.tif")
    assert (result[holes] == hole).all()
    np.testing.assert_allclose(result[~holes], pixels[~holes], atol=0.15)


def test_ringing_makes_no_holes_where_zero_is_no_data(through):
    pixels = np.where(noise(6, 6) > 128, 250, 2).repeat(5, 0).repeat(5, 1).astype(np.uint8)
    pixels[:3, :3] = 0
    tifffile.imwrite("a.tif", pixels, extratags=[(42113, "s", 0, "0", True)])
    result = tifffile.imread(through("a.tif", "--gaussian 1 --noise 0.003"))
    np.testing.assert_array_equal(result == 0, pixels == 0)
    assert (result == 1).any()


def test_exif_text_survives_a_portrait_jpeg_and_a_second_pass(command):
    exif, text = Image.Exif(), "© 2026 Zoë".encode()
    exif.update({274: 6, 33432: "x" * len(text), 34665: {42032: "x" * len(text)}})
    smooth().save("a.jpg", exif=exif.tobytes().replace(b"x" * len(text), text))
    command(f"deblur a.jpg b.tif {IDENTITY}")
    command(f"deblur b.tif c.tif {IDENTITY}")
    with tifffile.TiffFile("c.tif") as result:
        tags = result.pages[0].tags
        assert tags[33432].value == tags[34665].value["CameraOwnerName"] == text.decode()


def test_fits_keeps_its_counts_as_floats(through):
    fits = pytest.importorskip("astropy.io.fits")
    counts = noise(12, 16, dtype=np.uint16)
    fits.writeto("a.fits.gz", counts, fits.Header({"BUNIT": "adu"}))
    data, header = fits.getdata(through("a.fits.gz", f"{IDENTITY} --depth float"), header=True)
    assert (header["BITPIX"], header["BUNIT"]) == (-32, "adu")
    np.testing.assert_allclose(data, counts, atol=0.1)


def test_a_tiff_of_several_series(through):
    series = [noise(2, 9, 7), noise(5, 9, 7), noise(2, 9, 7, 3), noise(6, 6)]
    for pixels in series:
        tifffile.imwrite("a.tif", pixels, append=True)
    with tifffile.TiffFile(through("a.tif")) as result:
        for found, pixels in zip(result.series, series, strict=True):
            np.testing.assert_array_equal(found.asarray(), pixels)


def test_every_page_is_restored_as_it_would_be_alone(through):
    pages = noise(3, 16, 16)
    tifffile.imwrite("stack.tif", pages, photometric="minisblack")
    tifffile.imwrite("last.tif", pages[2])
    stack, last = (tifffile.imread(through(n, "--gaussian 1")) for n in ("stack.tif", "last.tif"))
    assert (stack != pages).any((1, 2)).all()
    np.testing.assert_allclose(stack[2], last, atol=1)


@pytest.mark.parametrize("name", ["a.png", "a.webp"])
def test_animations(through, name):
    first, *rest = (smooth() for _ in range(3))
    first.save(name, save_all=True, append_images=rest, duration=70, loop=2, lossless=True)
    np.testing.assert_array_equal(displayed(through(name)), displayed(name))
    with Image.open(Path("out", name)) as result:
        result.load()
        assert (result.info["duration"], result.info["loop"]) == (70, 2)


@pytest.mark.parametrize("source", [".jpg", ".png", ".tif", ".webp"])
@pytest.mark.parametrize("target", [".jpg", ".png", ".tif", ".webp"])
def test_metadata_is_carried_over(command, source, target):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    exif = Image.Exif()
    exif.update({271: "Maker", 274: 6, 0x8769: {36867: "2020:02:20 20:20:20"}})
    smooth().save(f"a{source}", icc_profile=profile, exif=exif.tobytes(), dpi=(300, 300))
    command(f"deblur a{source} b{target} {IDENTITY}")
    with Image.open(f"b{target}") as result:
        assert result.info["icc_profile"] == profile
        assert result.getexif()[271] == "Maker"
        assert result.getexif().get_ifd(0x8769)[36867] == "2020:02:20 20:20:20"
        if ".webp" not in (source, target):
            assert tuple(map(float, result.info["dpi"])) == pytest.approx((300, 300), abs=0.01)
    assert np.abs(displayed(f"b{target}") - displayed(f"a{source}")).mean() < 3


@pytest.mark.parametrize("orientation", range(1, 9))
def test_the_kernel_acts_on_the_image_as_displayed(command, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(noise(24, 40)).save("a.jpg", exif=exif, quality=95)
    command("degrade a.jpg b.jpg --motion 7,30")
    expected = ndimage.convolve(displayed("a.jpg")[0, ..., 0], motion_kernel(7, 30))
    assert np.abs(displayed("b.jpg")[0, ..., 0] - expected).mean() < 2


def test_flags_choose_format_and_depth(command, folder):
    smooth().save(folder / "0.jpg")
    command("deblur in out --gaussian 1 --format tif --depth 16")
    assert {"0.png.tif", "0.jpg.tif", "1.tif"} < {path.name for path in Path("out").iterdir()}
    result = tifffile.imread("out/1.tif")
    assert result.dtype == np.uint16 and (result % 257).any()


def test_a_change_that_would_lose_data_is_refused(command):
    tifffile.imwrite("counts.tif", np.full((8, 8), 4000, np.float32))
    tifffile.imwrite("stack.tif", noise(2, 8, 8))
    Image.new("RGBA", (8, 8)).save("clear.png")
    assert "span 4000" in command("denoise counts.tif a.png", status=1).err
    assert "2 pages" in command("denoise stack.tif a.jpg", status=1).err
    assert "transparency" in command("denoise clear.png a.jpg", status=1).err


def test_colours_under_transparency_do_not_leak(through):
    pixels = np.full((32, 32, 2), 200, np.uint8)
    pixels[:, 16:] = 0
    Image.fromarray(pixels).save("a.png")
    with Image.open(through("a.png", "--gaussian 1.5")) as result:
        np.testing.assert_allclose(np.asarray(result, float), pixels, atol=2)


def test_real_files_look_the_same(command, real_data):
    files = []
    for name in ("exampletiffs", "exif_orientation", "icc", "jpeg", "pngsuite"):
        flags = f"{IDENTITY} --iterations 1 --report report.json"
        files += command(f"deblur {flags}", real_data / "formats" / name, f"out/{name}").files
    compared = 0
    for entry in files:
        paths = entry["input"], entry["output"]
        if Path(paths[0]).name in ("tbbn0g04.png", "tbwn0g16.png", "tbbn2c16.png", "tbgn2c16.png"):
            continue  # Pillow mistakes the transparent colour at depths other than 8.
        try:
            before, after = map(_seen_by_libtiff if paths[0].endswith(".tif") else displayed, paths)
        except (imagecodecs.TiffError, ValueError):  # Layouts that libtiff cannot display.
            continue
        assert np.abs(after - before).mean() < (1.5 if paths[0].endswith(".jpg") else 0.5), paths
        compared += 1
    assert compared > 0.85 * len(files)


def _seen_by_libtiff(path):
    return imagecodecs.tiff_decode(Path(path).read_bytes(), asrgb=True).astype(float)
