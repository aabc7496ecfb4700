"""The files of microscopes: their pixels, their optics, and what they become."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
from instrument_files import write_czi, write_dv, write_lif

from ppd_torch.datasets import (
    Channel,
    ImageFileError,
    Limits,
    decode,
    format_module,
    open_series,
    prepare_result,
    read_image,
    volumes,
)

rng = np.random.default_rng(0)
STACK = rng.integers(0, 250, (2, 3, 4, 6, 8), np.uint16)  # TCZYX

CZI_XML = """<ImageDocument><Metadata><Information><Image><Dimensions><Channels>
<Channel Name="EGFP"><AcquisitionMode>LaserScanningConfocalMicroscopy</AcquisitionMode>
<EmissionWavelength>509</EmissionWavelength><ExcitationWavelength>488</ExcitationWavelength>
<PinholeSizeAiry>1.5</PinholeSizeAiry></Channel>
<Channel Name="DIC"><AcquisitionMode>WideField</AcquisitionMode><ContrastMethod>DIC</ContrastMethod>
</Channel><Channel/></Channels><S><Scenes><Scene Index="1" Name="B2"/></Scenes></S></Dimensions>
<ObjectiveSettings><ObjectiveRef Id="2"/></ObjectiveSettings></Image><Instrument><Objectives>
<Objective Id="1"><LensNA>0.3</LensNA></Objective>
<Objective Id="2"><LensNA>1.4</LensNA><Immersion>Oil</Immersion></Objective></Objectives>
</Instrument></Information><Scaling><Items><Distance Id="X"><Value>1E-07</Value></Distance>
<Distance Id="Y"><Value>2E-07</Value></Distance><Distance Id="Z"><Value>0</Value></Distance>
</Items></Scaling></Metadata></ImageDocument>"""
LASER_SCAN = """<ATLConfocalSettingDefinition NumericalAperture="1.3" RefractionIndex="1.46"
PinholeAiry="1"><Spectro><MultiBand Channel="1" LeftWorld="430" RightWorld="470"/>
<MultiBand Channel="2" LeftWorld="550" RightWorld="750" DyeName="Leica/Cy3"/></Spectro>
</ATLConfocalSettingDefinition><LDM_Block_Sequential><LDM_Block_Sequential_List>
<ATLConfocalSettingDefinition><LaserLineSetting LaserLine="405" IntensityDev="2"/><DetectorList>
<Detector Name="HyD" Channel="1" IsActive="1"/><Detector Name="PMT" Channel="2" IsActive="0"/>
</DetectorList></ATLConfocalSettingDefinition><ATLConfocalSettingDefinition>
<LaserLineSetting LaserLine="543" IntensityDev="2"/><LaserLineSetting LaserLine="545"
IntensityDev="0"/><DetectorList><Detector Name="PMT" Channel="2" IsActive="1"/>
<Detector Name="PMT Trans" Channel="100" IsActive="1"/></DetectorList>
</ATLConfocalSettingDefinition></LDM_Block_Sequential_List></LDM_Block_Sequential>"""
CAMERA = """<ATLCameraSettingDefinition NumericalAperture="0.8" Immersion="DRY">
<WideFieldChannelInfo UserDefName="GFP" ContrastingMethodName="FLUO" EmissionWavelength="525"/>
<WideFieldChannelInfo ContrastingMethodName="TL-BF" EmissionWavelength="0"/>
</ATLCameraSettingDefinition>"""


@pytest.fixture(autouse=True)
def within_the_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_sample(suffix):
    """Write STACK, and return the file's name."""
    pytest.importorskip({"dv": "mrc", "czi": "czifile", "lif": "liffile"}[suffix])
    if suffix == "dv":
        write_dv("a.dv", STACK, waves=(525, 632, -50))
    elif suffix == "lif":
        stack = STACK.astype(np.uint8).transpose(0, 2, 1, 3, 4).copy()
        write_lif("a.lif", [("cell", stack, LASER_SCAN)])
    else:
        places = ((at, dict(zip("TCZ", at, strict=True))) for at in np.ndindex(2, 3, 4))
        write_czi("a.czi", [(STACK[at], start) for at, start in places], CZI_XML)
    return f"a.{suffix}"


def read(name):
    return volumes(decode(Path(name), Limits()))


def pixels_of(found):
    return np.array([volume.pixels()[0] for volume in found])


def rounded(values):
    return [
        round(value, 2 + (value < 1)) if isinstance(value, float) else value for value in values
    ]


def assert_channels(found, *expected):
    for own, wanted in zip(found, expected, strict=False):
        assert rounded(getattr(own, "optics", own)) == rounded(wanted)


