import io
import struct

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageOps

from ppd_torch.datasets import read_image, write_image

LOSSLESS = [
    *((suffix, 8) for suffix in (".png", ".tif", ".pnm", ".bmp", ".webp")),
    *((suffix, 16) for suffix in (".png", ".tif", ".pnm")),
    (".tif", "float"),
]
rng = np.random.default_rng(0)


def channels_last(image):
    return image.permute(1, 2, 0).numpy()


@pytest.mark.parametrize(("suffix", "depth"), LOSSLESS)
@given(channels=st.integers(1, 4), height=st.integers(1, 9), width=st.integers(1, 9))
def test_round_trip_is_exact(tmp_path, suffix, depth, channels, height, width):
    if suffix in (".bmp", ".webp"):  # They have no grey with alpha.
        channels = max(channels, 3)
    top = {8: 255, 16: 65535, "float": 7}[depth]
    image = torch.randint(1, top, (channels, height, width)) / top
    if depth == "float":
        image = 4000 * image - 1000
    write_image(tmp_path / f"a{suffix}", image, depth)
    torch.testing.assert_close(read_image(tmp_path / f"a{suffix}"), image, rtol=1e-6, atol=0)


@pytest.mark.parametrize("suffix", [".png", ".tif", ".ppm", ".bmp", ".webp"])
def test_pillow_sees_what_was_written(tmp_path, suffix):
    image = torch.randint(0, 256, (3, 5, 7), dtype=torch.uint8)
    write_image(tmp_path / f"a{suffix}", image)
    with Image.open(tmp_path / f"a{suffix}") as seen:
        np.testing.assert_array_equal(seen, channels_last(image))


def test_integer_depths_round_and_saturate(tmp_path):
    write_image(tmp_path / "a.png", torch.tensor([[-0.5, 0.499 / 255, 0.501 / 255, 1.5]]))
    with Image.open(tmp_path / "a.png") as seen:
        assert np.asarray(seen).tolist() == [[0, 0, 1, 255]]


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("layout", [{}, {"compression": "lzw"}, {"tile": (16, 16)}])
def test_deep_colour_tiff(tmp_path, order, layout):
    pixels = rng.integers(30000, 65536, (20, 18, 3), np.uint16)
    tifffile.imwrite(tmp_path / "a.tif", pixels, byteorder=order, **layout)
    np.testing.assert_allclose(channels_last(read_image(tmp_path / "a.tif")), pixels / 65535, 1e-6)


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif", ".webp"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_is_applied(tmp_path, suffix, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    path = tmp_path / f"a{suffix}"
    Image.fromarray(rng.integers(0, 256, (5, 8, 3), np.uint8)).save(path, exif=exif)
    with Image.open(path) as seen:
        expected = np.asarray(ImageOps.exif_transpose(seen)) / 255
    np.testing.assert_allclose(channels_last(read_image(path)), expected, atol=1e-6)


