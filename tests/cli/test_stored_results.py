"""The results and the unfinished OME-Zarr that release 0.3 left still open."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from ppd_torch.cli.kernels._unknown import from_record
from ppd_torch.datasets import read_image

FLAGS = "--confocal 1.2,0.46,0.52 --iterations 2"


@pytest.fixture(autouse=True)
def stored(command):
    shutil.copytree(Path(__file__).parents[1] / "fixtures" / "run-0.3", ".", dirs_exist_ok=True)


@pytest.mark.parametrize("name", ["sharp.ome.tif", "sharp.zarr"])
def test_the_record_in_an_ome_result_is_understood(command, name):
    pytest.importorskip("zarr")
    assert "deconvolved already" in command(f"deblur {name} again.ome.tif {FLAGS}").err
    assert read_image(name, volume=1).equal(read_image("sharp.ome.tif", volume=1))


def test_an_unfinished_zarr_is_continued(command):
    zarr = pytest.importorskip("zarr")
    assert "continued" in command(f"deblur cells.ome.tif stopped.zarr {FLAGS}").err
    result, whole = (zarr.open_array(f"{name}.zarr/0")[0] for name in ("stopped", "sharp"))
    np.testing.assert_array_equal(result[0], whole[0])
    assert result[1].mean() == pytest.approx(whole[1].mean(), rel=0.05)


def test_the_history_of_a_fits_result_is_added_to(command):
    fits = pytest.importorskip("astropy.io.fits")
    command("deblur sharp.fits again.fits --gaussian 1")
    old, new = (list(fits.getheader(f"{name}.fits")["HISTORY"]) for name in ("sharp", "again"))
    assert old[0].endswith("(record format 1)") and new[: len(old)] == old
    assert new[len(old)].endswith("deblur --gaussian 1.0 (record format 1)")


def test_the_field_in_a_record_is_understood():
    kernels = from_record(json.loads(Path("field.json").read_text())).psf
    np.testing.assert_allclose(kernels[1], [np.diag([0, 1, 0]), np.eye(3) / 3], atol=1e-6)
