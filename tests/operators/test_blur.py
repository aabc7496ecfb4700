import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal

from ppd_torch.operators import Blur, GaussianBlur, disk_kernel, gaussian_kernel, motion_kernel
from ppd_torch.operators._convolution import (
    DirectConvolution,
    SeparableConvolution,
    spatial_convolution,
)

SCIPY_MODES = {
    "circular": "wrap",
    "reflect": "mirror",
    "replicate": "nearest",
    "zeros": "constant",
    "symmetric": "reflect",
}
BOUNDARIES = [*SCIPY_MODES, "valid"]


def rand(*shape):
    return torch.rand(*shape, dtype=torch.float64)


def reference(image, kernel, boundary):
    if boundary == "valid":
        return signal.convolve2d(image, kernel, mode="valid")
    return ndimage.convolve(image.numpy(), kernel.numpy(), mode=SCIPY_MODES[boundary])


def true_norm(blur, shape):
    size = shape[0] * shape[1]
    matrix = blur(torch.eye(size, dtype=torch.float64).reshape(size, *shape)).flatten(1)
    return np.linalg.norm(matrix.numpy(), 2)


def test_an_impulse_shows_the_kernel_and_the_adjoint_turns_it():
    kernel, impulse = torch.arange(1.0, 10).reshape(3, 3), torch.zeros(7, 7)
    impulse[3, 3] = 1
    assert torch.equal(Blur(kernel)(impulse)[2:5, 2:5], kernel)
    assert torch.equal(Blur(kernel).adjoint(impulse)[2:5, 2:5], kernel.flip(0, 1))


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("size", [(4, 4), (5, 6), (1, 8), (3, 2), (9, 9)])
@pytest.mark.parametrize("separable", [False, True])
def test_every_path_matches_scipy_and_autograd(boundary, size, separable):
    kernel = rand(size[0], 1) * rand(size[1]) if separable else rand(*size)
    blur, x = Blur(kernel, boundary), rand(2, 3, 17, 19).requires_grad_()
    blurred = blur(x)
    expected = reference(x.detach()[1, 2], kernel, boundary)
    np.testing.assert_allclose(blurred.detach()[1, 2], expected, atol=1e-12)
    y = torch.randn_like(blurred)
    (product,) = torch.autograd.grad(blurred, x, y)
    torch.testing.assert_close(blur.adjoint(y), product, atol=1e-12, rtol=0)
    torch.testing.assert_close(blur.gram(x), blur.adjoint(blurred), atol=1e-10, rtol=0)


def test_the_path_follows_the_kernel():
    assert isinstance(spatial_convolution(rand(3, 3)), DirectConvolution)
    assert isinstance(spatial_convolution(gaussian_kernel(1.0, 5)), SeparableConvolution)
    assert spatial_convolution(rand(5, 5)) is None
    assert spatial_convolution(rand(255, 255)) is None


@pytest.mark.parametrize("boundary", SCIPY_MODES)
@pytest.mark.parametrize("shape", [(4, 5), (1, 3), (11, 12)])
def test_a_kernel_larger_than_the_image_meets_the_boundary_repeatedly(boundary, shape):
    x, kernel = rand(*shape), rand(11, 12)
    mode = {"circular": "wrap", "replicate": "edge", "zeros": "constant"}.get(boundary, boundary)
    expected = signal.convolve2d(np.pad(x, ((5, 5), (5, 6)), mode), kernel, mode="valid")
    np.testing.assert_allclose(Blur(kernel, boundary)(x), expected, atol=1e-11)


def test_a_valid_blur_of_a_smaller_image_names_both_sizes():
    with pytest.raises(ValueError, match=r"11x12 kernel.*4x5 image"):
        Blur(rand(11, 12), "valid")(rand(4, 5))


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("leading", [(3,), (2, 1), (2, 3), (1, 1)])
@pytest.mark.parametrize("size", [3, 6])
def test_kernels_per_channel_and_per_image(boundary, leading, size):
    kernels, x = rand(*leading, size, size), rand(2, 3, 10, 11)
    blurred, each = Blur(kernels, boundary)(x), kernels.expand(2, 3, -1, -1)
    for index in np.ndindex(2, 3):
        expected = reference(x[index], each[index], boundary)
        np.testing.assert_allclose(blurred[index], expected, atol=1e-12)


