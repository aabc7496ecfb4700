"""The morphology of the estimates, against SciPy's."""

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from ppd_torch.estimate._regions import dilated, eroded

shapes = st.tuples(st.integers(1, 30), st.integers(1, 30))


@given(shape=shapes, radius=st.integers(0, 12))
def test_dilation_and_erosion_are_running_extremes(shape, radius):
    values = torch.rand(shape)
    side = 2 * radius + 1
    np.testing.assert_array_equal(
        dilated(values, radius), ndimage.maximum_filter(values, side, mode="nearest")
    )
    np.testing.assert_array_equal(
        eroded(values > 0.03, radius), ndimage.minimum_filter(values, side, mode="nearest") > 0.03
    )
