"""The optics that a microscope's file states, and the flags that override them."""

import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import signal

from ppd_torch.operators import confocal_kernel, widefield_kernel

sys.path.append(str(Path(__file__).parents[1] / "datasets"))
from instrument_files import write_dv

VOXEL = (0.5, 0.2, 0.2)
QUICK = "--iterations 1 --report report.json"
GREEN = 'AcquisitionMode="WideField" EmissionWavelength="520"'
CONFOCAL = 'AcquisitionMode="SpinningDiskConfocal" EmissionWavelength="520" PinholeSize="63.44"'
rng = np.random.default_rng(0)


def write_ome(*channels, na='LensNA="1.2"', voxel=VOXEL, planes=4, name="a.ome.tif"):
    stack = rng.poisson(50, (len(channels), planes, 12, 14)).astype(np.uint16)
    sizes = "".join(f' PhysicalSize{a}="{n}"' for a, n in zip("ZYX", voxel, strict=True) if n)
    listed = "".join(f'<Channel ID="Channel:0:{n}" {own}/>' for n, own in enumerate(channels))
    text = (
        '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">'
        '<Instrument ID="Instrument:0">'
        f'<Objective ID="Objective:0" {na} Immersion="Oil" NominalMagnification="60"/></Instrument>'
        '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint16" SizeX="14" '
        f'SizeY="12" SizeZ="{planes}" SizeC="{len(channels)}" SizeT="1"{sizes}>{listed}<TiffData/>'
        "</Pixels></Image></OME>"
    )
    tifffile.imwrite(name, stack, description=text, metadata=None, photometric="minisblack")
    return stack


@pytest.mark.parametrize(
    ("channel", "flags", "make", "optics", "more"),
    [
        (GREEN, "", widefield_kernel, (1.2, 0.52, VOXEL, 1.515), {}),
        (
            GREEN,
            "--immersion-index 1.3 --voxel 0.4,0.2,0.3",
            widefield_kernel,
            (1.2, 0.52, (0.4, 0.2, 0.3), 1.3),
            {},
        ),
        (GREEN, "--confocal 1,0.6", confocal_kernel, (1, 0.6, VOXEL, 1.515), {}),
        (GREEN, "--confocal 1,0.6 --no-optics", confocal_kernel, (1, 0.6, VOXEL), {}),
        (CONFOCAL, "", confocal_kernel, (1.2, 0.52, VOXEL, 1.515), {"pinhole": 2}),
        (CONFOCAL, "--pinhole 0.5", confocal_kernel, (1.2, 0.52, VOXEL, 1.515), {"pinhole": 0.5}),
    ],
)
def test_the_kernel_comes_from_the_file_unless_a_flag_says_otherwise(
    command, channel, flags, make, optics, more
):
    write_ome(channel)
    run = command(f"deblur a.ome.tif b.ome.tif {flags} {QUICK} --save-psf kernels")
    np.testing.assert_allclose(np.load("kernels/a.ome.npy"), make(*optics, **more), atol=1e-7)
    assert ("NA 1.2" in run.err and "520 nm" in run.err) == ("--confocal" not in flags)
    assert run.files[0]["likelihood"] == "photons"


@pytest.mark.parametrize(
    ("channel", "changes", "remedy"),
    [
        ('EmissionWavelength="520"', {}, "--widefield 1.2,0.52"),
        ('AcquisitionMode="WideField"', {}, "--widefield 1.2,WAVELENGTH"),
        (GREEN, {"na": 'LensNA="0"'}, "--widefield NA,0.52"),
        (GREEN, {"voxel": (None, 0.2, 0.2)}, "--voxel"),
        (GREEN, {"voxel": (1, 352.7, 352.7)}, "--voxel"),
        ('AcquisitionMode="SPIM" EmissionWavelength="520"', {}, "--psf"),
    ],
)
def test_with_something_missing_the_optics_are_ignored_and_a_note_names_the_flag(
    command, channel, changes, remedy
):
    write_ome(channel, planes=2, **changes)
    assert remedy in command("deblur a.ome.tif b.ome.tif").err
    assert remedy not in command("deblur a.ome.tif c.ome.tif --no-optics").err
    assert Path("b.ome.tif").read_bytes() == Path("c.ome.tif").read_bytes()


def test_planes_far_apart_are_restored_one_by_one(command):
    write_ome(GREEN, voxel=(6, 0.2, 0.2))
    run = command(f"deblur a.ome.tif b.ome.tif {QUICK}")
    assert "one by one" in run.err and len(run.files[0]["pages"]) == 4


@pytest.mark.parametrize("other", [f'{GREEN} ContrastMethod="DIC"', 'AcquisitionMode="WideField"'])
def test_a_channel_that_is_not_fluorescence_is_copied(command, other):
    stack = write_ome(f'Name="bright" {other}', GREEN)
    assert "channel 1 bright" in command(f"deblur a.ome.tif b.ome.tif {QUICK}").err
    assert [(a == b).all() for a, b in zip(tifffile.imread("b.ome.tif"), stack, strict=True)] == [
        1,
        0,
    ]


def test_a_result_records_what_was_done_and_is_not_restored_again_in_silence(command):
    write_ome(GREEN)
    assert "warning" not in command(f"deblur a.ome.tif b.ome.tif {QUICK}").err
    (image,) = pytest.importorskip("ome_types").from_xml(tifffile.tiffcomment("b.ome.tif")).images
    assert "deblur --iterations 1" in image.description and "NA 1.2" in image.description
    assert (
        "deconvolved already"
        in command(f"deblur b.ome.tif c.ome.tif {QUICK}").files[0]["warnings"][0]
    )


def test_haze_goes_back_into_a_ball(command):
    voxel = (0.5, 0.3, 0.3)
    z, y, x = (
        axis * step for axis, step in zip(np.ogrid[-8:8, -14:14, -14:14], voxel, strict=True)
    )
    radius = np.sqrt(z**2 + y**2 + x**2)
    kernel = widefield_kernel(1.2, 0.52, voxel, shape=(31, 55, 55))
    light = signal.fftconvolve(5000.0 * (radius < 2), kernel, "same")
    tifffile.imwrite("a.tif", rng.poisson(light.clip(0)).astype(np.float32))
    command("deblur a.tif b.tif --widefield 1.2,0.52 --voxel 0.5,0.3,0.3")
    assert tifffile.imread("b.tif")[radius < 1.4].mean() == pytest.approx(5000, rel=0.2)


def test_a_folder_of_instrument_files_goes_on_past_a_cut_one(command):
    pytest.importorskip("mrc")
    Path("in").mkdir()
    stack = rng.poisson(50, (1, 2, 3, 16, 16)).astype(np.uint16)
    write_dv("in/dim.dv", stack, waves=(525, 0))
    Path("in/cut.dv").write_bytes(Path("in/dim.dv").read_bytes()[:-9])
    spot = np.exp(-((np.indices((3, 16, 16)).T - (1, 8, 8)) ** 2).sum(-1).T / 5)
    stack[0, 0] += (60000 * spot).astype(np.uint16)
    write_dv("in/bright.dv", stack, waves=(525, 0))
    run = command("deblur in out --iterations 5", status=1)
    assert "cut.dv: the file is damaged" in run.err and "stored as floats" in run.err
    dim, bright = (tifffile.imread(f"out/{name}.ome.tif") for name in ("dim", "bright"))
    assert dim.dtype == np.uint16 and bright.max() > 65535
    np.testing.assert_array_equal([dim[1], bright[1]], [stack[0, 1]] * 2)
