"""astropy writes each source, and judges each result."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch

from ppd_torch.datasets import read_image, volumes, write_image

fits = pytest.importorskip("astropy.io.fits")
rng = np.random.default_rng(0)
COUNTS = rng.integers(1, 100, (12, 10))


def opened(name):
    """Returns the units of a valid file whose checksums are right."""
    with fits.open(name, disable_image_compression=True) as stored:
        assert all(hdu.verify_checksum() == hdu.verify_datasum() == 1 for hdu in stored)
    with fits.open(name, memmap=False) as hdus:
        hdus.verify("exception")
        for hdu in hdus:
            hdu.data  # noqa: B018 - This reads the data before the file is closed.
        return list(hdus)


@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u2", "i4", "u4", "i8", "f4", "f8"])
@pytest.mark.parametrize("target", ["b.fit", "b.fits.gz", "b.fits.fz"])
def test_types_and_headers_are_kept(convert, dtype, target):
    header = fits.Header([("OBJECT", "M 13", "a cluster"), ("DATAMAX", 99), ("HIERARCH A B", 1.5)])
    fits.writeto("a.fits", COUNTS.astype(dtype), header, checksum=True)
    assert convert("a.fits", target, change=lambda pixels: pixels + 1) == ""
    convert(target, "c.fts")
    for name in (target, "c.fts"):
        result = opened(name)[-1]
        assert result.data.dtype.str[1:] == dtype
        np.testing.assert_array_equal(result.data, COUNTS + 1)
        assert result.header.cards["OBJECT"].image == header.cards["OBJECT"].image
        assert (result.header["DATAMAX"], result.header["A B"]) == (COUNTS.max() + 1, 1.5)
        assert "ppd-torch" in str(result.header["HISTORY"])
    assert isinstance(result, fits.CompImageHDU) == (target.endswith(".fz") and dtype != "i8")


@pytest.mark.parametrize("kind", ["PrimaryHDU", "CompImageHDU"])
@pytest.mark.parametrize(("scale", "zero"), [(1, 0), (1, 32768), (0.25, -7)])
def test_scaled_integers_with_blank(load, convert, kind, scale, zero):
    holes = np.eye(12, 10, dtype=bool)
    hdu = getattr(fits, kind)(np.where(holes, -32768, COUNTS).astype("i2"))
    hdu.header.update(BSCALE=scale, BZERO=zero, BLANK=-32768)
    hdu.writeto("a.fits")
    np.testing.assert_array_equal(load("a.fits").pages[0].void()[..., 0], holes)
    np.testing.assert_array_equal(read_image("a.fits")[0].isnan(), holes)

    convert("a.fits", "b.fits", change=lambda pixels: pixels + 1)
    with fits.open("b.fits", do_not_scale_image_data=True) as hdus:
        header = hdus[-1].header
        kept = header.get("BSCALE", 1), header.get("BZERO", 0), header["BLANK"]
        assert kept == (scale, zero, -32768)
        np.testing.assert_array_equal(hdus[-1].data, np.where(holes, -32768, COUNTS + 1 / scale))

    convert("a.fits", "c.fits", "float")
    result = opened("c.fits")[-1]
    assert result.header["BITPIX"] == -32 and "BLANK" not in result.header
    np.testing.assert_allclose(result.data, np.where(holes, np.nan, COUNTS * scale + zero), 1e-6)


def test_a_result_that_outgrows_its_scaled_integers_is_not_cut(convert):
    hdu = fits.PrimaryHDU(COUNTS / 7)
    hdu.scale("int16", "minmax")
    hdu.writeto("a.fits")
    assert "floats" in convert("a.fits", "b.fits", change=lambda pixels: 3 * pixels)
    np.testing.assert_allclose(opened("b.fits")[0].data, 3 * COUNTS / 7, atol=1e-3)


@pytest.mark.parametrize("coding", ["RICE_1", "GZIP_1", "HCOMPRESS_1"])
def test_compressed_floats_are_not_quantised_again(convert, coding):
    levels = np.where(np.eye(16), np.nan, rng.normal(size=(16, 16))).astype("f4")
    fits.CompImageHDU(levels, compression_type=coding).writeto("a.fz")
    convert("a.fz", "b.fz", change=lambda pixels: pixels / 3)
    np.testing.assert_array_equal(opened("b.fz")[1].data, fits.getdata("a.fz") / 3)


@pytest.mark.parametrize("science", [("SCI", "SCI"), ("CCD1", "CONSTELLATION")])
def test_only_science_images_change(convert, science):
    image = COUNTS.astype("f4")
    column = fits.Column("x", "PJ()", array=[[1], [2, 3]])
    others = [
        fits.BinTableHDU.from_columns([column]),
        fits.ImageHDU(np.arange(5.0), name="SPECTRUM"),
        fits.CompImageHDU(image, name="VAR_POISSON"),
        *(fits.ImageHDU(image, name=name) for name in ("ERR", "DQ", "MASK", "UNCERT")),
    ]
    first, last = (fits.ImageHDU(image, name=name) for name in science)
    fits.HDUList([fits.PrimaryHDU(), first, *others, last]).writeto("a.fits", checksum=True)
    assert "ERR, DQ" in convert("a.fits", "b.fits", change=lambda pixels: pixels + 1)
    result = opened("b.fits")
    np.testing.assert_array_equal([result[1].data, result[-1].data], [image + 1] * 2)
    with fits.open("a.fits") as source:
        start, end = (source.fileinfo(index)["hdrLoc"] for index in (2, len(source) - 1))
    assert Path("a.fits").read_bytes()[start:end] in Path("b.fits").read_bytes()


@pytest.mark.parametrize(("shape", "depths"), [((5,), [5]), ((1, 1), [1]), ((2, 3), [3, 3])])
def test_cubes(load, convert, shape, depths):
    cube = rng.normal(size=(*shape, 6, 7))
    fits.writeto("a.fits", cube)
    found = volumes(load("a.fits"))
    assert [len(volume.pages) for volume in found] == depths
    np.testing.assert_array_equal(np.ravel([volume.pixels() for volume in found]), cube.ravel())
    convert("a.fits", "b.fits")
    np.testing.assert_array_equal(opened("b.fits")[0].data, cube)
    assert "FITS header" in convert("a.fits", "b.tif")
    np.testing.assert_array_equal(tifffile.imread("b.tif").ravel(), cube.ravel())


@pytest.mark.parametrize(
    "matrix",
    [
        {"CD1_1": -1e-3, "CD1_2": 2e-4, "CD2_1": 1e-4, "CD2_2": 1e-3},
        {"CDELT1": -1e-3, "CDELT2": 2e-3, "PC1_2": 0.2, "PC2_1": -0.1},
    ],
)
def test_a_resized_image_stays_in_its_place_on_the_sky(convert, matrix):
    from astropy.wcs import WCS

    cards = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "CRPIX1": 4.0, "CRPIX2": 7.5}
    cards |= {"CRVAL1": 250.0, "CRVAL2": 36.0, "A_ORDER": 2, "B_ORDER": 2, "A_2_0": 0.01}
    fits.writeto("a.fits", COUNTS.astype("f4"), fits.Header(cards | matrix | {"B_1_1": 0.02}))
    convert("a.fits", "b.fits", change=lambda pixels: pixels[1:-1, 2:-2], scale=3)
    before, after = (WCS(fits.getheader(name)) for name in ("a.fits", "b.fits"))
    centres = np.array([[2, 1], [7, 9]])
    np.testing.assert_allclose(
        after.all_pix2world(3 * (centres - [2, 1]) + 1, 0), before.all_pix2world(centres, 0), 1e-11
    )


def test_tensors_keep_the_rows_of_the_file(load):
    image = torch.randn(3, 5, 7)
    write_image("a.fits", image)
    np.testing.assert_array_equal(opened("a.fits")[0].data, image)
    assert torch.equal(read_image("a.fits"), image)


@pytest.mark.filterwarnings(
    "ignore:(?s).*(truncated|validating header|padding|non-ASCII|null bytes)"
)
def test_bad_files_are_refused_but_missing_padding_is_not(load):
    fits.BinTableHDU.from_columns([fits.Column("x", "J", array=[1])]).writeto("table.fits")
    with pytest.raises(ValueError, match="no image"):
        read_image("table.fits")
    for _ in range(2):
        fits.append("a.fits", np.ones((40, 40), "f4"))
    with pytest.raises(ValueError, match="megapixels exceed"):
        read_image("a.fits", max_megapixels=0.003)
    data = Path("a.fits").read_bytes()
    Path("b.fits").write_bytes(data.rstrip(b"\0") + bytes(2))
    assert read_image("b.fits", page=1).eq(1).all()
    for length in (20, 2880, 4000, len(data) // 2 + 100, len(data) - 2300):
        Path("b.fits").write_bytes(data[:length])
        with pytest.raises(ValueError, match="damaged"):
            read_image("b.fits")
