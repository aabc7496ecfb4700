"""`deblur` without a kernel flag."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import pywt.data
import torch
from PIL import Image
from scipy import ndimage

from ppd_torch.cli.kernels import _shared, _unknown
from ppd_torch.cli.views import _preview
from ppd_torch.core.notes import Note
from ppd_torch.operators import disk_kernel, motion_kernel
from ppd_torch.restore import BlurEstimate

SHARP = pywt.data.camera()[60:252, 160:352].astype(float)


def pixels(path):
    return np.asarray(Image.open(path), float)


@pytest.fixture
def estimates(monkeypatch):
    """Stands in for the estimator, keeps its arguments, and answers differently each time."""
    calls = []

    def estimate(images, kind, max_size, mask, may_vary=True):
        calls.append((images, kind, max_size))
        kernel = torch.ones(1, 2 * len(calls) + 1)
        notes = (Note("The blur is doubtful", is_warning=True),)
        return BlurEstimate(kernel / kernel.sum(), "motion", kernel.numel(), notes, strength=1.7)

    monkeypatch.setattr(_unknown, "estimate_blur", estimate)
    monkeypatch.setattr(_shared, "contradicts", lambda *arguments: False)
    return calls


def test_each_blur_is_found_reported_and_saved(command):
    Path("in").mkdir()
    for name, angle in (("a", 0), ("b", 90)):
        blurred = ndimage.convolve(SHARP, motion_kernel(11, angle))
        Image.fromarray(blurred.round().astype(np.uint8)).save(f"in/{name}.png")
    done = command("deblur in out --report report.json").files
    # The kernels come from the records, so they can be asked for afterwards.
    skipped = command("deblur in out --report report.json --save-psf kernels").files
    for first, second, name in zip(done, skipped, "ab", strict=True):
        assert second["status"] == "skipped" and second["blur"] == first["blur"]
        assert first["blur"]["kind"] in ("motion", "shake") and 9 < first["blur"]["size"] < 14
        command(f"deblur in/{name}.png known.png --psf kernels/{name}.npy --strength 2")
        result = pixels(f"out/{name}.png")
        change = np.abs(result - pixels(f"in/{name}.png")).mean()
        assert np.abs(result - pixels("known.png")).mean() < 0.4 * change
    across, down = np.load("kernels/a.npy"), np.load("kernels/b.npy")
    assert across.sum(1).max() > 2 * across.sum(0).max()
    assert down.sum(0).max() > 2 * down.sum(1).max()


def test_the_kind_and_the_limit_reach_the_estimator(command, folder, estimates):
    shutil.copy("in/0.png", "in/0.tif")
    command("deblur in out --blur motion --max-blur 20 --iterations 1 --save-psf kernels")
    assert [call[1:] for call in estimates] == [("motion", 20)] * 7
    assert {"0.png.npy", "0.tif.npy", "1.npy"} < {path.name for path in Path("kernels").iterdir()}


def test_one_blur_serves_the_whole_run_and_its_continuation(command, folder, estimates):
    line = "deblur in out --same-blur --iterations 2 --report report.json"
    (folder / "broken.png").write_bytes(b"no image")
    command(line, status=1)
    assert [len(images) for images, _, _ in estimates] == [1] * 6 + [6]
    shutil.copy("in/4.png", "in/broken.png")
    files = command(line).files
    assert len(estimates) == 7 and files[-1]["status"] == "done"
    assert all(entry["blur"] == {"kind": "motion", "size": 15} for entry in files)
    assert files[-1]["warnings"] == files[4]["warnings"] != []
    assert Path("out/broken.png").read_bytes() == Path("out/4.png").read_bytes()
    command("deblur in/4.png out/4.png --same-blur --iterations 2 --amount 0.5")
    assert len(estimates) == 7


def test_the_preview_needs_no_guess(command, folder, estimates, monkeypatch):
    panels, collage = {}, _preview.collage
    monkeypatch.setattr(
        _preview, "collage", lambda rows: [panels.update(row) for row in rows] and collage(rows)
    )
    command("deblur in --preview sheet.png --iterations 2")
    assert [kind for _, kind, _ in estimates] == ["auto", "shake", "motion", "defocus", "gaussian"]
    assert "motion, 3 pixels" in panels and sum("--blur" in label for label in panels) == 15
    del estimates[1:]
    command("deblur in/0.png a.png --iterations 2 --blur shake --strength 2.5")
    shown = 255 * panels["--blur shake --strength 2.5"]
    np.testing.assert_allclose(shown, Image.open("a.png"), atol=1.01)


def test_a_field_is_saved_from_its_record_and_read_back(command):
    soft = np.where(np.arange(192) < 80, SHARP, ndimage.convolve(SHARP, disk_kernel(3.5)))
    Image.fromarray(soft.round().astype(np.uint8)).save("a.png")
    command("deblur a.png found.png --blur field --save-psf kernels")
    assert np.load("kernels/a.npy").ndim == 4
    command("deblur a.png known.png --psf kernels/a.npy --prior learned")
    before, *after = (
        np.abs(pixels(f"{name}.png") - SHARP)[:, 130:].mean() for name in ("a", "found", "known")
    )
    assert max(after) < 0.95 * before
    command("deblur a.png b.png --blur field --same-blur", status=2)
