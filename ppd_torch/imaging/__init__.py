"""From a picture, a kernel, a prior and a boundary to a `SaddleProblem`. Not public."""

from ppd_torch.imaging._colour import opponent_basis as opponent_basis
from ppd_torch.imaging._forms import BOUNDARIES as BOUNDARIES
from ppd_torch.imaging._forms import Formulation as Formulation
from ppd_torch.imaging._forms import smooth_form as smooth_form
from ppd_torch.imaging._forms import split_form as split_form
from ppd_torch.imaging._grid import fill_holes as fill_holes
from ppd_torch.imaging._priors import COARSE_SHARE as COARSE_SHARE
from ppd_torch.imaging._priors import PRIORS as PRIORS
from ppd_torch.imaging._priors import prior_terms as prior_terms

__all__: list[str] = []
