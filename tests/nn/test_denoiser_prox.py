import subprocess
import sys

import pytest
import pywt.data
import torch

from ppd_torch import SaddleProblem, solve
from ppd_torch.functions import L1, LeastSquares
from ppd_torch.nn.interop import DenoiserProx
from ppd_torch.operators import GaussianBlur, Identity, UndecimatedWavelet


def shrink(images, sigma):
    """Its threshold follows sigma, not sigma², so it is the prox of no one function."""
    W = UndecimatedWavelet("haar", 2)
    bands = W(images)
    bands[:, :, :-1] = L1(sigma / 2).prox(bands[:, :, :-1], 1.0)
    return W.adjoint(bands)


@pytest.mark.parametrize("side", ["f", "g"])
def test_the_default_method_does_not_drift_away(side):
    sharp = torch.tensor(pywt.data.camera()[100:196:2, 200:296:2] / 255).float()[None, None]
    blur, prox = GaussianBlur(7, 1.5), DenoiserProx(shrink, 0.004)
    blurred = blur(sharp) + 0.02 * torch.randn_like(sharp)
    fit = LeastSquares(blur, blurred)
    terms = {"f": prox, "g": fit.conjugate()} if side == "f" else {"F": fit, "g": prox.conjugate()}
    problem = SaddleProblem(Identity(), **terms)
    early, late = (solve(problem, x0=blurred, max_iter=n).x for n in (30, 250))
    assert (late - sharp).norm() < 1.06 * (early - sharp).norm() < 0.9 * (blurred - sharp).norm()


def test_it_needs_no_deepinv():
    program = """import sys
sys.modules["deepinv"] = None
from ppd_torch.nn.interop import DenoiserProx
print(DenoiserProx(min, 0.1).sigma)
from ppd_torch.nn.interop import PhysicsOperator"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert run.stdout.strip() == "0.1" and "pip install deepinv" in run.stderr
