"""Undersampled MRI: minimise ‖mask Fx - k‖² / 2 + weight TV(x) over complex images x.

python examples/mri.py
"""

import torch
from torch import Tensor

import ppd_torch as ppd
from ppd_torch.functions import GroupL1, LeastSquares
from ppd_torch.operators import Fourier, Gradient, Mask


def mri(k_space: Tensor, sampled: Tensor, weight: float = 0.01) -> ppd.SaddleProblem:
    """`k_space` is complex (B, H, W) with zero frequency at the centre. `sampled` is its mask."""
    fit = LeastSquares(Mask(sampled) @ Fourier(centred=True), sampled * k_space)
    return ppd.SaddleProblem(Gradient(), F=fit, g=GroupL1(weight).conjugate())


if __name__ == "__main__":
    torch.manual_seed(0)
    body = torch.zeros(1, 64, 64, dtype=torch.complex64)
    body[:, 10:54, 16:48], body[:, 20:30, 24:40] = 0.5, 0.6 + 0.8j
    sampled = torch.rand(64, 1) < 0.3
    sampled[28:36] = True
    k_space = Fourier(centred=True)(body) + 0.01 * torch.randn_like(body)
    result = ppd.solve(mri(k_space, sampled))
    zero_filled = Fourier(centred=True).adjoint(sampled * k_space)
    print(result)
    print(
        f"error: {(zero_filled - body).std():.4f} zero-filled, {(result.x - body).std():.4f} solved"
    )
