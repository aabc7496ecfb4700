"""OME-Zarr results, chunk by chunk: here, after a kill, and on a cluster."""

import json
import os
import signal
import threading
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from ppd_torch.cli._console import Stopped
from ppd_torch.datasets import read_image

zarr = pytest.importorskip("zarr")
_stream = pytest.importorskip("ppd_torch.cli.pipeline._stream")

FLAGS = "--psf k.npy --tile 48 --iterations 4"
rng = np.random.default_rng(0)


@pytest.fixture
def stack(command):
    """a.zarr, with two channels of three chunks each, and their kernel."""
    kernel = ndimage.gaussian_filter(np.pad([[[1.0]]], 2), 0.8)
    np.save("k.npy", kernel)
    light = ndimage.gaussian_filter(9000.0 * (rng.random((2, 6, 16, 90)) < 0.01), (0, 1, 1, 1))
    counts = (100 + 2 * rng.poisson(light + 5)).astype(np.uint16)
    zarr.create_array("a.zarr", data=counts, chunks=(1, 6, 16, 16), dimension_names=[*"czyx"])
    return counts


def result(name):
    return zarr.open_array(f"{name}/0", mode="r")[:]


@pytest.mark.parametrize("depth", ["", "--depth float"])
def test_chunks_give_what_one_piece_does(command, stack, depth):
    run = command(f"deblur a.zarr b.zarr {FLAGS} {depth} --report report.json")
    assert zarr.open_array("b.zarr/0").nchunks > 4 and run.files[0]["likelihood"] == "photons"
    command(f"deblur a.zarr c.ome.tif --psf k.npy --iterations 4 {depth}")
    whole = tifffile.imread("c.ome.tif")
    assert result("b.zarr").dtype == whole.dtype
    np.testing.assert_allclose(result("b.zarr"), whole, rtol=0.02)
    assert "--iterations 4" in zarr.open("b.zarr").attrs["ppd-torch"]["history"]
    assert "1 skipped" in command(f"deblur a.zarr b.zarr {FLAGS} {depth}").out


def test_a_stopped_run_goes_on_with_the_chunks_that_are_missing(command, stack, monkeypatch):
    command(f"deblur a.zarr whole.zarr {FLAGS}")
    calls, restore = [], _stream.restore_chunk

    def stop_at_the_third(work, kept, receipt):
        calls.append(receipt)
        if len(calls) % 100 == 3:
            raise Stopped(signal.SIGTERM)
        restore(work, kept, receipt)

    monkeypatch.setattr(_stream, "restore_chunk", stop_at_the_third)
    command(f"deblur a.zarr b.zarr {FLAGS}", status=143)
    assert not Path("b.zarr").exists()
    assert "continued" in command(f"deblur a.zarr b.zarr {FLAGS}").err
    assert len(calls) == zarr.open_array("b.zarr/0").nchunks + 1
    np.testing.assert_array_equal(result("b.zarr"), result("whole.zarr"))

    # Chunks that were made with other flags are not kept.
    calls.clear()
    command(f"deblur a.zarr b.zarr {FLAGS} --strength 9", status=143)
    np.testing.assert_array_equal(result("b.zarr"), result("whole.zarr"))
    assert "continued" not in command(f"deblur a.zarr b.zarr {FLAGS} --amount 0").err
    np.testing.assert_array_equal(result("b.zarr"), stack)
    assert [path.suffix for path in Path(".ppd-torch").iterdir()] == [".record"] * 2


def test_a_cluster_finishes_when_one_of_its_two_workers_is_killed(command, stack):
    distributed = pytest.importorskip("distributed")
    command(f"deblur a.zarr here.zarr {FLAGS}")
    no_pages = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", silence_logs=50, **no_pages
    ) as cluster:
        killed, is_over = [], threading.Event()

        def kill_a_busy_worker():
            while not (killed or is_over.wait(0.005)):
                busy = [w for w in [*cluster.scheduler.workers.values()] if w.processing]
                if busy and any(Path(".ppd-torch").glob("*/receipts/*/*/*/*.json")):
                    killed.append(cluster.workers[busy[0].name].pid)
                    os.kill(killed[0], getattr(signal, "SIGKILL", signal.SIGTERM))

        (killer := threading.Thread(target=kill_a_busy_worker)).start()
        try:
            command(f"deblur a.zarr b.zarr {FLAGS} --scheduler {cluster.scheduler_address}")
        finally:
            is_over.set()
            killer.join()
    assert killed
    np.testing.assert_allclose(result("b.zarr"), result("here.zarr"), atol=1)


