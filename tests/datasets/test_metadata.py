"""Metadata survives a conversion byte for byte, or a note says that it does not."""

import io
import struct
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageCms, IptcImagePlugin, PngImagePlugin

from ppd_torch.datasets._exif import parse_exif, serialise_exif, upright_exif

PIXELS = np.random.default_rng(0).integers(0, 256, (16, 24, 3), np.uint8)
SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 7: 1, 9: 4, 10: 8, 129: 1}
POINTERS = (34665, 34853, 40965)
MAKER_NOTE = b"a note that points into itself"


def tags(order):
    """Text in several encodings, and types that Pillow would guess differently."""
    return {
        270: (2, "café\0".encode("latin-1")),
        274: (3, struct.pack(order + "H", 6)),
        315: (129, "Zoë\0".encode()),
        33432: (2, "© 2026 Zoë\0\0\0".encode()),
        40091: (1, "Zoë\0".encode("utf-16-le")),
        34665: {
            33434: (5, struct.pack(order + "2I", 10, 2500)),
            37380: (10, struct.pack(order + "2i", 0, 3)),
            37500: (7, MAKER_NOTE),
            37510: (7, b"UNICODE\0" + "é".encode("utf-16-le")),
            41728: (7, b"\3"),
            42032: (2, "Zoë\0".encode()),
            50000: (4, struct.pack(order + "I", 7)),
            40965: {1: (2, b"R98\0")},
        },
        34853: {5: (1, b"\0"), 6: (5, struct.pack(order + "2I", 0, 0))},
    }


def build(directory, order):
    block = bytearray({"<": b"II*\0", ">": b"MM\0*"}[order] + bytes(4))

    def append(data):
        block.extend(bytes(len(block) % 2) + data)
        return struct.pack(order + "I", len(block) - len(data))

    def add(entries):
        table = struct.pack(order + "H", len(entries))
        for tag, entry in sorted(entries.items()):
            kind, data = (4, add(entry)) if isinstance(entry, dict) else entry
            value = append(data) if len(data) > 4 else data
            table += struct.pack(order + "HHI4s", tag, kind, len(data) // SIZES[kind], value)
        return append(table + bytes(4))

    block[4:8] = add(directory)
    return bytes(block)


def parse(block, position=None):
    """Returns types and bytes. Numbers are made little-endian, so that files can be compared."""
    order = "<" if block[:2] == b"II" else ">"
    position = position or struct.unpack_from(order + "I", block, 4)[0]
    found = {}
    for index in range(struct.unpack_from(order + "H", block, position)[0]):
        record = position + 2 + 12 * index
        tag, kind, count, value = struct.unpack_from(order + "HHII", block, record)
        size, width = count * SIZES[kind], min(SIZES[kind], 4)
        data = np.frombuffer(block[value if size > 4 else record + 8 :][:size], f"{order}u{width}")
        found[tag] = parse(block, value) if tag in POINTERS else (kind, data.tolist())
    return found


def exif_in(name):
    data = Path(name).read_bytes()
    starts = [data.find(mark) for mark in (b"II*\0", b"MM\0*")]
    return data[min(start for start in starts if start >= 0) :]


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    "route", ["jpg", "png", "webp", "tif", "tif tif", "tif jpg", "avif png", "jxl tif", "heic jpg"]
)
def test_exif_keeps_its_bytes_and_types(convert, order, route):
    if "heic" in route:
        pytest.importorskip("pillow_heif")
    block, name = build(tags(order), order), "a.jpg"
    Image.fromarray(PIXELS).save(name, exif=b"Exif\0\0" + block)
    for step, suffix in enumerate(route.split()):
        convert(name, name := f"{step}.{suffix}")
    expected = parse(block) | {274: (3, [6 if route == "jpg" else 1])}
    found = parse(exif_in(name))
    assert {tag: found.get(tag) for tag in expected} == expected
    assert exif_in(name).index(MAKER_NOTE) == block.index(MAKER_NOTE)


@given(cut=st.integers(0, 400), place=st.integers(0, 300), byte=st.integers(0, 255))
def test_damaged_exif_is_no_error(cut, place, byte):
    block = bytearray(build(tags("<"), "<"))
    block[place] = byte
    block = bytes(block[:cut])
    assert len(upright_exif(block, swap_axes=True)) == len(block)
    kept = parse_exif(block)
    assert parse_exif(serialise_exif(kept)).entries.keys() == kept.entries.keys()


def test_exif_in_bigtiff(convert):
    text = "© Zoë".encode()
    tifffile.imwrite("a.tif", PIXELS, bigtiff=True, extratags=[(33432, 2, 0, text, True)])
    convert("a.tif", "b.tif")
    with tifffile.TiffFile("b.tif") as result:
        assert result.is_bigtiff and result.pages[0].tags[33432].value == "© Zoë"


@pytest.mark.parametrize("target", ["b.png", "b.tif", "b.bmp"])
def test_a_resolution_that_only_exif_states_is_kept_and_turned(convert, target):
    exif = Image.Exif()
    exif.update({274: 6, 282: 300.0, 283: 150.0, 296: 2})
    Image.fromarray(PIXELS).save("a.jpg", exif=exif)
    convert("a.jpg", target)
    with Image.open(target) as result:
        assert tuple(map(float, result.info["dpi"])) == pytest.approx((150, 300), abs=0.02)


