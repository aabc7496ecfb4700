"""Denoise with total generalised variation, which keeps ramps that TV turns into steps.

Minimise, over the image u and a vector field w, with E the symmetrised gradient:

    ‖u - b‖² / 2 + first ‖∇u - w‖₁ + second ‖Ew‖₁

python examples/tgv.py
"""

import torch
from torch import Tensor

import ppd_torch as ppd
from ppd_torch.functions import GroupL1, LeastSquares
from ppd_torch.operators import Gradient, Reshape, Select, Stack


def tgv(noisy: Tensor, first: float = 0.05, second: float = 0.1) -> ppd.SaddleProblem:
    """`noisy` is (B, H, W). The unknown is (B, 3, H, W): u, and then the two components of w."""
    size = noisy.shape[-2:]
    image, field = Select(0, 3), Select([1, 2], 3)
    jacobian = Reshape((2, 2, *size), (4, *size)) @ Gradient() @ field
    symmetrised = (jacobian + Select([0, 2, 1, 3], 4) @ jacobian) / 2
    return ppd.SaddleProblem(
        Stack([Gradient() @ image - field, symmetrised], (3, *size)),
        F=LeastSquares(image, noisy),
        g=[GroupL1(first).conjugate(), GroupL1(second).conjugate()],
    )


if __name__ == "__main__":
    torch.manual_seed(0)
    clean = torch.linspace(0, 1, 48).repeat(1, 48, 1)
    clean[:, 12:36, 12:36] = 1 - clean[:, 12:36, 12:36]
    noisy = clean + 0.05 * torch.randn_like(clean)
    result = ppd.solve(tgv(noisy))
    print(result)
    print(f"error: {(noisy - clean).std():.4f} before, {(result.x[:, 0] - clean).std():.4f} after")