@pytest.mark.parametrize("target", ["a.zarr", "a.zarr/", "a.zarr/b.zarr", "a.zarr/b.tif"])
def test_nothing_is_written_over_or_into_a_source(command, stack, target):
    command(f"deblur a.zarr {target} {FLAGS} --overwrite", status=2)
    np.testing.assert_array_equal(zarr.open("a.zarr")[:], stack)


def test_no_folder_is_replaced_that_holds_the_source_or_is_no_zarr(command, stack):
    zarr.open_group("outer.zarr").create_array("inner", data=stack)
    assert (
        "input" in command(f"deblur outer.zarr/inner outer.zarr {FLAGS} --overwrite", status=2).err
    )
    assert "--overwrite" in command(f"deblur a.zarr outer.zarr {FLAGS}", status=1).err
    Path("notes.zarr").mkdir()
    Path("notes.zarr/mine.txt").touch()
    command(f"deblur a.zarr notes.zarr {FLAGS} --overwrite", status=1)
    assert Path("notes.zarr/mine.txt").exists()


def test_a_damaged_chunk_names_its_file_and_the_folder_goes_on(command, stack):
    for name in "bad", "good":
        zarr.create_array(f"in/{name}.zarr", data=stack[0, :, :, :20])
    next(path for path in Path("in/bad.zarr/c").rglob("*") if path.is_file()).write_bytes(b"cut")
    assert "bad.zarr: the file is damaged" in command(f"deblur in out {FLAGS}", status=1).err
    assert sorted(path.name for path in Path("out").glob("*.zarr")) == ["good.zarr"]


def test_a_tiff_streams_with_its_optics_its_holes_and_a_copied_channel(command):
    stack = rng.poisson(50, (2, 2, 3, 16, 16)).astype(np.float32)
    stack[0, 1, 1, 4, 4] = np.nan
    channels = {"Name": ["DIC", "GFP"], "AcquisitionMode": ["BrightField", "WideField"]}
    sizes = {f"PhysicalSize{axis}": size for axis, size in zip("ZYX", (9, 0.2, 0.2), strict=True)}
    metadata = {"axes": "TCZYX", "Channel": channels, **sizes}
    tifffile.imwrite("a.ome.tif", stack, photometric="minisblack", metadata=metadata)
    run = command("deblur a.ome.tif b.zarr --widefield 1.2,0.5 --iterations 2 --max-pages 1")
    assert "DIC" in run.err and "one by one" in run.err
    np.testing.assert_array_equal(result("b.zarr")[:, 0], stack[:, 0])
    np.testing.assert_array_equal(np.isnan(result("b.zarr")), np.isnan(stack))
    assert result("b.zarr")[1, 1].std() < stack[1, 1].std()
    described = json.loads(Path("b.zarr/.zattrs").read_text())
    assert [view["label"] for view in described["omero"]["channels"]] == ["DIC", "GFP"]
    assert (
        described["multiscales"][0]["datasets"][0]["coordinateTransformations"][0]["scale"][2] == 9
    )


def test_what_cannot_stream_still_becomes_an_ome_zarr(command, stack):
    command("deblur a.zarr b.zarr --gaussian 1 --scale 2 --iterations 1")
    assert read_image("b.zarr", volume=1).shape == (1, 6, 32, 180)
    assert ".zarr" in command("deblur a.zarr b.tif --scheduler nowhere", status=2).err


def test_a_blur_that_cannot_be_told_is_not_called_sharp(command):
    zarr.create_array("a.zarr", data=np.full((20, 20), 90, np.uint8), dimension_names=[*"yx"])
    for target in ("b.tif", "b.zarr"):
        assert "1 left alone" in command(f"deblur a.zarr {target}").out
