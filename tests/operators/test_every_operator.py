"""What all operators promise, checked against their dense matrices."""

import copy
import math
import pickle

import numpy as np
import pytest
import scipy.sparse
import torch
from torch import nn

from ppd_torch.operators import (
    Blur,
    Fourier,
    GaussianBlur,
    Gradient,
    Identity,
    Mask,
    Matrix,
    Reshape,
    Select,
    Stack,
    Subsample,
    UndecimatedWavelet,
    WaveletTransform,
)

SHAPE = (7, 10)


def rand(*shape):
    return torch.rand(*shape, dtype=torch.float64)


OPERATORS = {
    "identity": Identity,
    "blur": lambda: Blur(rand(4, 5)),
    "learned blur": lambda: Blur(nn.Parameter(rand(3, 3)), "reflect"),
    "valid blur": lambda: Blur(rand(4, 5), "valid"),
    "gaussian": lambda: GaussianBlur(5, 1.0, "symmetric"),
    "wavelet": lambda: WaveletTransform("db2", 2),
    "frame": lambda: UndecimatedWavelet("db2", 2),
    "gradient": Gradient,
    "circular gradient": lambda: Gradient("circular"),
    "1-D gradient": lambda: Gradient("circular", ndim=1),
    "matrix": lambda: Matrix(rand(4, 10)),
    "scipy matrix": lambda: Matrix(scipy.sparse.csr_array(rand(4, 10).numpy().round())),
    "sparse matrix": lambda: Matrix(rand(4, 10).round().to_sparse()),
    "mask": lambda: Mask(rand(*SHAPE).round()),
    "subsample": lambda: Subsample((3, 2), offset=(1, 0), input_shape=SHAPE),
    "1-D subsample": lambda: Subsample(5, ndim=1),
    "zoom": lambda: Subsample(2, input_shape=SHAPE) @ Blur(rand(3, 3) / 4),
    "reshape": lambda: Reshape(SHAPE, (5, -1)),
    "one component": lambda: Select(2, 7, dim=-2),
    "repeated components": lambda: Select([3, -1, 3], 10, dim=-1),
    "adjoint": lambda: Blur(rand(4, 5)).H,
    "scaled": lambda: np.float64(-0.3) * Gradient() / 7,
    "difference": lambda: Blur(rand(2, 3)) - 2 * Identity(),
    "sum": lambda: Blur(rand(2, 3), "zeros") + WaveletTransform("haar", 1),
    "synthesis": lambda: Blur(rand(2, 3)) @ WaveletTransform("haar", 1).H,
    "analysis": lambda: UndecimatedWavelet() @ Blur(rand(2, 3)),
    "product": lambda: Gradient("circular") @ Blur(rand(2, 3)) @ Blur(rand(3, 1)),
    "stack": lambda: Stack([Blur(rand(2, 3), "valid"), Gradient()], SHAPE),
    "circular stack": lambda: Stack([Blur(rand(2, 3)), 2 * UndecimatedWavelet()], SHAPE),
}


@pytest.fixture(params=OPERATORS)
def operator(request):
    return OPERATORS[request.param]()


def matrix_of(apply, shape=SHAPE):
    basis = torch.eye(math.prod(shape), dtype=torch.float64).reshape(-1, *shape)
    return apply(basis).detach().flatten(1).T


def fourier_matrix(spectrum):
    return matrix_of(lambda x: torch.fft.irfft2(torch.fft.rfft2(x) * spectrum, s=SHAPE))


def assert_same(actual, expected):
    torch.testing.assert_close(actual, expected, atol=1e-11, rtol=1e-13)


def test_adjoint_gram_and_norm(operator):
    A, output_shape = matrix_of(operator), operator(rand(*SHAPE)).shape
    assert operator.output_shape_for(SHAPE) == output_shape
    assert_same(matrix_of(operator.H, output_shape), A.T)
    assert_same(matrix_of(operator.gram), A.T @ A)
    assert_same(operator.dense_matrices(rand(1, *SHAPE))[0], A)
    truth = torch.linalg.matrix_norm(A, 2)
    assert truth * (1 - 1e-12) <= operator.norm(SHAPE) <= 1.5 * truth
    assert operator.H.norm(output_shape) >= truth * (1 - 1e-12)


def test_declared_structure_is_true(operator):
    A, like = matrix_of(operator), rand(1, *SHAPE)
    if operator.orthonormal_rows:
        assert_same(A @ A.T, torch.eye(len(A)).double())
    if (spectrum := operator.gram_spectrum(like)) is not None:
        assert_same(fourier_matrix(spectrum), A.T @ A)
    slack = fourier_matrix(operator.gram_ceiling(like)) - A.T @ A
    assert torch.linalg.eigvalsh(slack).min() > -1e-10


def test_structure_survives_algebra():
    wavelet, like = WaveletTransform(), rand(1, *SHAPE)
    assert wavelet.H.H is wavelet
    assert (-wavelet @ wavelet.H).orthonormal_rows
    assert not (2 * wavelet).orthonormal_rows
    assert UndecimatedWavelet().H.orthonormal_rows
    for name in ("difference", "analysis", "product", "circular stack"):
        assert OPERATORS[name]().gram_spectrum(like) is not None


