"""The napari widget under Qt offscreen, with a viewer's model, since its window needs GL."""

import os
import subprocess
import sys
import threading
import time
from importlib.resources import files

import numpy as np
import pytest
from scipy import ndimage, signal

import ppd_torch as ppd
from ppd_torch.operators import confocal_kernel, gaussian_kernel

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
VOXEL = 0.3, 0.1, 0.1
rng = np.random.default_rng(0)


@pytest.fixture(scope="module")
def application():
    """Qt ends a process that lacks one of its libraries, so it is first tried in another."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("QT_QPA_PLATFORM", "offscreen")
        patch.setenv("PPD_TORCH_FUSED", "0")
        pytest.importorskip("npe2", reason="needs napari")
        probe = [sys.executable, "-c", "from qtpy.QtWidgets import QApplication; QApplication([])"]
        tried = subprocess.run(probe, capture_output=True, text=True, env=os.environ)
        if tried.returncode:
            pytest.skip(f"Qt cannot start here: {tried.stderr.strip()[-200:]}")
        from qtpy.QtWidgets import QApplication

        yield QApplication.instance() or QApplication([])


@pytest.fixture
def viewer(application):
    from napari.components import ViewerModel

    return ViewerModel()


@pytest.fixture
def widget(viewer):
    """Made as napari makes it, from the manifest."""
    from npe2 import PluginManifest
    from npe2.manifest.utils import import_python_name

    manifest = PluginManifest.from_file(files("ppd_torch.napari") / "napari.yaml")
    (command,) = manifest.contributions.commands
    assert manifest.contributions.widgets[0].command == command.id
    made = import_python_name(command.python_name)(viewer)
    made.show()
    yield made
    made._is_cancelled.set()
    made.close()


@pytest.fixture
def press(application, widget):
    """Sets the controls, clicks, and returns the message once the work is over."""

    def run(button, until=lambda: widget._buttons["run"].enabled, **values):
        for name, value in values.items():
            widget._inputs[name].value = value
        widget._buttons[button].native.click()
        deadline = time.monotonic() + 120
        while not until():
            assert time.monotonic() < deadline
            application.processEvents()
            time.sleep(0.01)
        return widget._message.value

    return run


def photograph():
    blocks = rng.integers(40, 216, (5, 6, 3)).repeat(8, 0).repeat(8, 1)
    blurred = ndimage.gaussian_filter(blocks.astype(float), (1.5, 1.5, 0))
    return (blurred + rng.normal(0, 1, blocks.shape)).astype(np.uint8)


def beads(kernel):
    scene = np.zeros((8, 24, 28))
    scene[4, 8, 9] = scene[3, 16, 20] = 4e4
    return rng.poisson(20 + signal.fftconvolve(scene, kernel, "same").clip(0)).astype(np.uint16)


def test_the_plan_is_shown_and_kept_and_the_result_is_that_of_deblur(
    viewer, widget, press, monkeypatch
):
    colours = photograph()
    pixels = np.dstack([colours, colours[..., 0]])
    viewer.add_image(pixels, name="<b>", rgb=True, translate=(3, 4))
    press("plan", kind="Gaussian", size=1.5)
    assert "noise" in widget._plan.value and "(measured)" in widget._plan.value
    assert len(viewer.layers) == 1 and not widget._inputs["aperture"].visible
    expected = ppd.deblur(colours, gaussian_kernel(1.5), strength=2, amount=0.5)
    with monkeypatch.context() as patch:
        patch.setattr(ppd, "plan", None, raising=False)
        assert "Added &lt;b&gt; deblurred" in press("run", strength=2, amount=0.5)
    added = viewer.layers[1]
    np.testing.assert_array_equal(added.data, np.dstack([expected, pixels[..., 3]]))
    assert added.rgb and added.translate.tolist() == [3, 4] and "0.5 (given)" in widget._plan.value
    viewer.layers[0].data = np.zeros_like(pixels)
    press("run")
    assert not viewer.layers[2].data.any()


def test_each_channel_of_a_stack_has_its_wavelength_and_the_layers_voxels(viewer, widget, press):
    kernels = [confocal_kernel(1.4, wavelength, VOXEL) for wavelength in (0.46, 0.62)]
    stack = np.stack([beads(kernel.numpy()) for kernel in kernels], 1)
    viewer.add_image(stack, scale=(300, 1, 100, 100), units=("nm", "px", "nm", "nm"))
    assert (widget._inputs["axes"].value, widget._inputs["voxel"].value) == (
        "ZCYX",
        "0.3, 0.1, 0.1",
    )
    assert "Added" in press("run", kind="Confocal microscope", wavelengths="460, 620")
    source, added = viewer.layers
    assert added.scale.tolist() == source.scale.tolist() and added.units == source.units
    expected = ppd.deblur(stack[:, 1].astype("f4"), kernels[1], ndim=3, likelihood="photons")
    np.testing.assert_allclose(added.data[:, 1], expected, rtol=1e-3)
    assert added.data[:, 0].max() > 2 * stack[:, 0].max()


def test_a_kernel_layer_is_resampled_and_lazy_planes_go_one_by_one(viewer, widget, press):
    dask = pytest.importorskip("dask.array")
    planes = np.moveaxis(photograph(), 2, 0)
    viewer.add_image(dask.from_array(planes), scale=(1, 0.2, 0.2), axis_labels=("t", "y", "x"))
    kernel = viewer.add_image(gaussian_kernel(3.0).numpy(), scale=(0.1, 0.1))
    assert "Added" in press("run", kind="From a layer", kernel=kernel)
    assert "first of 3 images" in widget._plan.value
    expected = ppd.deblur(planes[2], gaussian_kernel(1.5)).astype(float)
    change = np.abs(expected - planes[2]).mean()
    assert np.abs(viewer.layers[-1].data[2] - expected).mean() < 0.3 * change


def test_errors_are_messages(viewer, press):
    assert "Open an image" in press("run")
    viewer.add_image(np.ones((6, 16, 16)))
    assert "3 letters" in press("run", axes="YX")
    assert "voxel size along Z, Y, X" in press("run", axes="ZYX", kind="Widefield microscope")
    assert "needs numbers" in press("run", voxel="small")
    assert "2 wavelengths" in press("run", voxel="0.3 0.1 0.1", wavelengths="460, 520")
    assert "immersion" in press("run", wavelengths="520", immersion=1).lower()
    assert "another layer" in press("run", kind="From a layer")
    assert len(viewer.layers) == 1


def test_the_work_is_off_the_ui_thread_and_can_be_cancelled(viewer, widget, press, monkeypatch):
    viewer.add_image(photograph())
    threads, run = [], ppd.Plan.run

    def until_cancelled(plan, progress, **_):
        threads.append(threading.current_thread())
        for _ in range(6000):
            progress(2, 5)
            time.sleep(0.01)

    monkeypatch.setattr(ppd.Plan, "run", until_cancelled)
    press("run", until=lambda: widget._bar.value == 40, kind="Defocus")
    assert not widget._inputs.enabled and threads != [threading.main_thread()]
    assert "Cancelled" in press("cancel") and len(viewer.layers) == 1
    monkeypatch.setattr(ppd.Plan, "run", run)
    assert "Added" in press("run")
