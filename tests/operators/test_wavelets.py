import numpy as np
import pytest
import pywt
import torch
from hypothesis import given
from hypothesis import strategies as st

from ppd_torch.operators import UndecimatedWavelet, WaveletTransform

ORTHOGONAL = [name for family in ("haar", "db", "sym", "coif") for name in pywt.wavelist(family)]
pytestmark = pytest.mark.filterwarnings("ignore:Level value", "ignore:pkg_resources")


def rand(*shape):
    return torch.rand(*shape, dtype=torch.float64)


def assert_orthogonal(transform, x):
    assert transform(x).shape == x.shape
    torch.testing.assert_close(transform.adjoint(transform(x)), x, atol=1e-12, rtol=0)
    torch.testing.assert_close(transform(transform.adjoint(x)), x, atol=1e-12, rtol=0)
    torch.testing.assert_close(transform(x).norm(), x.norm(), atol=0, rtol=1e-12)


def test_every_orthogonal_family_matches_pywavelets():
    x = rand(16, 24)
    for name in ORTHOGONAL:
        expected, _ = pywt.coeffs_to_array(pywt.wavedec2(x.numpy(), name, "periodization", 2))
        np.testing.assert_allclose(WaveletTransform(name, 2)(x), expected, atol=1e-9, rtol=0)
        assert_orthogonal(WaveletTransform(name, 2), x)


@pytest.mark.parametrize("backend", ["torch", "pytorch_wavelets"])
@pytest.mark.parametrize("shape", [(29, 29), (37, 50), (1, 9), (1, 1), (2, 3, 16, 16)])
@pytest.mark.parametrize("wavelet", ["haar", "db4", "coif1"])
def test_awkward_sizes_stay_orthogonal_on_both_backends(backend, shape, wavelet):
    transform, x = WaveletTransform(wavelet, 4, backend), rand(*shape)
    assert_orthogonal(transform, x)
    torch.testing.assert_close(transform(x), WaveletTransform(wavelet, 4)(x), atol=1e-12, rtol=0)


@given(st.sampled_from(ORTHOGONAL[:8]), st.integers(1, 7), st.integers(1, 40), st.integers(1, 40))
def test_any_size_and_depth(wavelet, levels, height, width):
    x = rand(2, height, width)
    assert_orthogonal(WaveletTransform(wavelet, levels), x)
    frame = UndecimatedWavelet(wavelet, levels)
    torch.testing.assert_close(frame.adjoint(frame(x)), x, atol=1e-12, rtol=0)


def test_bands_are_views_in_the_order_of_pywavelets():
    transform, x = WaveletTransform("db2", 2), rand(16, 24)
    coefficients = transform(x)
    bands, expected = transform.bands(coefficients), pywt.wavedec2(x, "db2", "periodization", 2)
    np.testing.assert_allclose(bands[0], expected[0], atol=1e-12)
    for level in (1, 2):
        np.testing.assert_allclose(torch.stack(bands[level]), expected[level], atol=1e-12)
    bands[0].zero_()
    assert not coefficients[:4, :6].any()


def test_conversion_to_and_from_pytorch_wavelets():
    package = pytest.importorskip("pytorch_wavelets")
    transform, x = WaveletTransform("db2", 2), torch.rand(2, 3, 32, 48)
    expected = package.DWTForward(J=2, wave="db2", mode="periodization")(x)
    torch.testing.assert_close(transform.to_pytorch_wavelets(transform(x)), expected)
    torch.testing.assert_close(transform.from_pytorch_wavelets(*expected), transform(x))
    with pytest.raises(ValueError, match="divide by 4"):
        transform.to_pytorch_wavelets(rand(10, 10))


@pytest.mark.parametrize("name", ["bior2.2", "dmey", "harr", "morl"])
def test_other_names_are_refused_with_the_valid_ones(name):
    with pytest.raises(ValueError, match="haar, db1"):
        WaveletTransform(name, 2)


@pytest.mark.parametrize("wavelet", ["haar", "db2"])
def test_the_frame_is_the_stationary_transform_of_pywavelets(wavelet):
    x = rand(16, 24)
    coarse, second, first = pywt.swt2(x.numpy(), wavelet, 2, norm=True, trim_approx=True)
    expected = np.stack([*first, *second, coarse])
    np.testing.assert_allclose(UndecimatedWavelet(wavelet, 2)(x), expected, atol=1e-12)
