"""The steps of the estimator, each against an independent computation, and its training."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from blind_scenes import hook, scene, stored
from PIL import Image
from scipy import optimize

from ppd_torch.estimate.blur import _least_squares
from ppd_torch.estimate.blur._candidates import Candidate
from ppd_torch.estimate.blur._kernels import extent, pruned, zoomed
from ppd_torch.estimate.blur._network import KernelRound
from ppd_torch.estimate.blur._regions import read_regions
from ppd_torch.estimate.blur._score import ScoreNetwork
from ppd_torch.estimate.blur._shapes import ShapeFit, shake
from ppd_torch.operators import disk_kernel, gaussian_kernel, motion_kernel


@pytest.mark.parametrize("dense_taps", [0, 1000])
def test_the_kernel_step_solves_non_negative_least_squares(monkeypatch, dense_taps):
    monkeypatch.setattr(_least_squares, "_MOST_DENSE_TAPS", dense_taps)
    rng = np.random.default_rng(0)
    sharp = rng.standard_normal((32, 40))
    sharp += 0.3 * np.roll(sharp, (1, 2), (0, 1))
    shifts = [(i, j) for i in range(-2, 3) for j in range(-3, 4)]
    matrix = np.stack([np.roll(sharp, shift, (0, 1)).ravel() for shift in shifts], 1)
    observed = matrix @ rng.uniform(-0.5, 1, len(shifts))
    start = np.full(len(shifts), 0.1)

    def correlation(values):
        spectrum = np.fft.rfft2(sharp).conj() * np.fft.rfft2(values.reshape(sharp.shape))
        return torch.from_numpy(np.fft.irfft2(spectrum))[None]

    kernel = torch.from_numpy(start).view(1, 5, 7)
    descent = correlation(observed - matrix @ start)
    found = _least_squares.NormalEquations(correlation(sharp), descent, kernel, 0.0).solve(kernel)
    np.testing.assert_allclose(found.flatten(), optimize.nnls(matrix, observed)[0], atol=2e-3)


@pytest.mark.parametrize(
    ("kernel", "kind", "size"),
    [
        (motion_kernel(21, 115), "motion", 21),
        (disk_kernel(6.3), "defocus", 12.6),
        (gaussian_kernel(2.0), "gaussian", 4.71),
    ],
)
def test_a_simple_shape_is_recognised(kernel, kind, size):
    fit = ShapeFit(kernel.float())
    best = min(fit.motion(), fit.defocus(), fit.gaussian(), key=lambda own: fit.misfit(own.kernel))
    assert (best.kind, best.size) == (kind, pytest.approx(size, rel=0.03))
    assert fit.misfit(best.kernel) < 0.002


def test_zooming_scales_a_kernels_length():
    line = motion_kernel(30, 45).float()
    assert [extent(zoomed(line, zoom)) for zoom in (0.5, 1, 2)] == pytest.approx(
        [15, 30, 60], abs=2
    )


def test_pruning_keeps_a_faint_arm_and_drops_a_speck():
    kernel = torch.zeros(9, 41)
    kernel[4, :40], kernel[4, 40], kernel[0, 0] = 0.0125, 0.49, 0.01
    assert torch.equal(pruned(kernel) > 0, (kernel > 0) & (torch.arange(9)[:, None] == 4))


def test_a_doubtful_phase_gives_a_gentler_restoration_and_a_warning():
    shape = shake(torch.from_numpy(hook()).float())
    sure, unsure = (Candidate(shape, phase, 0, 0.3).estimate() for phase in (0, -0.1))
    assert (sure.kind, sure.notes) == ("shake", ())
    assert unsure.strength > sure.strength
    assert unsure.notes[0].is_warning


def test_a_large_image_is_read_where_it_has_detail():
    image = torch.full((1, 1500, 2600), 128, dtype=torch.uint8)
    image[0, 900:1300, 2100:2500] = torch.from_numpy(stored(scene(400)))
    regions = read_regions([image], [None])
    assert regions.grey.numel() < image.numel() / 2
    assert int((regions.grey[0] != 128 / 255).sum()) > 0.9 * 400**2


@pytest.mark.parametrize(
    ("name", "design"), [("train_blind.py", KernelRound), ("train_score.py", ScoreNetwork)]
)
def test_the_training_scripts_write_weights_that_load(tmp_path, name, design):
    for number in range(6):
        Image.fromarray(stored(scene(320))).rotate(90 * number).save(tmp_path / f"{number}.jpg")
    script = Path(__file__).parents[2] / "scripts" / name
    command = [sys.executable, script, tmp_path, "--steps", "2", "--out", tmp_path / "out.pt"]
    subprocess.run(command, check=True, timeout=300)
    torch.manual_seed(0)
    network = design()
    start = [own.clone() for own in network.parameters()]
    network.load_state_dict(torch.load(tmp_path / "out.pt", weights_only=True)["weights"])
    assert not any(map(torch.equal, start, network.parameters()))
