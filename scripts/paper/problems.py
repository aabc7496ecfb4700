"""The problems of the three experiments, and the published settings for the first two."""

import math
from typing import Any

import torch
from torch import Tensor

import ppd_torch as ppd
from ppd_torch.functions import L1, LeastSquares, Linear, SquaredNorm
from ppd_torch.operators import GaussianBlur, Matrix, WaveletTransform

RIDGE = 1e-2
CONJUGATE_GRADIENTS: dict[str, Any] = {"step": "cg", "inner_tol": 1e-2}
TIGHT = ppd.TightBeta(beta=1.1, delta=1e-4)
BLUR = GaussianBlur(size=9, sigma=4.0, boundary="circular")


def gaussian(*shape: int) -> Tensor:
    return torch.randn(*shape, dtype=torch.float64)


def ill_conditioned(rows: int, columns: int, smallest: float) -> Matrix:
    """Random orthogonal factors, and singular values log-spaced from 1 to `smallest`."""
    rank = min(rows, columns)
    left, right = (torch.linalg.qr(gaussian(size, rank)).Q for size in (rows, columns))
    values = torch.logspace(0, math.log10(smallest), rank, dtype=torch.float64)
    return Matrix(left * values @ right.T)


def constrained_least_squares(rows: int = 100) -> ppd.SaddleProblem:
    """min ‖Bx - c‖²/2 subject to Ax = b. The optimum is zero unless B has over 450 rows."""
    A, B = ill_conditioned(50, 500, 1e-3), ill_conditioned(rows, 500, 1e-3)
    b, c = A(gaussian(1, 500)), B(gaussian(1, 500))
    return ppd.SaddleProblem(A, f=LeastSquares(B, c), G=Linear(b))


def sparse_recovery() -> ppd.SaddleProblem:
    """min λ‖x‖²/2 + ‖x‖₁ subject to Ax = b, where b comes from 20 non-zeros."""
    A, x = ill_conditioned(100, 500, 1e-2), torch.zeros(1, 500, dtype=torch.float64)
    x[0, torch.randperm(500)[:20]] = gaussian(20)
    return ppd.SaddleProblem(A, f=L1(1.0), F=SquaredNorm(RIDGE), G=Linear(A(x)))


def wavelet_restoration(b: Tensor, weight: float, wavelet: str = "haar") -> ppd.SaddleProblem:
    """min ‖Mx - b‖²/2 + weight ‖Wx‖₁."""
    W = WaveletTransform(wavelet, levels=3)
    return ppd.SaddleProblem(W, F=LeastSquares(BLUR, b), g=L1(weight).conjugate())


def observed(sharp: Tensor, noise: float) -> Tensor:
    return BLUR(sharp) + noise * torch.randn_like(sharp)
