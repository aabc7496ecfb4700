"""GeoTIFF's no-data and coordinates, and the axes and calibration of microscope stacks."""

import itertools
import re
import struct

import numpy as np
import pytest
import tifffile
import torch

from ppd_torch.datasets import read_image, volumes, write_image

rng = np.random.default_rng(0)
LOWEST = float(np.finfo(np.float32).min)


def write_geotiff(pixels, no_data, **options):
    options = {"photometric": "minisblack", "planarconfig": "contig"} | options
    tifffile.imwrite("a.tif", pixels, extratags=[(42113, "s", 0, no_data, True)], **options)


@pytest.mark.parametrize(
    ("dtype", "value", "tag"),
    [
        ("f4", -9999, "-9999"),
        ("f4", -9999.9, "-9999,9"),
        ("f4", LOWEST, "-3.402823e+38"),
        ("f4", LOWEST, "-3.4e+38"),
        ("f4", LOWEST, "-1.79769313486232e+308"),
        ("f4", np.nan, "nan"),
        ("f8", LOWEST, "-3.40282e+38"),
        ("i2", -32768, "-32768"),
        ("u1", 0, "0"),
    ],
)
def test_no_data_is_found_in_each_band_and_stays(load, convert, dtype, value, tag):
    pixels, holes = rng.integers(1, 99, (6, 7, 2)).astype(dtype), rng.random((6, 7, 2)) < 0.3
    pixels[holes] = value
    write_geotiff(pixels, tag)
    np.testing.assert_array_equal(load("a.tif").pages[0].void(), holes)
    convert("a.tif", "b.tif", change=lambda old: np.full_like(old, 5))
    np.testing.assert_array_equal(tifffile.imread("b.tif"), np.where(holes, pixels, 5))


@pytest.mark.parametrize(("dtype", "value"), [("u1", 0), ("u1", 255), ("i2", -1), ("f4", 0)])
def test_a_result_makes_no_new_holes(convert, dtype, value):
    write_geotiff(np.where(np.eye(5), value, 9).astype(dtype), str(value))
    convert("a.tif", "b.tif", change=lambda old: np.full_like(old, value))
    result = tifffile.imread("b.tif")
    np.testing.assert_array_equal(result == value, np.eye(5))
    np.testing.assert_allclose(result.astype(float), value, atol=1)


def test_no_data_under_other_depths_and_formats(convert):
    heights = np.where(np.eye(5), -9999, 1234).astype(np.int16)
    write_geotiff(heights, "-9999")
    convert("a.tif", "b.tif", "float")
    result = tifffile.imread("b.tif")
    assert result.dtype == np.float32 and (result.diagonal() == -9999).all()
    np.testing.assert_allclose(result, heights, rtol=1e-6)
    with pytest.raises(ValueError, match="no-data"):
        convert("a.tif", "b.tif", "8")
    write_geotiff(np.eye(5, dtype=np.uint8), "0")
    assert "no-data" in convert("a.tif", "b.png")


def test_a_no_data_index_of_a_palette_becomes_transparent(convert):
    table = rng.integers(0, 65536, (3, 256), np.uint16)
    write_geotiff(np.eye(5, dtype=np.uint8), "0", photometric="palette", colormap=table)
    convert("a.tif", "b.tif")
    with tifffile.TiffFile("b.tif") as result:
        assert 42113 not in result.pages[0].tags
        np.testing.assert_array_equal(result.asarray()[..., 3], 255 * np.eye(5))