@given(
    boundary=st.sampled_from(BOUNDARIES),
    size=st.tuples(st.integers(1, 4), st.integers(1, 4)),
    shape=st.tuples(st.integers(4, 30), st.integers(4, 20)),
    offset=st.sampled_from([0.0, 0.05, 0.5]),
)
def test_the_norm_is_a_close_upper_bound(boundary, size, shape, offset):
    blur = Blur(rand(*size) ** 3 - offset, boundary)
    truth = true_norm(blur, shape)
    loosest = 2 if boundary in ("zeros", "valid") else 1.1
    assert truth * (1 - 1e-12) <= blur.norm(shape) <= loosest * truth
    assert blur._norms(rand(1, *shape)) >= truth * (1 - 1e-12)


@pytest.mark.parametrize("boundary", ["circular", "symmetric", "zeros", "valid"])
def test_the_gaussian_has_norm_one(boundary):
    assert GaussianBlur(9, 4.0, boundary).norm((3, 80, 70)) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_the_norm_carries_a_gradient(boundary):
    def norm(kernel):
        return Blur(kernel, boundary).norm((9, 8))

    assert torch.autograd.gradcheck(norm, rand(3, 3).requires_grad_())


def test_the_norm_has_no_kink_at_a_symmetric_kernel():
    kernel = gaussian_kernel(1.0, 3).requires_grad_()
    assert torch.autograd.gradcheck(lambda k: Blur(k, "symmetric").norm((9, 8)), kernel)


def test_raw_counts_are_used_as_given():
    counts = np.array([[0, 40000, 0], [50000, 65535, 3]], dtype=np.uint16)
    assert Blur(counts).norm((8, 8)) == pytest.approx(counts.sum())
    assert Blur(counts[::-1])(torch.ones(8, 8))[0, 0] == counts.sum()


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (torch.zeros(3, 3), "all zero"),
        (torch.full((3, 3), torch.nan), "NaN"),
        (torch.ones(3), "shape"),
    ],
)
def test_bad_kernels_are_refused(kernel, message):
    with pytest.raises(ValueError, match=message):
        Blur(kernel)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="symmetric"):
        Blur(rand(3, 3), "mirror")
    with pytest.raises(TypeError, match="uint8"):
        Blur(rand(3, 3))(torch.zeros(5, 5, dtype=torch.uint8))
    with pytest.raises(ValueError, match="per image"):
        Blur(rand(4, 1, 3, 3))(rand(2, 3, 8, 8))


def test_the_gaussian_keeps_its_digits_through_a_cast():
    x = rand(20, 20)
    expected = ndimage.gaussian_filter(x.numpy(), 4.0, mode="wrap", radius=4)
    np.testing.assert_allclose(GaussianBlur(9, 4.0).float()(x), expected, atol=1e-14)


@pytest.mark.parametrize("radius", [0.3, 1.0, 2.5, 3.7])
def test_the_disk_matches_a_fine_raster(radius):
    kernel = disk_kernel(radius)
    size = len(kernel)
    grid = (np.arange(size * 200) + 0.5) / 200 - size / 2
    inside = np.hypot(grid[:, None], grid) < radius
    covered = inside.reshape(size, 200, size, 200).sum((1, 3))
    np.testing.assert_allclose(kernel, covered / covered.sum(), atol=2e-4)


def test_motion_runs_anticlockwise_from_the_horizontal():
    np.testing.assert_allclose(motion_kernel(5, 0), np.full((1, 5), 0.2))
    np.testing.assert_allclose(motion_kernel(4, 90), np.array([[1, 2, 2, 2, 1]]).T / 8)
    rising = motion_kernel(9, 45)
    assert rising[0, -1] > 0 == rising[0, 0]
    torch.testing.assert_close(rising, rising.flip(0, 1))
