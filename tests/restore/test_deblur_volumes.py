"""`deblur` on volumes, with the models that are not for photon data."""

import numpy as np
import pytest
from scipy import ndimage

import ppd_torch as ppd


@pytest.mark.parametrize(
    "options", [{"prior": "frame"}, {"prior": "tv"}, {"prior": "wavelet", "method": "ppd-a"}]
)
def test_a_blur_along_z_is_undone(options):
    rng = np.random.default_rng(0)
    scene = np.kron(rng.random((4, 4, 4)), np.ones((6, 6, 6))).astype(np.float32)
    kernel = np.zeros((5, 3, 3))
    kernel[[0, 2, 3, 4], [1, 1, 0, 2], [1, 1, 1, 2]] = 0.25
    inside = np.s_[3:-3, 2:-2, 2:-2]
    observed = ndimage.convolve(scene, kernel)[inside] + rng.normal(0, 0.005, (18, 20, 20))
    restored = ppd.deblur(observed, kernel, noise=0.005, ndim=3, **options)
    assert restored.shape == observed.shape
    assert np.std(restored - scene[inside]) < 0.5 * np.std(observed - scene[inside])


def test_a_volume_needs_three_axes():
    with pytest.raises(ValueError, match="ZYX"):
        ppd.deblur(np.ones((8, 8)), np.ones((3, 3, 3)), ndim=3)
