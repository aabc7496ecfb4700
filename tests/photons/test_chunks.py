"""Dask arrays, which are restored chunk by chunk under one plan."""

import numpy as np
import pytest
from scipy import ndimage, signal

import ppd_torch as ppd
from ppd_torch.restore import _sample

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")

rng = np.random.default_rng(0)
KERNEL = ndimage.gaussian_filter(np.pad([[[1.0]]], 3), 1.0)


@pytest.fixture(autouse=True)
def plain_path(monkeypatch):
    """Compiling the fused steps would take longer than these tests."""
    monkeypatch.setenv("PPD_TORCH_FUSED", "0")


def psnr(estimate, truth):
    return -10 * np.log10(np.mean((estimate - truth) ** 2) / truth.max() ** 2)


def test_chunks_share_one_plan_and_cost_next_to_nothing(monkeypatch):
    monkeypatch.setitem(_sample._PATCH, 3, (8, 16, 8))  # So that this small stack is only sampled.
    scene = ndimage.gaussian_filter(4e4 * (rng.random((8, 32, 128)) < 0.003), 0.7)
    scene[..., :64] = 0  # By itself, such a chunk could not tell the gain.
    counts = np.float32(
        100 + 2 * rng.poisson(signal.fftconvolve(scene, KERNEL, "same").clip(0) + 3)
    )
    plan = ppd.plan(da.from_array(counts, 16), KERNEL, ndim=3, tile=64)
    lazy, whole = plan.run(), ppd.deblur(counts, KERNEL, ndim=3)
    assert lazy.chunksize == (8, 16, 16) and "chunks of 8 × 32 × 32" in str(plan)
    assert psnr(lazy.compute(), 106 + 2 * scene) > psnr(whole, 106 + 2 * scene) - 0.2


def test_nothing_is_solved_until_it_is_asked_for():
    read = []

    def block(block_id):
        read.append(block_id[2])
        return np.random.default_rng(block_id).poisson(50, (8, 64, 64)).astype(np.uint16)

    image = da.map_blocks(block, chunks=((8,), (64,), (64,) * 1000), meta=np.empty((0, 0, 0), "u2"))
    lazy = ppd.deblur(image, KERNEL, ndim=3, iterations=2)
    assert (lazy.shape, lazy.dtype) == (image.shape, image.dtype) and len(read) < 200
    read.clear()
    assert lazy[..., 6400:6410].compute().mean() == pytest.approx(50, rel=0.02)
    assert set(read) == {99, 100, 101}
    with pytest.raises(ValueError, match="only when"):
        ppd.deblur(image, KERNEL, ndim=3, return_info=True)


@pytest.mark.parametrize(
    ("shape", "ndim", "more"),
    [
        ((2, 2, 4, 16, 70), 3, {"tile": 48, "gain": 1, "strength": [1, 50]}),
        ((16, 250, 3), 2, {"tile": 120, "noise": 5, "mask": np.eye(16, 250) == 0}),
        ((24, 20), 2, {"scale": 2, "noise": 5}),
    ],
)
def test_every_layout_gives_what_its_array_does(shape, ndim, more):
    image = rng.poisson(50, shape).astype(np.float32)
    arguments = {"psf": KERNEL if ndim == 3 else KERNEL[3], "ndim": ndim, "iterations": 5, **more}
    lazy, expected = (ppd.deblur(own, **arguments) for own in (da.from_array(image, 16), image))
    np.testing.assert_allclose(lazy.compute(), expected, rtol=0.02)