def test_modes_and_pages(tmp_path):
    pages = rng.integers(0, 256, (3, 4, 5), np.uint8)
    tifffile.imwrite(tmp_path / "a.tif", pages, photometric="minisblack")
    assert read_image(tmp_path / "a.tif", "rgb").shape == (3, 4, 5)
    np.testing.assert_allclose(read_image(tmp_path / "a.tif", page=2), pages[2:] / 255, 1e-6)
    with pytest.raises(IndexError, match="pages 0 to 2"):
        read_image(tmp_path / "a.tif", page=3)
    Image.new("RGBA", (2, 2), (255, 0, 0, 9)).save(tmp_path / "a.png")
    torch.testing.assert_close(read_image(tmp_path / "a.png", "gray"), torch.full((1, 2, 2), 0.299))


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (b"P1\n# a remark\n3 1\n101", [0, 1, 0]),
        (b"P4 3 1\n\xa0", [0, 1, 0]),
        (b"P2 3 1 15\n0 5 15\n", [0, 1 / 3, 1]),
        (b"P5\r\n3 1\r\n255\r\n\x00\x55\xff", [0, 1 / 3, 1]),
        (b"P5 3 1 4095\n\x00\x00\x05\x55\x0f\xff", [0, 1 / 3, 1]),
        (b"Pf\n3 1\n1.0\n" + struct.pack(">3f", -1, 0.5, 9), [-1, 0.5, 9]),
    ],
)
def test_netpbm_variants(tmp_path, data, expected):
    (tmp_path / "a.pnm").write_bytes(data)
    assert read_image(tmp_path / "a.pnm").flatten().tolist() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("bits", "coding", "table", "row"),
    [
        (2, 0, bytes([0, 0, 255, 0, 0, 0, 0, 0, 0, 0, 0, 0, 255, 0, 0, 0]), b"\x30\0\0\0"),
        (16, 3, struct.pack("<3I", 0x30, 0x0E, 0x01), b"\x30\0\x01\0"),
    ],
)
def test_bmp_variants_that_pillow_lacks(tmp_path, bits, coding, table, row):
    header = struct.pack("<2s8xIIiiHHI20x", b"BM", 54 + len(table), 40, 2, 1, 1, bits, coding)
    (tmp_path / "a.bmp").write_bytes(header + table + row)
    assert channels_last(read_image(tmp_path / "a.bmp")).tolist() == [[[1, 0, 0], [0, 0, 1]]]


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".webp", ".bmp", ".ppm"])
def test_cut_and_oversized_files_are_refused(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    Image.fromarray(rng.integers(0, 256, (40, 50, 3), np.uint8)).save(path)
    with pytest.raises(ValueError, match=r"0.002 megapixels exceed .* raise max_megapixels"):
        read_image(path, max_megapixels=0.001)
    data = path.read_bytes()
    for length in (0, 5, 30, len(data) // 2, len(data) - 40):
        path.write_bytes(data[:length])
        with pytest.raises(ValueError, match=r"cannot read .*damaged.*good copy"):
            read_image(path)


def test_limits_come_before_decoding(tmp_path, monkeypatch):
    Image.new("L", (2000, 1000)).save(tmp_path / "a.png")
    tifffile.imwrite(tmp_path / "a.tif", np.zeros((5, 2, 2), np.uint8), photometric="minisblack")
    monkeypatch.delattr(tifffile.TiffPage, "asarray")
    monkeypatch.setattr(imagecodecs, "png_decode", None)
    with pytest.raises(ValueError, match="2 megapixels exceed"):
        read_image(tmp_path / "a.png", max_megapixels=1)
    with pytest.raises(ValueError, match="limit of 4 pages"):
        read_image(tmp_path / "a.tif", max_pages=4)


def test_a_stack_that_lost_its_last_pages_is_refused(tmp_path):
    buffer = io.BytesIO()
    with tifffile.TiffWriter(buffer) as writer:
        for _ in range(3):
            end = buffer.tell()
            writer.write(np.zeros((8, 8), np.uint8), metadata=None)
    (tmp_path / "a.tif").write_bytes(buffer.getvalue()[:end])
    with pytest.raises(ValueError, match="pages are missing"):
        read_image(tmp_path / "a.tif")


@pytest.mark.parametrize(
    ("name", "image", "depth", "message"),
    [
        ("a.gif", torch.zeros(2, 2), None, "end it in one of"),
        ("a.png", torch.zeros(1, 1, 2, 2), None, "shape"),
        ("a.png", torch.zeros(5, 2, 2), None, "5 channels; choose TIFF"),
        ("a.png", torch.full((2, 2), torch.nan), None, "NaN"),
        ("a.png", torch.zeros(2, 2), 12, "depth must be"),
        ("a.jpg", torch.zeros(2, 2), 16, "cannot hold depth 16"),
        ("a.jpg", torch.zeros(4, 2, 2), None, "transparency"),
    ],
)
def test_bad_writes_leave_nothing(tmp_path, name, image, depth, message):
    with pytest.raises(ValueError, match=message):
        write_image(tmp_path / name, image, depth)
    assert not list(tmp_path.iterdir())


def test_real_files_of_cameras_and_telescopes_come_back_the_same(convert, real_data):
    for library in ("astropy", "pillow_heif"):
        pytest.importorskip(library)
    folders = ("astro", "microscopy", "formats/avif", "formats/heic", "formats/jxl")
    paths = [path for folder in folders for path in (real_data / folder).iterdir()]
    assert paths
    for path in paths:
        convert(path, path.name)
        before, after = read_image(path, page=-1), read_image(path.name, page=-1)
        is_lossless = path.suffix in (".fits", ".tif")
        assert (after - before).abs().nanmean() <= (0 if is_lossless else 2 / 255), path
