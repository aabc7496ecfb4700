"""FITS files as observatories and cameras write them, through the command. astropy judges."""

import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

from ppd_torch import __version__
from ppd_torch.cli.views import _gallery
from ppd_torch.datasets import Limits, decode, interpret, read_image, volumes
from ppd_torch.operators import gaussian_kernel

fits = pytest.importorskip("astropy.io.fits")
POINTS = np.zeros((48, 48))
POINTS[(12, 30, 36), (14, 33, 10)] = 2e4, 1e4, 3e4
QUICK = "--gaussian 1.5 --iterations 2"


def exposure(kernel=None, scene=POINTS, seed=0):
    kernel = gaussian_kernel(1.5).numpy() if kernel is None else kernel
    light = 100 + signal.convolve(scene, kernel, "same")
    return np.random.default_rng(seed).poisson(light).astype(np.float32)


STARS = exposure()


def write(name, cards=(), **planes):
    units = [fits.ImageHDU(data, fits.Header(cards), name=key) for key, data in planes.items()]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto(name)


def interpreted(name):
    with Path(name).open("rb") as file:
        return interpret(decode(file, Limits()), restoring=True)


@pytest.mark.parametrize(
    ("unit", "dtype", "factor", "note"),
    [
        ("electron", "f4", 1, "same flux"),
        ("ADU/s", "u2", 1, "same flux"),
        ("MJy/sr", "f4", 4, None),
        ("furlong", "f4", 4, "divide them by 4"),
    ],
)
def test_an_enlarged_image_keeps_its_flux_or_its_level(command, unit, dtype, factor, note):
    write("a.fits", {"BUNIT": unit}, SCI=(STARS + 900).astype(dtype))
    said = command("deblur a.fits b.fits --gaussian 3 --scale 2").err
    assert fits.getdata("b.fits").sum() == pytest.approx(factor * (STARS + 900).sum(), rel=0.003)
    assert note in said if note else "divide" not in said


def test_pixel_sizes_and_plate_solutions_follow_the_grid(command):
    from astropy.wcs import WCS

    sizes = {"XPIXSZ": 3.76, "YPIXSZ": 3.76, "PIXSCALE": 1.2, "XPIXELSZ": 25.28, "YPIXELSZ": 25.28}
    plate = {"CNPIX1": 1000, "CNPIX2": 2000, "PLTRAH": 16, "PLTRAM": 41, "PLTRAS": 0.0}
    plate |= {"PLTDECSN": "+", "PLTDECD": 36, "PLTDECM": 0, "PLTDECS": 0.0}
    plate |= {f"PPO{n}": 1.7e5 * (n % 3 == 0) for n in range(1, 7)}
    plate |= {f"AMD{axis}{n}": 67.0 * (n == 1) for axis in "XY" for n in range(1, 21)}
    errors, flags = np.sqrt(STARS), np.zeros((48, 48), "i2")
    write("a.fits", sizes | plate, SCI=STARS, ERR=errors, DQ=flags, PSF=np.ones((5, 5)))
    said = command("denoise a.fits b.fits --scale 2 --iterations 1").err
    before, after = (fits.getheader(name, "SCI") for name in ("a.fits", "b.fits"))
    assert {key: 2 * after[key] for key in sizes} == sizes
    skies = WCS(before), WCS(after)
    np.testing.assert_allclose(
        skies[1].all_pix2world(10.5, 6.5, 0), skies[0].all_pix2world(5, 3, 0), atol=1e-8, rtol=0
    )
    assert "dropped, as they would not fit the result: ERR, DQ" in said
    assert [row[1] for row in fits.info("b.fits", False)] == ["PRIMARY", "SCI", "PSF"]


def test_extensions_that_describe_the_image_are_copied(command):
    names = ["PSFIMAGE", "PSFMODEL", "UNC"]
    names += [f"{kind}MAP" for kind in ("ERR", "WHT", "VAR", "RMS", "SIG", "NOISE", "FLAG")]
    others = [fits.ImageHDU(np.sqrt(STARS), name=name) for name in names]
    fits.HDUList([fits.PrimaryHDU(STARS), *others]).writeto("a.fits")
    assert ", ".join(names) in command(f"deblur a.fits b.fits {QUICK}").err
    assert fits.getdata("b.fits").max() > STARS.max()
    for name in names:
        np.testing.assert_array_equal(fits.getdata("b.fits", name), np.sqrt(STARS))


def test_a_kernel_in_the_other_row_order_is_flipped(command):
    kernel = np.zeros((7, 7))
    kernel[(3, 2, 4, 1), (3, 4, 3, 5)] = np.array([3, 2, 2, 1]) / 8
    fits.writeto("a.fits", exposure(kernel), fits.Header({"ROWORDER": "TOP-DOWN"}))
    fits.writeto("k.fits", kernel[::-1], fits.Header({"ROWORDER": "BOTTOM-UP"}))
    assert "flipped" in command("deblur a.fits b.fits --psf k.fits").err
    assert fits.getdata("b.fits")[36, 10] == pytest.approx(3e4, rel=0.05)


