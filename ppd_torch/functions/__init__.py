"""The terms of a problem: convex functions with a value, a prox or a gradient, and a conjugate."""

from ppd_torch.functions._base import Bounds as Bounds
from ppd_torch.functions._base import Conjugate as Conjugate
from ppd_torch.functions._base import Function
from ppd_torch.functions._base import Weighted as Weighted
from ppd_torch.functions._base import indicator as indicator
from ppd_torch.functions._constraints import Box, NonNegative, NormBall
from ppd_torch.functions._least_squares import LeastSquares
from ppd_torch.functions._matrix_quadratic import Quadratic
from ppd_torch.functions._norms import L1, GroupL1, Huber
from ppd_torch.functions._observed import Observed as Observed
from ppd_torch.functions._observed import corner_of as corner_of
from ppd_torch.functions._observed import grown as grown
from ppd_torch.functions._observed import mix as mix
from ppd_torch.functions._poisson import Poisson
from ppd_torch.functions._quadratic import Linear, SquaredNorm
from ppd_torch.functions._quadratic import Zero as Zero
from ppd_torch.functions._separable import Separable as Separable
from ppd_torch.functions._sums import added as added
from ppd_torch.functions._sums import merged as merged
from ppd_torch.functions._sums import summands as summands
from ppd_torch.functions._transformed import Restated as Restated
from ppd_torch.functions._transformed import Transformed as Transformed

__all__ = [
    "L1",
    "Box",
    "Function",
    "GroupL1",
    "Huber",
    "LeastSquares",
    "Linear",
    "NonNegative",
    "NormBall",
    "Poisson",
    "Quadratic",
    "SquaredNorm",
]
