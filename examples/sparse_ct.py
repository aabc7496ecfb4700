"""Tomography from few views: minimise ‖Mx - b‖² / 2 + weight TV(x) over x ≥ 0, for a sparse M.

python examples/sparse_ct.py
"""

import math

import torch
from torch import Tensor

import ppd_torch as ppd
from ppd_torch.functions import GroupL1, LeastSquares, NonNegative
from ppd_torch.operators import Gradient, Matrix, Reshape


def projection_matrix(side: int, views: int) -> Tensor:
    """Parallel beams. Each pixel is shared between the two detector cells nearest its shadow."""
    cells = math.ceil(side * 2**0.5) + 2
    axis = torch.arange(side, dtype=torch.float64) - (side - 1) / 2
    angles = torch.arange(views, dtype=torch.float64)[:, None, None] * math.pi / views
    shadow = (axis * angles.cos() + axis[:, None] * angles.sin()).flatten(1) + (cells - 1) / 2
    rows = (shadow.floor().long() + cells * torch.arange(views)[:, None]).flatten()
    pixels = torch.arange(side * side).repeat(2 * views)
    index = torch.stack([torch.cat([rows, rows + 1]), pixels])
    shares = torch.cat([1 - shadow.frac(), shadow.frac()]).flatten()
    return torch.sparse_coo_tensor(
        index, shares, (views * cells, side * side), check_invariants=True
    )


def tomography(matrix: Tensor, sinogram: Tensor, weight: float = 0.05) -> ppd.SaddleProblem:
    """`sinogram` is (B, rows of the matrix). The unknown is (B, side, side)."""
    side = math.isqrt(matrix.shape[1])
    fit = LeastSquares(Matrix(matrix) @ Reshape((side, side)), sinogram)
    return ppd.SaddleProblem(Gradient(), f=NonNegative(), F=fit, g=GroupL1(weight).conjugate())


if __name__ == "__main__":
    torch.manual_seed(0)
    body = torch.zeros(1, 48, 48)
    body[:, 8:40, 12:36], body[:, 16:24, 18:30] = 0.5, 1.0
    matrix = projection_matrix(48, views=10)
    sinogram = Matrix(matrix)(body.flatten(1))
    result = ppd.solve(tomography(matrix, sinogram + 0.02 * torch.randn_like(sinogram)))
    print(result)
    print(f"error: {(result.x - body).std():.4f}")
