"""The terms of a problem: convex functions with a value, a prox or a gradient, and a conjugate."""

from ppd_torch.functions._base import Function
from ppd_torch.functions._constraints import Box, NonNegative
from ppd_torch.functions._least_squares import LeastSquares
from ppd_torch.functions._norms import L1, GroupL1
from ppd_torch.functions._poisson import Poisson
from ppd_torch.functions._quadratic import Linear, SquaredNorm

__all__ = [
    "L1",
    "Box",
    "Function",
    "GroupL1",
    "LeastSquares",
    "Linear",
    "NonNegative",
    "Poisson",
    "SquaredNorm",
]