@pytest.mark.parametrize("suffix", ["dv", "czi", "lif"])
def test_times_and_channels_are_not_depth_and_reach_a_valid_ome_tiff(convert, suffix):
    name = write_sample(suffix)
    before = read(name)
    np.testing.assert_array_equal(pixels_of(before), STACK.reshape(6, 4, 6, 8))
    assert read_image(name, volume=5).shape == (1, 4, 6, 8)
    assert convert(name, "b.ome.tif") == ""
    with tifffile.TiffFile("b.ome.tif") as result:
        assert result.series[0].axes == "TCZYX"
        np.testing.assert_array_equal(result.asarray(), STACK)
        image = pytest.importorskip("ome_types").from_xml(result.ome_metadata).images[0]
    assert image.pixels.physical_size_x == pytest.approx(before[0].voxel_size[2])
    assert_channels(read("b.ome.tif"), *(v.optics._replace(pinhole=None) for v in before))


@pytest.mark.parametrize("suffix", ["dv", "czi", "lif"])
@pytest.mark.parametrize("share", [0.02, 0.6, 0.98])
def test_a_cut_file_is_an_error_that_names_it(suffix, share):
    path = Path(write_sample(suffix))
    data = path.read_bytes()
    path.write_bytes(data[: int(share * len(data))])
    with pytest.raises(ImageFileError, match=f"a.{suffix}.*damaged"):
        read_image(path)


def test_deltavision_is_widefield_with_the_aperture_of_its_lens():
    found = read(write_sample("dv"))
    assert found[0].voxel_size == pytest.approx((0.3, 0.125, 0.125))
    green = Channel("525 nm", "widefield", 1.35, 1.515, 0.525)
    assert_channels([found[0], found[2]], green, Channel("", "widefield", 1.35, 1.515))
    write_dv("b.dv", STACK[:, :1], lens=0, waves=[525], title=b"DECON3D:")
    assert_channels(
        read("b.dv"), green._replace(na=None, immersion_index=None, is_deconvolved=True)
    )


def test_leica_lists_the_detectors_of_each_pass_or_the_cubes_of_a_camera():
    found = read(write_sample("lif"))
    assert found[0].voxel_size == pytest.approx((0.4, 0.1, 0.1))
    blue = Channel("HyD", "confocal", 1.3, 1.46, 0.45, 0.405, 580 / 450)
    assert_channels(found, blue, Channel("Cy3", "confocal", 1.3, 1.46, 0.58, 0.543, 1))
    assert found[2].optics.modality == "transmitted"
    images = [
        ("a", np.ones((1, 1, 2, 4, 4), np.uint8), CAMERA),
        ("b", np.ones([1, 3, 1, 2, 2], np.uint8), ""),
    ]
    write_lif("b.lif", images)
    green, plain, silent = read("b.lif")
    assert_channels([green, silent], Channel("GFP", "widefield", 0.8, 1, 0.525), Channel())
    assert plain.optics.modality == "transmitted" and silent.pixels().shape == (1, 3, 2, 2)


def test_zeiss_scenes_are_series_and_their_tiles_are_joined(convert):
    found = read(write_sample("czi"))
    assert found[0].voxel_size == pytest.approx((None, 0.2, 0.1))
    assert_channels(found, Channel("EGFP", "confocal", 1.4, 1.515, 0.509, 0.488, 1.5))
    assert found[1].optics.modality == "transmitted"
    first, second = STACK[0, 0, :2]
    tiles = [
        (first, {"S": 0, "M": 0, "X": -900}),
        (second[:, 3:], {"S": 1, "M": 1, "X": 5003, "Y": 70}),
        (second[:, :5], {"S": 1, "M": 0, "X": 5000, "Y": 70}),
    ]
    write_czi("b.czi", tiles, CZI_XML)
    convert("b.czi", "b.ome.tif")
    with tifffile.TiffFile("b.ome.tif") as result:
        np.testing.assert_array_equal(
            [series.asarray() for series in result.series], [first, second]
        )
        assert result.series[1].name == "B2"