@pytest.mark.parametrize("raster_type", [1, 2])
@pytest.mark.parametrize("by_matrix", [False, True])
def test_a_resized_geotiff_stays_in_its_place(convert, raster_type, by_matrix):
    def corner_and_step(name, column, row):
        with tifffile.TiffFile(name) as tiff:
            geo = tiff.geotiff_metadata
        place = np.array([column, row]) - (raster_type - 1) / 2
        if by_matrix:
            matrix = np.array(geo["ModelTransformation"])
            return matrix[:2, :2] @ place + matrix[:2, 3]
        tie = np.ravel(geo["ModelTiepoint"])
        return tie[3:5] + (place - tie[:2]) * geo["ModelPixelScale"][:2] * [1, -1]

    matrix = (30, 2, 0, 500, 1, -30, 0, 900, *[0] * 7, 1)
    tags = [(33550, "d", 3, (30, 20, 0)), (33922, "d", 6, (1, 2, 0, 500, 900, 0))]
    tags = [(34264, "d", 16, matrix)] if by_matrix else tags
    tags.append((34735, "H", 8, (1, 1, 0, 1, 1025, 0, 1, raster_type)))
    tifffile.imwrite("a.tif", np.zeros((8, 10), np.uint8), extratags=tags)
    convert("a.tif", "b.tif", change=lambda pixels: pixels[1:-1, 2:-2], scale=3)
    assert tifffile.imread("b.tif").shape == (18, 18)
    for old, new in (((2, 1), (0, 0)), ((8, 7), (18, 18))):
        np.testing.assert_allclose(corner_and_step("b.tif", *new), corner_and_step("a.tif", *old))
    assert "georeferencing" in convert("a.tif", "b.png")


def test_a_mask_that_would_not_fit_is_dropped_with_a_note(convert):
    with tifffile.TiffWriter("a.tif") as writer:
        writer.write(np.ones((6, 8), np.uint8), resolution=((0, 1000), (0, 1000)))
        writer.write(np.ones((6, 8), bool), photometric="mask", subfiletype=4)
    assert "masks" in convert("a.tif", "b.tif", scale=2)
    with tifffile.TiffFile("b.tif") as result:
        assert [page.shape for page in result.pages] == [(12, 16)]


def write_stack(dialect, order, name="a.tif"):
    """Returns the stack as (T, C, Z, Y, X), with voxels of 0.3 × 0.2 × 0.1 micrometres."""
    stack = rng.integers(0, 4096, (2, 3, 5, 6, 7), np.uint16)
    options = {"metadata": {"axes": order + "YX"}, "photometric": "minisblack"}
    if dialect == "ome":
        options["metadata"] |= {
            "PhysicalSizeZ": 300,
            "PhysicalSizeZUnit": "nm",
            "PhysicalSizeY": 0.2,
            "PhysicalSizeX": 0.1,
            "Channel": {"EmissionWavelength": [450, 520, 610]},
        }
    elif dialect == "imagej":
        info = "".join(f"EmissionWavelength #{i} = {w}\n" for i, w in enumerate((450, 520, 610)))
        options["metadata"] |= {"spacing": 0.3, "unit": "um", "Info": info}
        options["resolution"] = 10, 5
    stored = stack.transpose(*map("TCZ".index, order), 3, 4)
    tifffile.imwrite(name, stored, ome=dialect == "ome", imagej=dialect == "imagej", **options)
    return stack


@pytest.mark.parametrize(
    ("dialect", "order"),
    [
        *(("ome", "".join(order)) for order in itertools.permutations("TCZ")),
        ("imagej", "TZC"),
        ("shaped", "ZTC"),
    ],
)
def test_a_hyperstack_is_one_volume_for_each_channel_and_time(load, convert, dialect, order):
    stack = write_stack(dialect, order)
    found = volumes(load("a.tif"))
    np.testing.assert_array_equal([v.pixels()[0] for v in found], stack.reshape(6, 5, 6, 7))
    assert [(v.channel, v.channels) for v in found] == [(0, 3), (1, 3), (2, 3)] * 2
    if dialect != "shaped":
        assert found[0].voxel_size == pytest.approx((0.3, 0.2, 0.1))
        assert [v.optics.emission for v in found] == pytest.approx([0.45, 0.52, 0.61] * 2)
        assert found[0].pages[0].tone_curve == "linear"
    convert("a.tif", "b.tif")
    with tifffile.TiffFile("a.tif") as before, tifffile.TiffFile("b.tif") as after:
        assert after.pages[0].description == before.pages[0].description
        assert after.imagej_metadata == before.imagej_metadata
        np.testing.assert_array_equal(after.asarray(), before.asarray())


