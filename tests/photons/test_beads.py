"""A field of beads as the kernel, and a stack with hardly any light."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import ppd_torch as ppd
from ppd_torch.cli import main
from ppd_torch.operators import widefield_kernel

SIGMAS = np.array([1.8, 1.2, 1.2])
rng = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def plain_path(monkeypatch):
    """Compiling the fused steps would take longer than these tests."""
    monkeypatch.setenv("PPD_TORCH_FUSED", "0")


def spot(shape, place):
    offsets = (np.indices(shape).T - place) / SIGMAS[-len(shape) :]
    return np.exp(-(offsets**2).sum(-1).T / 2)


def bead_field(shape=(15, 96, 96)):
    """Eight beads between the voxels, a pair, a clump and a hot pixel, on a camera's offset."""
    places = [7, 16, 16] + 32 * np.argwhere(np.ones((1, 3, 3))) + rng.uniform(-1, 1, (9, 3))
    places = [*places, places[0] + [0, 0, 5]]
    heights = [*rng.uniform(500, 1000, 8), 4000, 700]
    beads = zip(heights, places, strict=True)
    light = sum(height * spot(shape, place[-len(shape) :]) for height, place in beads)
    counts = 100 + 2 * rng.poisson(light + 5)
    counts[(*[3] * (len(shape) - 2), 32, 32)] = 9000
    return counts.astype(np.uint16)


def error(kernel):
    true = spot(kernel.shape, np.array(kernel.shape) // 2)
    return np.linalg.norm(kernel - true / true.sum()) / np.linalg.norm(true / true.sum())


@pytest.mark.parametrize("shape", [(15, 96, 96), (96, 96)])
def test_beads_are_distilled_whether_asked_for_or_given_as_the_kernel(shape):
    field, ndim = bead_field(shape), len(shape)
    kernel = ppd.estimate_psf(field, kind="beads", ndim=ndim).numpy()
    assert kernel.min() >= 0 and kernel.sum() == pytest.approx(1) and error(kernel) < 0.08
    image = rng.poisson(9, [12] * ndim).astype(np.float32)
    _, info = ppd.deblur(image, field, ndim=ndim, iterations=1, return_info=True)
    assert error(info.psf[0, 0].numpy()) < 0.08 and "7 beads" in " ".join(info.notes[0])


def test_the_command_distils_beads_before_it_resamples_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, stack, step in (
        ("k.tif", bead_field(), 0.1),
        ("a.tif", rng.poisson(9, (6, 16, 16)), 0.2),
    ):
        stated = {"resolution": (1 / step,) * 2, "metadata": {"axes": "ZYX", "unit": "um"}}
        tifffile.imwrite(name, stack.astype(np.uint16), imagej=True, **stated)
    assert not main(
        ["deblur", "a.tif", "b.tif", "--psf", "k.tif", "--iterations=1", "--save-psf=k"]
    )
    kernel = np.load("k/a.npy")
    assert max(kernel.shape) < 20 and kernel.max() > 3 / spot((15, 15, 15), 7).sum()


def test_other_kernels_are_not_taken_for_beads():
    shake = np.zeros((41, 41))
    shake[20, 5:36], shake[20, 5:36:6] = 1, 4
    ghosts = np.zeros((41, 41))
    ghosts[8::12, 8::12] = 1
    computed = widefield_kernel(1.4, 0.52, (0.3, 0.1, 0.1), 1.515, 1.33, depth=9, shape=(9, 41, 41))
    for kernel in rng.poisson(10 + 500 * ndimage.gaussian_filter(shake, 1)), ghosts, computed:
        plan = ppd.plan(rng.random([48] * kernel.ndim), kernel, ndim=kernel.ndim)
        assert "beads" not in str(plan)


def test_a_stack_without_beads_is_refused():
    with pytest.raises(ValueError, match="no bead"):
        ppd.estimate_psf(rng.poisson(50, (9, 40, 40)), kind="beads", ndim=3)
    with pytest.raises(ValueError, match="beads"):
        ppd.estimate_psf(bead_field(), ndim=3)


@pytest.mark.parametrize("mean", [0.003, 0.2])
def test_a_nearly_empty_stack_keeps_its_few_photons(mean):
    light = np.zeros((8, 48, 48))
    light[..., 24:] = 2 * mean
    counts = rng.poisson(light).astype(np.uint8)
    restored, info = ppd.deblur(counts, spot((7, 7, 7), 3), ndim=3, return_info=True)
    assert not any(note.is_warning for note in info.notes[0])
    assert int(restored.sum()) == pytest.approx(int(counts.sum()), rel=0.25)
    assert restored[..., :20].sum() < 0.1 * restored.sum()