def test_iptc_is_kept_or_noted(convert):
    iptc = b"\x1c\x02\x78\x00\x04Zo\xc3\xab"
    tifffile.imwrite("a.tif", PIXELS, extratags=[(33723, 7, len(iptc), iptc, True)])
    assert convert("a.tif", "b.jpg") == convert("b.jpg", "c.tif") == ""
    with Image.open("b.jpg") as result:
        assert IptcImagePlugin.getiptcinfo(result) == {(2, 120): "Zoë".encode()}
    with tifffile.TiffFile("c.tif") as result:
        assert result.pages[0].tags[33723].value == iptc
    assert "IPTC" in convert("b.jpg", "d.png")


def test_a_gain_map_is_kept_or_noted(convert):
    gain_map = io.BytesIO()
    Image.new("L", (4, 4)).save(gain_map, "JPEG", xmp=b'<x hdrgm:Version="1.0"/>')
    Image.fromarray(PIXELS).save("a.jpg")
    Path("a.jpg").write_bytes(Path("a.jpg").read_bytes() + gain_map.getvalue())
    assert convert("a.jpg", "b.jpg") == ""
    assert Path("b.jpg").read_bytes().endswith(gain_map.getvalue())
    assert "gain map" in convert("a.jpg", "b.png")


def png_with(chunks, **options):
    info = PngImagePlugin.PngInfo()
    for name, body in chunks.items():
        info.add(name, body)
    Image.fromarray(PIXELS).save("a.png", pnginfo=info, **options)


@pytest.mark.parametrize(
    ("chunks", "curve", "lost"),
    [
        ({}, None, ""),
        ({b"sRGB": b"\0", b"gAMA": struct.pack(">I", 45455)}, "srgb", ""),
        ({b"gAMA": struct.pack(">I", 100_000)}, "linear", "gAMA"),
        ({b"gAMA": struct.pack(">I", 45455)}, "srgb", "gAMA"),
        ({b"cHRM": bytes(32)}, None, "cHRM"),
        ({b"cICP": bytes([9, 16, 0, 1])}, "other", "colour space"),
        ({b"tEXt": b"Title\0x"}, None, "text"),
    ],
)
def test_png_chunks_give_the_tone_curve_and_are_kept_or_noted(load, convert, chunks, curve, lost):
    png_with(chunks)
    assert load("a.png").pages[0].tone_curve == curve
    assert convert("a.png", "b.png") == ""
    assert all(name + body in Path("b.png").read_bytes() for name, body in chunks.items())
    notes = convert("a.png", "b.tif")
    assert lost in notes and bool(notes) == bool(lost)


@pytest.mark.parametrize(
    ("gamma", "curve"), [(None, "srgb"), (1.0, "linear"), (1.8, "srgb"), (3.0, "other")]
)
def test_a_profile_gives_the_tone_curve(load, gamma, curve):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    png_with({}, icc_profile=imagecodecs.cms_profile("gray", gamma=gamma) if gamma else profile)
    assert load("a.png").pages[0].tone_curve == curve


def test_xmp_reaches_jpeg_unless_it_is_too_long(convert):
    for xmp, fits in ((b"<x>Zo\xc3\xab</x>", True), (b"<x/>" * 20_000, False)):
        png_with({b"iTXt": b"XML:com.adobe.xmp" + bytes(5) + xmp})
        assert ("XMP" in convert("a.png", "b.jpg")) != fits
        assert (xmp in Path("b.jpg").read_bytes()) == fits


@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.webp"])
def test_exif_states_the_size_of_an_enlarged_result(convert, name):
    exif = Image.Exif()
    exif.update({274: 6, 34665: {40962: 24, 40963: 16}})
    Image.fromarray(PIXELS).save(name, exif=exif.tobytes())
    convert(name, f"b{name}", scale=2)
    with Image.open(f"b{name}") as result:
        assert tuple(result.getexif().get_ifd(34665).values()) == result.size == (48, 32)


def test_the_scale_of_a_pfm_is_kept_or_noted(convert):
    data = b"Pf\n2 1\n-1000.0\n" + struct.pack("<2f", 0.25, 7)
    Path("a.pfm").write_bytes(data)
    convert("a.pfm", "b.pfm")
    assert Path("b.pfm").read_bytes() == data
    assert "scale" in convert("a.pfm", "b.tif")


@pytest.mark.parametrize("source", ["a.png", "a.ppm"])
def test_a_netpbm_suffix_tells_the_truth(convert, source):
    Image.fromarray(PIXELS).save(source)
    assert "grey" in convert(source, "b.pgm")
    with Image.open("b.pgm") as result:
        np.testing.assert_allclose(result, np.asarray(Image.open(source).convert("L"), int), atol=1)
    convert(source, "b.pam")
    assert Path("b.pam").read_bytes().startswith(b"P7")


def test_values_that_a_depth_cuts_are_noted(convert):
    levels = np.full((9, 9), 0.5, np.float32)
    tifffile.imwrite("a.tif", levels)
    assert convert("a.tif", "b.tif", "16") == ""
    assert "--depth float" in convert("a.tif", "b.tif", "16", change=lambda pixels: 2.1 * pixels)
