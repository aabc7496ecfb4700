"""The wavelet algorithms, against a transcription that shares no code with the package."""

import numpy as np
import pytest
import pywt
import scipy.ndimage
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

import ppd_torch as ppd
from ppd_torch.functions import L1, LeastSquares
from ppd_torch.operators import GaussianBlur, WaveletTransform


def transcription(b, wavelet, weight, variant, updates):
    taps = np.exp(-((np.arange(9) - 4) ** 2) / 32)
    kernel = np.outer(taps, taps) / taps.sum() ** 2
    bands = pywt.coeffs_to_array(pywt.wavedec2(b, wavelet, "periodization", 3))[1]

    def W(x):
        return pywt.coeffs_to_array(pywt.wavedec2(x, wavelet, "periodization", 3))[0]

    def Wt(y):
        return pywt.waverec2(pywt.array_to_coeffs(y, bands, "wavedec2"), wavelet, "periodization")

    x, y = b, np.zeros_like(b)
    for beta in range(2, updates + 2):
        misfit = scipy.ndimage.convolve(x, kernel, mode="wrap") - b
        slope = scipy.ndimage.correlate(misfit, kernel, mode="wrap")
        if variant == "a":
            alpha = beta / (2 * beta - 1)
            w = alpha + beta * (beta + 1)
            v = (1 - beta / w) * y + W(alpha * x - beta * slope) / w
        else:
            alpha = (beta + 1) / (2 * beta + 1)
            w = alpha + (beta + 1) * (beta if variant == "b" else beta + 1)
            v = (1 - (beta + 1) / w) * y + W(alpha * x - (beta + 1) * slope) / w
        new = np.clip(v, -weight, weight)
        pull = Wt(y if variant == "b" else new)
        x, y = x - (beta * Wt(new - y) + pull + slope) / alpha, new
        yield x, y


def wavelet_problem(b, weight=0.01, wavelet="haar"):
    F = LeastSquares(GaussianBlur(9, 4.0, "circular"), b)
    return ppd.SaddleProblem(WaveletTransform(wavelet, 3), F=F, g=L1(weight).conjugate())


@pytest.mark.parametrize("step", [None, "closed-form"], ids=["fused", "plain"])
@pytest.mark.parametrize("wavelet", ["haar", "db4"])
@pytest.mark.parametrize("variant", ["main", "a", "b"])
def test_every_iterate_matches_the_transcription(variant, wavelet, step):
    b, seen = torch.rand(1, 1, 64, 72).double(), []
    problem = wavelet_problem(b, wavelet=wavelet)
    ppd.solve(
        problem, ppd.PPD(variant), b, None, 30, 0, lambda k, x, y: seen.append((x, y)), step=step
    )
    expected = transcription(b[0, 0].numpy(), wavelet, 0.01, variant, 30)
    for ours, theirs in zip(seen, expected, strict=True):
        assert_close([z[0, 0].numpy() for z in ours], theirs, atol=1e-9, rtol=0)


@pytest.mark.parametrize(
    "method", [ppd.PPD(), ppd.PPD("a"), ppd.PPD("b", restart=3), ppd.CondatVu(), ppd.ADMM(), None]
)
def test_a_run_stays_on_its_device_and_never_waits_for_it(method):
    # Reading a value from a fake tensor raises, and so does mixing devices.
    with FakeTensorMode(allow_non_fake_inputs=True):
        try:
            b = torch.empty(3, 3, 16, 16, device="cuda")[None][0, :2]
        except RuntimeError:
            pytest.skip("this PyTorch needs a CUDA driver to index a fake CUDA tensor")
        problem = wavelet_problem(b, torch.empty(2, device="cuda"))
        result = ppd.solve(problem, method, x0=b, max_iter=7, tol=0)
        outputs = result.x, result.y, result.iterations, result.converged
    assert [output.device.type for output in outputs] == ["cuda"] * 4


@pytest.mark.cuda
@pytest.mark.parametrize("method", ["ppd", "ppd-a", "ppd-b", "condat-vu", None])
def test_cuda_agrees_with_the_cpu(method):
    b = torch.rand(2, 3, 40, 56).double()
    cpu, cuda = (
        ppd.solve(wavelet_problem(data), method, data, max_iter=50, tol=1e-3)
        for data in (b, b.cuda())
    )
    assert_close((cuda.x.cpu(), cuda.iterations.cpu()), (cpu.x, cpu.iterations))


def test_gradients_pass_through_a_solve():
    b, weight = torch.rand(1, 1, 8, 8).double(), torch.tensor(0.01).double()

    def restore(b, weight):
        return ppd.solve(wavelet_problem(b, weight), "ppd", b, max_iter=3, tol=0).x

    assert torch.autograd.gradcheck(
        restore, (b.requires_grad_(), weight.requires_grad_()), fast_mode=True
    )
