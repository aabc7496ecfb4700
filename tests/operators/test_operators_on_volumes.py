"""The operators with ndim=3, against SciPy, PyWavelets and dense matrices."""

import numpy as np
import pytest
import pywt
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import ppd_torch as ppd
from ppd_torch.functions import L1, LeastSquares
from ppd_torch.operators import Blur, Gradient, HaarDetails, UndecimatedWavelet, WaveletTransform

NUMPY_MODES = {
    "circular": "wrap",
    "reflect": "reflect",
    "symmetric": "symmetric",
    "replicate": "edge",
    "zeros": "constant",
}


def rand(*shape):
    return torch.rand(*shape, dtype=torch.float64)


def matrix_of(operator, shape):
    basis = torch.eye(int(np.prod(shape)), dtype=torch.float64).reshape(-1, *shape)
    return operator(basis).flatten(1).T


@pytest.mark.parametrize("boundary", NUMPY_MODES)
@pytest.mark.parametrize("size", [(2, 2, 3), (3, 4, 5), (9, 3, 2)], ids=["direct", "fft", "deep"])
def test_a_blur_matches_scipy(boundary, size):
    kernels, x = rand(2, *size), rand(3, 2, 4, 7, 6)
    padded = np.pad(x[2, 1], [((n - 1) // 2, n // 2) for n in size], NUMPY_MODES[boundary])
    expected = signal.convolve(padded, kernels[1], "valid")
    np.testing.assert_allclose(Blur(kernels, boundary, ndim=3)(x)[2, 1], expected, atol=1e-11)


def test_a_valid_blur_shrinks_all_three_axes():
    kernel, x = rand(3, 4, 2), rand(6, 7, 8)
    expected = signal.convolve(x, kernel, "valid")
    np.testing.assert_allclose(Blur(kernel, "valid", ndim=3)(x), expected, atol=1e-11)
    with pytest.raises(ValueError, match=r"3x4x2 kernel.*2x7x8 image"):
        Blur(kernel, "valid", ndim=3)(x[:2])


def test_without_ndim_three_axes_are_channels():
    kernels, x = rand(3, 3, 3), rand(3, 8, 8)
    torch.testing.assert_close(Blur(kernels)(x)[1], Blur(kernels[1])(x[1]))
    with pytest.raises(ValueError, match="ndim=3"):
        Blur(kernels)(rand(5, 8, 8))
    with pytest.raises(ValueError, match=r"\(d, h, w\)"):
        Blur(kernels[0], ndim=3)


@pytest.mark.parametrize(
    "build",
    [
        *(lambda b=b: Blur(rand(3, 2, 3), b, ndim=3) for b in [*NUMPY_MODES, "valid"]),
        lambda: Gradient("circular", ndim=3),
        lambda: Gradient(ndim=3),
        lambda: HaarDetails(2, ndim=3),
        lambda: UndecimatedWavelet("db2", 2, ndim=3),
        lambda: WaveletTransform("db2", 2, ndim=3),
    ],
)
def test_adjoint_norm_and_spectrum_match_the_dense_matrix(build):
    operator, x = build(), rand(1, 4, 5, 6)
    matrix, y = matrix_of(operator, x.shape[1:]), torch.randn_like(operator(x))
    assert operator.output_shape_for(x.shape[1:]) == y.shape[1:]
    torch.testing.assert_close(operator.adjoint(y).flatten(), matrix.T @ y.flatten())
    norm = torch.linalg.matrix_norm(matrix, 2)
    assert norm * (1 - 1e-12) <= operator.norm(x.shape[1:]) <= 2 * norm
    if (spectrum := operator.gram_spectrum(x)) is not None:
        product = torch.fft.irfftn(torch.fft.rfftn(x[0]) * spectrum, x.shape[1:])
        torch.testing.assert_close(product.flatten(), matrix.T @ matrix @ x.flatten())


@pytest.mark.parametrize("backend", ["torch", "pytorch_wavelets"])
def test_wavelets_match_pywavelets(backend):
    if backend != "torch":
        pytest.importorskip(backend)
    x, transform = rand(8, 16, 12), WaveletTransform("db2", 1, backend, ndim=3)
    expected = pywt.wavedecn(x.numpy(), "db2", "periodization", level=1)
    np.testing.assert_allclose(transform(x), pywt.coeffs_to_array(expected)[0], atol=1e-12)
    names = "daa", "ada", "dda", "aad", "dad", "add", "ddd"
    for name, band in zip(names, transform.bands(transform(x))[1], strict=True):
        np.testing.assert_allclose(band, expected[1][name], atol=1e-12)
    torch.testing.assert_close(transform.adjoint(transform(x)), x)


@given(st.tuples(*[st.integers(1, 7)] * 3), st.integers(1, 3))
def test_wavelets_are_orthogonal_at_any_size(shape, levels):
    x, transform = rand(*shape), WaveletTransform("sym4", levels, ndim=3)
    torch.testing.assert_close(transform(x).norm(), x.norm())
    torch.testing.assert_close(transform.adjoint(transform(x)), x)


@pytest.mark.parametrize("wavelet_axes", [2, 3])
def test_the_papers_iteration_and_admm_agree_on_a_volume(wavelet_axes):
    blur = Blur(0.04 * rand(3, 3, 3) + torch.nn.functional.pad(rand(1, 1, 1) + 1, [1] * 6), ndim=3)
    fit = LeastSquares(blur, blur(rand(1, 4, 8, 8)))
    wavelets = WaveletTransform("haar", 2, ndim=wavelet_axes)
    problem = ppd.SaddleProblem(wavelets, F=fit, g=L1(0.02).conjugate())
    paper = ppd.solve(problem, ppd.PPD(), max_iter=600, tol=0).x
    admm = ppd.solve(problem, ppd.ADMM(), tol=1e-8).x
    torch.testing.assert_close(paper, admm, atol=5e-3, rtol=0)
    step = wavelets(admm - fit.gradient(admm))
    torch.testing.assert_close(wavelets(admm), step - step.clamp(-0.02, 0.02), atol=1e-6, rtol=0)