def test_leading_axes_and_dtype_are_kept(operator):
    x = rand(2, 1, 3, *SHAPE)
    assert_same(operator(x)[1, 0, 2], operator(x[1, 0, 2]))
    single = operator(x.float())
    assert single.dtype == operator.adjoint(single).dtype == torch.float32
    torch.testing.assert_close(single, operator(x).float(), atol=1e-4, rtol=1e-5)


def test_copies_agree_before_and_after_a_backward_pass(operator):
    x = rand(2, *SHAPE).requires_grad_()
    for _ in range(2):
        for twin in (copy.deepcopy(operator), pickle.loads(pickle.dumps(operator))):
            twin.load_state_dict(operator.state_dict(), strict=True)
            assert_same(twin(x), operator(x))
        operator(x).sum().backward()


@pytest.mark.parametrize("boundary", ["circular", "symmetric"])
def test_nothing_goes_stale(boundary):
    first, second, x = rand(5, 5), rand(5, 5), rand(*SHAPE)

    def assert_acts_as(blur, kernel):
        fresh = Blur(kernel, boundary)
        assert_same((blur(x), blur.gram(x)), (fresh(x), fresh.gram(x)))
        assert_same(blur.norm(SHAPE), fresh.norm(SHAPE))

    blur = Blur(first.clone(), boundary)
    assert_acts_as(blur, first)
    twin = copy.deepcopy(blur)
    blur.kernel.data.mul_(2)
    assert_acts_as(blur, 2 * first)
    assert_acts_as(twin, first)
    blur.load_state_dict({"kernel": second})
    assert_acts_as(blur, second)
    assert_same(torch.func.functional_call(blur, {"kernel": first}, x), twin(x))
    assert_acts_as(blur.to(torch.float32), second.float())
    assert blur.to("meta")(x.to("meta")).is_meta


def test_gradient_is_the_forward_difference():
    x = rand(*SHAPE)
    vertical, horizontal = Gradient()(x)
    np.testing.assert_allclose(vertical, np.diff(x, axis=0, append=x[-1:]))
    np.testing.assert_allclose(horizontal, np.diff(x, axis=1, append=x[:, -1:]))


def test_magnitudes_estimate_the_terms_before_they_cancel(operator):
    x = 1 + rand(1, *SHAPE)
    terms = matrix_of(operator) * x.flatten()
    found = operator.magnitudes(x).flatten()
    assert (found <= 3 * terms.abs().sum(1) + 1e-12).all()
    assert (found >= 0.1 * terms.norm(dim=1) - 1e-12).all()


@pytest.mark.parametrize(
    "make",
    [
        Fourier,
        lambda: Fourier(1, centred=True),
        lambda: Mask(torch.randn(SHAPE, dtype=torch.complex128)) @ Fourier(),
        lambda: Matrix(torch.randn(4, 10, dtype=torch.complex128)),
        lambda: Matrix(scipy.sparse.csr_array(rand(4, 10).numpy().round() * (1 + 2j))),
        *(OPERATORS[name] for name in ("gradient", "wavelet", "frame", "matrix", "subsample")),
    ],
)
def test_the_adjoint_on_complex_tensors_is_the_conjugate_transpose(make):
    operator, x = make(), torch.randn(1, *SHAPE, dtype=torch.complex128)
    y = torch.randn_like(operator(x))
    assert_same((operator(x).conj() * y).sum(), (x.conj() * operator.adjoint(y)).sum())
    assert_same(operator(1j * x), 1j * operator(x))
    assert operator.norm(SHAPE) >= operator(x).norm() / x.norm() * (1 - 1e-12)


def test_sampling_and_transforms_agree_with_numpy():
    x = rand(*SHAPE)
    centred = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(x), norm="ortho"))
    np.testing.assert_allclose(Fourier(centred=True)(x), centred, atol=1e-12)
    assert_same(Subsample(3, offset=1, input_shape=SHAPE)(x), x[1::3, 1::3])
    assert_same(Select(slice(2, 5), 7, dim=-2)(x), x[2:5])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: Subsample(2)(x), r"pass input_shape=\(7, 10\)"),
        (lambda x: Subsample(2, offset=2), "below the factor"),
        (lambda x: Subsample((2, 2, 2)), "each of 2 axes"),
        (lambda x: Mask(torch.ones(3))(x), "must fit"),
        (lambda x: Reshape((10, 7))(x), "this Reshape takes"),
        (lambda x: Reshape(SHAPE, (3, -1)), "cannot reshape"),
        (lambda x: Select(3, 3), "does not pick from 3"),
        (lambda x: Select(0, 3, dim=-1)(x), "expected 3 components"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(rand(*SHAPE))


def test_one_matrix_per_item():
    matrices, x = rand(3, 4, 10), rand(3, 10)
    assert_same(Matrix(matrices)(x), torch.einsum("bmn,bn->bm", matrices, x))
    assert_same(Matrix(matrices).item_norms(x), torch.linalg.matrix_norm(matrices, 2))
    with pytest.raises(ValueError, match="length 10"):
        Matrix(matrices)(rand(3, 9))


@pytest.mark.cuda
def test_cuda_agrees_with_the_cpu(operator):
    x = rand(2, *SHAPE)
    expected = operator.gram(x)
    assert_same(operator.cuda().gram(x.cuda()).cpu(), expected)
