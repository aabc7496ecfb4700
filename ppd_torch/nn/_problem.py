"""The problem that `UnrolledPPD` and `ImplicitDeblur` solve."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from ppd_torch.core import choices
from ppd_torch.core.complex import CHANNELS
from ppd_torch.core.items import per_item
from ppd_torch.functions import LeastSquares
from ppd_torch.imaging import (
    GaussianLikelihood,
    Grid,
    ModelParameters,
    Pixels,
    UniformBlur,
    state_problem,
)
from ppd_torch.nn._operators import ChannelOperator
from ppd_torch.solvers import RealFunction, SaddleProblem

# These are made once, here, because torch.compile cannot trace an import or the reading of a file.
PRIORS = {name: choices.instantiate(choices.PRIORS, name) for name in ("frame", "tv", "wavelet")}


class LayerProblem(NamedTuple):
    """A problem in real batches (B, C, ...) on a grid, its start, and the way back to an image."""

    problem: SaddleProblem
    start: Tensor
    grid: Grid
    image: Callable[[Tensor], Tensor]
    is_complex: bool = False


def deblurring_problem(
    blurred: Tensor, kernel: Tensor, weight: Tensor, prior: str, boundary: str
) -> LayerProblem:
    """State ‖kernel * x - blurred‖² / 2 + weight Σ |Wx| as the paper does, with A = W."""
    observation = UniformBlur(kernel).observe(Pixels(blurred), boundary, split=False)
    terms = GaussianLikelihood(), PRIORS[prior], ModelParameters(weight)
    stated = state_problem(observation, *terms, split=False)
    return LayerProblem(stated.problem, stated.start, stated.grid, stated.image)


def operator_problem(
    y: Tensor, operator: Any, weight: Tensor, prior: str, boundary: str, ndim: int
) -> LayerProblem:
    """The same for ‖Mx - y‖² / 2 and any operator M. It starts from M*y / ‖M‖²."""
    M = ChannelOperator(operator, y, ndim)
    start = M.pull / per_item(M.item_norms(M.pull), M.pull) ** 2
    grid = Grid.without_margin(start.shape[2:], boundary == "circular")
    W, norm, _ = PRIORS[prior].terms(ModelParameters(weight), grid)[0]
    if M.is_complex and not PRIORS[prior].couples_channels:
        norm = RealFunction(norm, CHANNELS)
    problem = SaddleProblem(W, F=LeastSquares(M, M.measurements), g=norm.conjugate())
    return LayerProblem(problem, start, grid, M.image, M.is_complex)
