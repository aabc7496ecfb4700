"""--amount, --save-residual, the report's misfit and the progress bar."""

import json
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage
from skimage import data

from ppd_torch.cli._progress import Display

RUN = "deblur a.png b.png --gaussian 1.5"


def photograph(side):
    blurred = ndimage.gaussian_filter(data.camera()[50:, 50:][:side, :side] * 1.0, 1.5)
    pixels = np.random.default_rng(0).normal(blurred, 2).round().clip(0, 255).astype(np.uint8)
    Image.fromarray(pixels).save("a.png")
    return pixels


def test_the_amount_is_that_share_of_the_change(command):
    pixels, results = photograph(64), []
    for flags in ("", "--amount 0.5"):
        command(f"{RUN} {flags}")
        results.append(np.asarray(Image.open("b.png")) * 1.0)
    assert np.abs(results[0] - pixels).max() > 5
    assert np.abs(results[1] - (results[0] + pixels) / 2).max() <= 1
    assert "from 0 to 1" in command(f"{RUN} --amount 2", status=2).err


def test_the_residual_is_what_the_misfit_sums_and_is_made_for_finished_files_too(command):
    photograph(64)
    command(RUN)
    command(f"{RUN} --save-residual left --report report.json")
    residual = tifffile.imread("left/a.png.tif")
    (entry,) = json.loads(Path("report.json").read_text())["files"]
    assert residual.shape == (64, 64) and 0.7 < entry["misfit"] < 1.2
    assert np.sqrt(np.mean(residual**2)) == pytest.approx(entry["misfit"], rel=1e-4)


def test_residuals_may_not_be_left_among_the_inputs(command, folder):
    assert "lies in IN" in command("denoise in out --save-residual in/left", status=2).err


def test_flags_are_checked_before_any_picture_is_planned(command):
    photograph(32)
    with mock.patch("ppd_torch.restore.plan", side_effect=AssertionError):
        assert "has no weight" in command(f"{RUN} --prior learned --weight 1", status=2).err


def test_progress_is_shown_within_one_file(command):
    photograph(400)
    with mock.patch.object(Display, "on_step") as on_step:
        command(f"{RUN} --tile 200")
    shares = [call.args[1] for call in on_step.call_args_list]
    assert shares == sorted(shares) and shares[-1] == 1 and any(0 < share < 1 for share in shares)
