"""--same-blur on frames of which one does not have the blur of the others."""

from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage
from skimage import data
from skimage.metrics import peak_signal_noise_ratio as psnr

from ppd_torch.cli.kernels import _shared, _unknown
from ppd_torch.cli.kernels._shared import contradicts
from ppd_torch.restore import BlurEstimate

CORNERS = (0, 130), (40, 160), (200, 60), (260, 200)
FRAMES = [data.astronaut()[top : top + 192, left : left + 192] for top, left in CORNERS]
DISK = np.hypot(*np.mgrid[-3:4, -3:4]) <= 3.2
KERNELS = {"diagonal": np.eye(9), "level": np.ones((1, 11)), "disk": DISK}


def blurred(frame, kernel):
    light = ndimage.convolve(frame.astype(float), (kernel / kernel.sum())[..., None])
    return light.round().astype(np.uint8)


@pytest.mark.parametrize("name", KERNELS)
def test_a_frame_contradicts_a_blur_only_if_it_lacks_it(name):
    kernel = KERNELS[name].astype(float)
    for frame in FRAMES:
        assert contradicts(frame, None, kernel)
        assert not contradicts(blurred(frame, kernel), None, kernel)
    assert not contradicts(np.zeros((99, 99, 1)), None, kernel)


def restored(command, frames):
    Path("in").mkdir()
    for index, frame in enumerate(frames):
        Image.fromarray(frame).save(f"in/{index}.png")
    result = command("deblur in out --same-blur --prior frame --report report.json")
    assert result.out.startswith("3 sharpened, ")
    for index in range(3, len(frames)):
        assert Path(f"out/{index}.png").read_bytes() == Path(f"in/{index}.png").read_bytes()
    assert psnr(FRAMES[0], np.asarray(Image.open("out/0.png"))) > psnr(FRAMES[0], frames[0]) + 3
    return result


def test_a_sharp_frame_stays_out_of_the_estimate(command):
    result = restored(command, [*(blurred(frame, DISK) for frame in FRAMES[:3]), FRAMES[3]])
    assert result.files[0]["blur"]["kind"] == "defocus"


def test_frames_without_the_shared_blur_are_left_as_they_were(command, monkeypatch):
    found = BlurEstimate(torch.eye(9) / 9, "motion", 12.7)
    for module in (_shared, _unknown):
        monkeypatch.setattr(module, "estimate_blur", lambda *_, **__: found)
    others = [FRAMES[3], blurred(FRAMES[0], np.eye(9)[::-1])]
    result = restored(command, [*(blurred(frame, np.eye(9)) for frame in FRAMES[:3]), *others])
    assert "2 left alone" in result.out and result.err.count("without --same-blur") == 2
