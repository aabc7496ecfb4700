import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

from ppd_torch.operators import Blur, VaryingBlur

BOUNDARIES = ["circular", "reflect", "replicate", "zeros", "symmetric", "valid"]


def values(*shape):
    return torch.rand(shape, dtype=torch.float64)


def test_each_pixel_gets_the_interpolated_kernel():
    kernels, x = values(3, 4, 3, 4), values(11, 13)
    nodes = np.linspace(0, 8, 3), np.linspace(0, 9, 4)
    kernel_at = RegularGridInterpolator(nodes, kernels.numpy())
    expected = [
        [(kernel_at((i, j))[::-1, ::-1] * x[i : i + 3, j : j + 4].numpy()).sum() for j in range(10)]
        for i in range(9)
    ]
    torch.testing.assert_close(VaryingBlur(kernels, "valid")(x), torch.tensor(expected))


@given(
    grid=st.tuples(st.integers(1, 3), st.integers(1, 3)),
    taps=st.tuples(st.integers(1, 6), st.integers(1, 6)),
    size=st.tuples(st.integers(6, 12), st.integers(6, 12)),
    boundary=st.sampled_from(BOUNDARIES),
)
def test_the_adjoint_is_exact_and_equal_kernels_make_a_blur(grid, taps, size, boundary):
    kernels, x = values(*grid, *taps), values(2, 3, *size)
    blur = VaryingBlur(kernels, boundary)
    y = torch.randn_like(blur(x))
    torch.testing.assert_close((blur(x) * y).sum(), (x * blur.adjoint(y)).sum())
    uniform = VaryingBlur(kernels[0, 0].expand_as(kernels), boundary)
    torch.testing.assert_close(uniform(x), Blur(kernels[0, 0], boundary)(x))


def test_gradients_reach_the_kernels_and_learned_ones_blur_alike():
    kernels, x = values(2, 3, 3, 2).requires_grad_(), values(1, 6, 7).requires_grad_()

    def both(kernels, x):
        blur = VaryingBlur(kernels, "symmetric")
        return blur(x), blur.adjoint(x)

    assert torch.autograd.gradcheck(both, (kernels, x), fast_mode=True)
    torch.testing.assert_close(both(kernels, x), both(kernels.detach(), x))


def test_wrong_kernels_are_named():
    with pytest.raises(ValueError, match=r"\(rows, columns, h, w\)"):
        VaryingBlur(values(3, 5, 5))
    with pytest.raises(ValueError, match="all zero"):
        VaryingBlur(torch.zeros(2, 2, 3, 3))
    with pytest.raises(ValueError, match="nothing valid"):
        VaryingBlur(values(2, 2, 5, 5), "valid")(values(4, 4))


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_many_kernels_for_each_channel_act_as_the_sum_of_their_blurs(boundary):
    kernels, x = values(9, 8, 2, 3, 4), values(2, 2, 21, 30)
    blur = VaryingBlur(kernels, boundary)
    y = blur(x)
    rows, columns = (
        torch.tensor(
            np.array([np.interp(np.linspace(0, 1, n), np.linspace(0, 1, k), e) for e in np.eye(k)])
        )
        for n, k in zip(y.shape[2:], (9, 8), strict=True)
    )
    nodes = np.ndindex(9, 8)
    expected = sum(
        rows[i][:, None] * columns[j] * Blur(kernels[i, j], boundary)(x) for i, j in nodes
    )
    torch.testing.assert_close(y, expected)
    torch.testing.assert_close(VaryingBlur(kernels[:, :, 1], boundary)(x[:, 1]), expected[:, 1])
    other = torch.randn_like(y)
    torch.testing.assert_close((y * other).sum(), (x * blur.adjoint(other)).sum())
    with pytest.raises(ValueError, match="2 channels"):
        blur(values(3, 21, 30))


def test_gradients_reach_each_of_many_kernels():
    kernels, x = values(9, 8, 2, 2).requires_grad_(), values(10, 9).requires_grad_()

    def both(kernels, x):
        blur = VaryingBlur(kernels, "symmetric")
        return blur(x), blur.adjoint(x)

    assert torch.autograd.gradcheck(both, (kernels, x), fast_mode=True)
