"""The problem that `UnrolledPPD` and `ImplicitDeblur` solve."""

from torch import Tensor

from ppd_torch.core import choices
from ppd_torch.imaging import (
    GaussianLikelihood,
    ModelParameters,
    Pixels,
    StatedProblem,
    UniformBlur,
    state_problem,
)

# These are made once, here, because torch.compile cannot trace an import or the reading of a file.
PRIORS = {name: choices.instantiate(choices.PRIORS, name) for name in ("frame", "tv", "wavelet")}


def deblurring_problem(
    blurred: Tensor, kernel: Tensor, weight: Tensor, prior: str, boundary: str
) -> StatedProblem:
    """State ‖kernel * x - blurred‖² / 2 + weight Σ |Wx| as the paper does, with A = W."""
    observation = UniformBlur(kernel).observe(Pixels(blurred), boundary, split=False)
    terms = GaussianLikelihood(), PRIORS[prior], ModelParameters(weight)
    return state_problem(observation, *terms, split=False)