def test_nikon_positions_are_series_and_its_pinhole_is_in_airy_units():
    pytest.importorskip("nd2")
    frames = rng.integers(0, 99, (2, 3, 4, 2, 5, 6), np.uint16)

    def channel(name, emission, *flags):
        scope = {"objectiveNumericalAperture": 1.4, "immersionRefractiveIndex": 1.515}
        scope |= {"objectiveMagnification": 60, "pinholeDiameterUm": 54.4, "modalityFlags": flags}
        return SimpleNamespace(
            channel=SimpleNamespace(name=name, emissionLambdaNm=emission, excitationLambdaNm=None),
            microscope=SimpleNamespace(**scope),
            volume=SimpleNamespace(axesCalibration=(0.1, 0.2, 1), axesCalibrated=(1, 1, 0)),
        )

    spinning = channel("GFP", 520, "fluorescence", "camera", "spinningDiskConfocal")
    file = SimpleNamespace(
        sizes=dict(zip("TPZCYX", frames.shape, strict=True)),
        dtype=frames.dtype,
        experiment=[],
        attributes=SimpleNamespace(sequenceCount=24),
        metadata=SimpleNamespace(channels=[spinning, channel("BF", None, "brightfield", "camera")]),
        read_frame=frames.reshape(24, 2, 5, 6).__getitem__,
    )
    found = format_module("nd2").series_in(file)
    assert [(s.name, s.shape) for s in found] == [(f"P{n}", (2, 2, 4, 5, 6)) for n in (1, 2, 3)]
    np.testing.assert_array_equal(found[2].read(1, 1, np.s_[1:, :3, :]), frames[1, 2, 1:, 1, :3])
    assert found[0].voxel_size == (None, 0.2, 0.1)
    assert_channels(found[0].channels, Channel("GFP", "confocal", 1.4, 1.515, 0.52, None, 2))
    assert found[0].channels[1].modality == "transmitted"
    file.attributes.sequenceCount = 20
    with pytest.raises(ImageFileError, match="4 of its frames are missing"):
        format_module("nd2").series_in(file)


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_ome_zarr_is_read_and_written_as_another_library_does(version):
    ngff = pytest.importorskip("ngff_zarr")
    scale, units = {"c": 1, "z": 300, "y": 0.2, "x": 0.1}, dict.fromkeys("yx", "micrometer")
    image = ngff.to_ngff_image(
        STACK[0],
        list("czyx"),
        scale,
        {"c": 0, "z": 0, "y": 5, "x": 0},
        axes_units=units | {"z": "nanometer"},
    )
    ngff.to_ngff_zarr("a.zarr", ngff.to_multiscales(image, []), version=version)
    decoded = decode(Path("a.zarr"), Limits())
    np.testing.assert_array_equal(pixels_of(volumes(decoded)), STACK[0])
    format_module("zarr").write(Path("b.zarr"), prepare_result(decoded, Path("b.zarr")))
    (result,) = ngff.from_ngff_zarr("b.zarr", validate=True).images
    np.testing.assert_array_equal(result.data, STACK[0])
    assert result.scale == pytest.approx(scale | {"z": 0.3}) and result.translation["y"] == 5


def test_several_series_and_their_optics_survive_in_ome_zarr():
    zarr = pytest.importorskip("zarr")
    write_sample("lif")
    stacks = [rng.integers(0, 99, (1, n % 3 + 1, 2, 4, 5), np.uint8) for n in range(11)]
    write_lif("a.lif", [(f"cell {n}", stack, CAMERA) for n, stack in enumerate(stacks)])
    decoded = prepare_result(decode(Path("a.lif"), Limits()), Path("b.zarr"), "zarr")
    format_module("zarr").write(Path("b.zarr"), decoded)
    np.testing.assert_array_equal(zarr.open("b.zarr/10/0")[:], stacks[10].swapaxes(1, 2))
    assert (
        json.loads(Path("b.zarr/3/.zattrs").read_text())["omero"]["channels"][0]["label"] == "GFP"
    )
    for before, after in zip(read("a.lif"), read("b.zarr"), strict=True):
        np.testing.assert_array_equal(before.pixels(), after.pixels())
        assert before.optics == after.optics


def test_a_plain_zarr_array_goes_by_the_names_of_its_axes():
    zarr = pytest.importorskip("zarr")
    zarr.create_array("a.zarr", data=STACK[:, 0, 0].T.copy(), dimension_names=["x", "y", "t"])
    np.testing.assert_array_equal(pixels_of(read("a.zarr")), STACK[:, 0, :1])
    next(path for path in Path("a.zarr/c").rglob("*") if path.is_file()).write_bytes(b"cut")
    with pytest.raises(ImageFileError, match="damaged"):
        read("a.zarr")


@pytest.mark.parametrize("options", [{"ome": True}, {"imagej": True, "truncate": True}])
def test_a_tiff_stack_is_read_in_parts(options):
    tifffile.imwrite("a.tif", STACK.swapaxes(1, 2), metadata={"axes": "TZCYX"}, **options)
    with open_series(Path("a.tif"), "tiff") as (series,):
        assert series.shape == STACK.shape
        np.testing.assert_array_equal(series.read(1, 2, np.s_[1:3, 2:, :]), STACK[1, 2, 1:3, 2:])


@pytest.mark.parametrize(
    ("name", "count", "shape", "voxel", "optics"),
    [
        ("toxo.dv", 2, (17, 128, 128), (0.3, 0.1326, 0.1326), ("widefield", 1.35, 1.515, 0.632)),
        (
            "example-zstack.nd2",
            1,
            (11, 128, 128),
            (6, 0.3234, 0.3234),
            ("widefield", 0.75, 1, 0.512),
        ),
        (
            "CD_s_1_t_3_c_2_z_5.czi",
            6,
            (5, 170, 240),
            (0.32, 0.0906, 0.0906),
            ("widefield", 1.2, 1.33, 0.517),
        ),
        (
            "wavelength-sweep.lif",
            55,
            (11, 64, 64),
            (0.5, 0.1048, 0.1048),
            ("confocal", 1.3, 1.46, 0.595),
        ),
    ],
)
def test_real_files(real_data, name, count, shape, voxel, optics):
    path = real_data / "instruments" / name
    found = read(path)
    assert (len(found), found[-1].pixels().shape[1:]) == (count, shape)
    assert found[-1].voxel_size == pytest.approx(voxel, rel=1e-3)
    assert rounded(found[-1].optics[1:5]) == rounded(optics)
    Path(name).write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(ImageFileError, match="damaged"):
        read(name)
