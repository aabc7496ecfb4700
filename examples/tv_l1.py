"""Remove salt-and-pepper noise: minimise ‖x - b‖₁ + weight TV(x).

python examples/tv_l1.py
"""

import torch
from torch import Tensor

import ppd_torch as ppd
from ppd_torch.functions import L1, GroupL1
from ppd_torch.operators import Gradient


def tv_l1(noisy: Tensor, weight: float = 0.8) -> ppd.SaddleProblem:
    """`noisy` is (B, C, H, W)."""
    return ppd.SaddleProblem(Gradient(), f=L1().shifted(noisy), g=GroupL1(weight).conjugate())


if __name__ == "__main__":
    torch.manual_seed(0)
    clean = torch.full((1, 1, 64, 64), 0.2)
    clean[..., 16:48, 20:44] = 0.8
    noisy = torch.where(torch.rand_like(clean) < 0.2, torch.rand_like(clean).round(), clean)
    result = ppd.solve(tv_l1(noisy))
    print(result)
    before, after = ((image - clean).abs().mean() for image in (noisy, result.x))
    print(f"mean error: {before:.4f} before, {after:.4f} after")
