"""The layers' way to the model."""

from typing import Any

from ppd_torch.core import choices
from ppd_torch.core.checks import check_choice
from ppd_torch.imaging._grid import Grid
from ppd_torch.imaging._likelihoods import GaussianLikelihood
from ppd_torch.imaging._observation import Pixels, UniformBlur
from ppd_torch.imaging._parameters import COARSE_SHARE, ModelParameters
from ppd_torch.imaging._problem import state_problem


def smooth_form(observed: Any, kernel: Any, weight: Any, prior: str, boundary: str) -> Any:
    observation = UniformBlur(kernel).observe(Pixels(observed), boundary, split=False)
    model = GaussianLikelihood(), _PRIORS[prior], ModelParameters(weight)
    stated = state_problem(observation, *model, split=False)
    return _Form(stated)


class _Form:
    def __init__(self, stated: Any) -> None:
        self.problem, self.start, self.picture = stated.problem, stated.start, stated.image


def prior_terms(prior: str, weight: Any, coarse_share: Any = COARSE_SHARE) -> Any:
    check_choice(prior, choices.CONVEX_PRIORS, "prior")
    grid = Grid.without_margin((1, 1), True)
    return _PRIORS[prior].terms(ModelParameters(weight, coarse_share), grid)[0][:2]


from ppd_torch.imaging import _priors as p  # noqa: E402

_PRIORS = {"frame": p.FramePrior(), "tv": p.TotalVariationPrior(), "wavelet": p.WaveletPrior()}