@pytest.mark.parametrize("dialect", ["ome", "imagej", "shaped"])
def test_a_hyperstack_describes_its_new_size_and_depth(load, convert, dialect):
    write_stack(dialect, "TZC")
    convert("a.tif", "b.tif", "float", change=lambda pixels: pixels[1:-1], scale=2)
    with tifffile.TiffFile("b.tif") as result:
        series = result.series[0]
        assert (series.axes, series.shape, series.dtype) == ("TZCYX", (2, 5, 3, 8, 14), "float32")
        assert dialect != "ome" or 'Type="float"' in result.ome_metadata
    expected = (None,) * 3 if dialect == "shaped" else (0.3, 0.1, 0.05)
    assert volumes(load("b.tif"))[0].voxel_size == pytest.approx(expected)


def test_a_truncated_imagej_stack_and_a_time_series(load):
    stack = rng.integers(0, 99, (5, 2, 6, 7), np.uint8)
    tifffile.imwrite("a.tif", stack, imagej=True, truncate=True, metadata={"axes": "ZCYX"})
    np.testing.assert_array_equal(volumes(load("a.tif"))[1].pixels()[0], stack[:, 1])
    tifffile.imwrite("a.tif", stack, imagej=True, metadata={"axes": "TCYX"})
    found = volumes(load("a.tif"))
    assert [len(v.pages) for v in found] == [1] * 10 and found[0].voxel_size == (None,) * 3


def ome(planes, extra=""):
    return (
        '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
        'UUID="urn:uuid:1"><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" '
        f'Type="uint16" SizeX="4" SizeY="2" SizeT="1" {extra}>{planes}</Pixels></Image></OME>'
    )


def test_one_file_of_an_ome_set_points_to_itself_afterwards(load, convert):
    planes = "".join(
        f'<TiffData FirstC="{c}" FirstZ="{z}" IFD="{1 - z}">'
        f'<UUID FileName="{"xa"[c]}.tif">urn:uuid:{c}</UUID></TiffData>'
        for c in (1, 0)
        for z in (0, 1)
    )
    stack = np.arange(16, dtype=np.uint16).reshape(2, 2, 4)
    description = ome(planes, 'SizeZ="2" SizeC="2"')
    tifffile.imwrite("a.tif", stack, description=description, metadata=None, photometric=1)
    (volume,) = volumes(load("a.tif"))
    assert (volume.channel, volume.channels) == (1, 2)
    np.testing.assert_array_equal(volume.pixels()[0], stack[::-1])
    convert("a.tif", "b.tif")
    assert tifffile.tiffcomment("b.tif") == description.replace("a.tif", "b.tif")


def test_twelve_bit_ome_matches_its_label(convert):
    counts = np.array([[0, 1, 2000, 4095]] * 2, np.uint16)
    description = ome("<TiffData/>", 'SizeZ="1" SizeC="1" SignificantBits="12"')
    tifffile.imwrite("wide.tif", counts, description=description, metadata=None)
    convert("wide.tif", "b.tif", change=lambda pixels: 2 * pixels)
    assert 'SignificantBits="13"' in tifffile.tiffcomment("b.tif")

    with tifffile.TiffFile("wide.tif", mode="r+") as tiff:  # The samples are packed into 12 bits.
        page = tiff.pages[0]
        page.tags["BitsPerSample"].overwrite(12)
        page.tags["StripByteCounts"].overwrite(12)
        tiff.filehandle.seek(page.dataoffsets[0])
        tiff.filehandle.write(bytes.fromhex("0000017d0fff" * 2))
    convert("wide.tif", "b.tif")
    np.testing.assert_array_equal(tifffile.imread("b.tif"), counts)
    assert tifffile.tiffcomment("b.tif") == description


@pytest.mark.parametrize("name", ["a.tif", "a.fits"])
def test_volumes_as_tensors(load, name):
    if name == "a.fits":
        pytest.importorskip("astropy")
    volume = torch.randn(1, 5, 6, 7)
    write_image(name, volume)
    assert torch.equal(read_image(name, volume=0), volume)
    assert torch.equal(read_image(name, page=3), volume[:, 3])
    with pytest.raises(IndexError, match="no volume 1"):
        read_image(name, volume=1)