@pytest.mark.parametrize("flags", [QUICK, f"{QUICK} --scale 2"])
@pytest.mark.parametrize(
    ("card", "value"),
    [
        (b"CDELT1  = 1,5", 1.5),
        (b"OBJECT  = 'M\t13'", "M 13"),
        (b"OBSERVER= Smith / who", "Smith"),
        (b"EXPTIME = 1,5", 1.5),
        (b"SITENAME= 'G\xf6ttingen", "G?ttingen"),
        (b"airmass =1.2e0", 1.2),
    ],
)
def test_a_faulty_card_is_mended_with_one_note(command, recwarn, flags, card, value):
    fits.writeto("a.fits", STARS, fits.Header({"SPARE": 1, "BUNIT": "K"}))
    data = Path("a.fits").read_bytes()
    at, key = data.index(b"SPARE"), card[:8].decode().strip()
    Path("a.fits").write_bytes(data[:at] + card.ljust(80) + data[at + 80 :])
    lines = command(f"deblur a.fits b.fits {flags}").err.splitlines()
    (said,) = (line for line in lines if key in line or "astropy" in line)
    assert "a.fits" in said and "mended" in said
    assert not [each for each in recwarn if "astropy" in each.filename]
    with fits.open("b.fits") as result:
        result.verify("exception")
        assert result[0].header[key] == (0.75 if "scale" in flags and key == "CDELT1" else value)


def test_a_file_beyond_the_limit_is_refused_from_its_header(command):
    header = fits.PrimaryHDU(np.zeros((1, 1), "i2")).header
    header.update(NAXIS1=24000, NAXIS2=24000)
    with Path("a.fits").open("wb") as file:
        file.write(header.tostring().encode())
        file.truncate(2880 + 2 * 24000**2)
    tracemalloc.start()
    with pytest.raises(ValueError, match="576 megapixels exceed"):
        read_image("a.fits")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e7


@pytest.mark.parametrize(
    ("planes", "cards", "depth"),
    [
        (5, {}, 1),
        (6, {}, 6),
        (6, {"CTYPE3": "FREQ"}, 1),
        (6, {"CTYPE3": "AWAV", "CUNIT3": "nm", "CUNIT1": "um"}, 1),
        (3, {"CTYPE3": "Z"}, 3),
        (3, {"CTYPE3": "LINEAR", "CUNIT3": "um", "CUNIT1": "um"}, 3),
    ],
)
def test_the_third_axis_holds_bands_or_depth(command, planes, cards, depth):
    fits.writeto("a.fits", np.ones((planes, 4, 4)), fits.Header(cards))
    decoded = interpreted("a.fits")
    assert {len(volume.pages) for volume in volumes(decoded)} == {depth}
    assert any("one by one" in note for note in decoded.notes) == (depth == 1)
    assert read_image("a.fits", volume=0).shape == (1, planes, 4, 4)


def test_each_band_takes_its_own_kernel(command):
    kernels = np.array([gaussian_kernel(sigma, 15).numpy() for sigma in (1.2, 2.0)])
    fits.writeto("a.fits", np.array([exposure(kernels[0]), exposure(kernels[1], POINTS / 2)]))
    fits.writeto("k.fits", kernels)
    command("deblur a.fits b.fits --psf k.fits")
    fluxes = (fits.getdata("b.fits") - 100)[:, 35:38, 9:12].sum((1, 2))
    np.testing.assert_allclose(fluxes, [3e4, 1.5e4], rtol=0.04)


@pytest.mark.parametrize(
    "cards",
    [{"BAYERPAT": "GRBG"}, {"BAYERPAT": "RGGB", "XBAYROFF": 1}, {"BAYERPAT": "BGGR"}],
    ids=["plain", "shifted", "counted from the last row"],
)
def test_a_mosaic_keeps_its_colours(command, cards):
    colours, sites = np.array([1, 0.6, 0.3]), np.tile([[1, 0], [2, 1]], (24, 24))
    planes = [exposure(scene=colour * POINTS) for colour in colours]
    fits.writeto("a.fits", np.choose(sites, planes), fits.Header(cards))
    command("deblur a.fits b.fits --gaussian 1.5")
    result, header = fits.getdata("b.fits", header=True)
    assert header["CTYPE3"] == "RGB" and "BAYERPAT" not in header
    np.testing.assert_allclose((result - 100)[:, 34:39, 8:13].sum((1, 2)), 3e4 * colours, rtol=0.08)
    command("degrade a.fits c.fits --gaussian 1")
    assert fits.getdata("c.fits").shape == (48, 48)


def test_a_flagged_column_does_not_reach_the_star_that_it_crosses(command):
    flags = np.zeros((48, 48), "i2")
    flags[:, 11] = 16
    write("a.fits", SCI=np.where(flags, STARS / 3, STARS), DQ=flags)
    assert "DQ flags" in command("deblur a.fits b.fits --gaussian 1.5").err
    assert (fits.getdata("b.fits") - 100)[35:38, 9:12].sum() == pytest.approx(3e4, rel=0.04)