def write_composite(**metadata):
    stack = rng.integers(100, 2000, (2, 12, 16), np.uint16)
    tifffile.imwrite("a.tif", stack, imagej=True, metadata={"axes": "CYX", **metadata})


@pytest.mark.parametrize("depth", ["float", "8"])
def test_display_limits_go_when_the_depth_changes(convert, depth):
    tables = [np.tile(np.arange(256, dtype=np.uint8), (3, 1))] * 2
    write_composite(Ranges=(100.0, 2000.0) * 2, LUTs=tables, Info="kept", min=100, max=2000)
    convert("a.tif", "b.tif", depth)
    with tifffile.TiffFile("b.tif") as result:
        assert not {"Ranges", "min", "max"} & result.imagej_metadata.keys()
        assert result.imagej_metadata["Info"] == "kept"
        np.testing.assert_array_equal(result.imagej_metadata["LUTs"], tables)


def test_outlines_that_would_not_fit_are_dropped_with_a_note(convert):
    outline = (b"Iout" + struct.pack(">hBx4h", 227, 1, 2, 3, 9, 12)).ljust(64, b"\0")
    write_composite(ROI=outline, Overlays=[outline], Ranges=(1.0, 2.0) * 2)
    assert convert("a.tif", "b.tif") == ""
    assert "overlays" in convert("a.tif", "c.tif", scale=2)
    with tifffile.TiffFile("b.tif") as same, tifffile.TiffFile("c.tif") as larger:
        assert same.imagej_metadata.keys() - larger.imagej_metadata.keys() == {"ROI", "Overlays"}


@pytest.mark.parametrize(("limit", "directories"), [(150_000, 12), (1000, 1)])
@pytest.mark.parametrize("options", [{"byteorder": ">"}, {"compression": "zlib"}])
def test_a_large_imagej_stack_is_never_a_bigtiff(convert, monkeypatch, limit, directories, options):
    monkeypatch.setattr("ppd_torch.datasets.formats.tiff._write._LARGEST_CLASSIC", limit)
    stack = rng.integers(0, 4096, (2, 3, 2, 80, 90), np.uint16)
    tifffile.imwrite("a.tif", stack, imagej=True, software="a microscope", **options)
    convert("a.tif", "b.tif")
    with tifffile.TiffFile("b.tif") as result:
        assert not result.is_bigtiff and len(result.pages) == directories
        assert result.series[0].dataoffset and result.pages[0].software == "a microscope"
        np.testing.assert_array_equal(result.asarray(), stack)


@pytest.mark.parametrize(
    ("first", "second", "depth", "name"),
    [("f4", "u2", "float", "float"), ("u2", "u1", "16", "uint16")],
)
def test_each_ome_series_states_its_own_type(convert, first, second, depth, name):
    with tifffile.TiffWriter("a.tif", ome=True) as writer:
        for dtype in first, second:
            writer.write(np.ones((6, 8), dtype))
    convert("a.tif", "b.tif", depth)
    assert re.findall(r' Type="(\w+)"', tifffile.tiffcomment("b.tif")) == [name, name]


@pytest.mark.parametrize("depth", [None, "float"])
@pytest.mark.parametrize("subifds", [1, None])
def test_reduced_levels_are_made_from_the_result(convert, depth, subifds):
    pixels = rng.integers(0, 4096, (12, 16), np.uint16)
    with tifffile.TiffWriter("a.tif", ome=bool(subifds)) as writer:
        writer.write(pixels, subifds=subifds)
        writer.write(pixels[::2, ::2], subfiletype=1)
    convert("a.tif", "b.tif", depth, change=lambda old: old[::-1].copy())
    with tifffile.TiffFile("b.tif") as result:
        full, level = result.pages[0], result.pages[0].pages[0] if subifds else result.pages[1]
        means = full.asarray().reshape(6, 2, 8, 2).mean((1, 3))
        assert level.dtype == full.dtype
        np.testing.assert_allclose(level.asarray(), means, atol=1e-6 if depth else 0.5)
    assert "reduced levels" in convert("a.tif", "b.png")