@pytest.mark.parametrize(
    ("name", "value", "is_absolute"),
    [("ERR", 2, True), ("VAR", 4, True), ("IVAR", 0.25, True), ("WHT", 0.25, False)],
)
def test_each_image_is_weighed_by_its_own_extensions(command, name, value, is_absolute):
    ones, flags = np.ones((4, 4)), np.arange(16).reshape(4, 4) % 5
    first = [fits.ImageHDU(ones, name="SCI", ver=1), fits.ImageHDU(ones, name="SCI", ver=2)]
    others = [fits.ImageHDU(value * ones, name=name, ver=1), fits.ImageHDU(flags, name="DQ", ver=2)]
    primary = fits.PrimaryHDU(header=fits.Header({"TELESCOP": "JWST"}))
    fits.HDUList([primary, *first, *others]).writeto("a.fits")
    measured, flagged = interpreted("a.fits").pages
    assert (measured.weights == 0.25).all() and measured.weights_are_absolute == is_absolute
    np.testing.assert_array_equal(flagged.weights[..., 0], flags % 2 == 0)


def star_field(fwhm=3.0, seed=0):
    scene = np.zeros((96, 96))
    scene[12::24, 12::24] = np.geomspace(2e4, 2e5, 16).reshape(4, 4)
    return exposure(gaussian_kernel(fwhm / 2.355).numpy(), scene, seed)


def test_told_nothing_each_band_gets_the_psf_of_its_stars_and_history_says_so(command):
    fits.writeto("a.fits", np.array([star_field(3), star_field(4, 1)]))
    said = command(
        "deblur a.fits b.fits --resolution 2 --save-psf kernels --gallery a.html --verbose"
    ).err
    assert "measured on 16 stars" in said
    history = "\n".join(fits.getheader("b.fits")["HISTORY"])
    assert f"ppd-torch {__version__}" in history and "deblur --resolution 2" in history
    assert re.search(r"PSF \(stars\): FWHM (2.9|3.0)\d to (3.9|4.0)\d pixels", history)
    assert re.search(r"residual is [01]\.\d\d( to [01]\.\d\d)? times the noise", history)
    peaks = fits.getdata("b.fits").max((1, 2))
    np.testing.assert_allclose(peaks, 2e5 / (2 * np.pi * (2 / 2.355) ** 2), rtol=0.03)


@pytest.mark.parametrize("flags", ["", "--blur stars"])
def test_a_sky_with_too_few_stars_is_left_as_it_was(command, flags):
    fits.writeto("a.fits", STARS)
    assert "too few stars" in command(f"deblur a.fits b.fits {flags}").err
    np.testing.assert_array_equal(fits.getdata("b.fits"), STARS)


@pytest.mark.parametrize(("name", "dtype"), [("ERR", "f4"), ("WHT", "i2")])
def test_a_noisy_part_that_an_extension_declares_grows_no_stars(command, name, dtype):
    sigma = np.where(np.arange(96) < 30, 80.0, 10) * np.ones((96, 1))
    noise = np.sqrt(sigma**2 - 100) * np.random.default_rng(0).standard_normal((96, 96))
    scene = np.zeros((96, 96))
    scene[50, 70] = 3e4
    image = exposure(scene=scene) + noise
    write("a.fits", SCI=image.astype(dtype), **{name: sigma if name == "ERR" else 7 / sigma**2})
    (facts,) = command("deblur a.fits b.fits --gaussian 1.5 --report report.json").files
    result = fits.getdata("b.fits") - 100
    assert result[:, :30].max() < 80 and result[49:52, 69:72].sum() == pytest.approx(3e4, rel=0.04)
    assert facts["misfit"] == pytest.approx(1, abs=0.1) and not facts["warnings"]


def test_errors_that_are_larger_than_the_image_shows_are_believed(command):
    write("a.fits", SCI=STARS, ERR=3 * np.sqrt(STARS))
    (facts,) = command(f"deblur a.fits b.fits {QUICK} --report report.json").files
    assert facts["noise"] == pytest.approx(30, rel=0.05)
    assert "this one did not" in command(f"deblur a.fits c.fits {QUICK} --prior tv").err


def test_the_gallery_compares_a_colour_of_a_mosaic_with_the_same_colour(command, monkeypatch):
    shown, display = [], _gallery.Display
    monkeypatch.setattr(_gallery, "Display", lambda *views: shown.append(views) or display(*views))
    mosaic = STARS * np.tile(np.float32([[1, 3], [3, 9]]), (24, 24))
    fits.writeto("a.fits", mosaic, fits.Header({"BAYERPAT": "RGGB"}))
    command(f"deblur a.fits b.fits {QUICK} --gallery a.html")
    ((_, before, after),) = shown
    assert np.median(before) == pytest.approx(np.median(after), rel=0.1)
