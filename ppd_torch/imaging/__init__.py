"""The model of a restoration: observation, likelihood and prior. Only `Prior` is public."""

from ppd_torch.core.choices import BOUNDARIES as BOUNDARIES
from ppd_torch.imaging._colour import Colours as Colours
from ppd_torch.imaging._colour import opponent_basis as opponent_basis
from ppd_torch.imaging._curvature import CurvaturePrior as CurvaturePrior
from ppd_torch.imaging._edges import EdgeCorrection as EdgeCorrection
from ppd_torch.imaging._enlargement import BicubicReduction as BicubicReduction
from ppd_torch.imaging._enlargement import Subsampled as Subsampled
from ppd_torch.imaging._grid import Grid as Grid
from ppd_torch.imaging._grid import fill_holes as fill_holes
from ppd_torch.imaging._likelihoods import GaussianLikelihood as GaussianLikelihood
from ppd_torch.imaging._likelihoods import Likelihood as Likelihood
from ppd_torch.imaging._likelihoods import PoissonLikelihood as PoissonLikelihood
from ppd_torch.imaging._measurements import ImageLayout as ImageLayout
from ppd_torch.imaging._measurements import MeasuredScene as MeasuredScene
from ppd_torch.imaging._observation import Box as Box
from ppd_torch.imaging._observation import Degradation as Degradation
from ppd_torch.imaging._observation import Observation as Observation
from ppd_torch.imaging._observation import Pixels as Pixels
from ppd_torch.imaging._observation import UniformBlur as UniformBlur
from ppd_torch.imaging._parameters import COARSE_SHARE as COARSE_SHARE
from ppd_torch.imaging._parameters import Levels as Levels
from ppd_torch.imaging._parameters import ModelParameters as ModelParameters
from ppd_torch.imaging._parameters import Units as Units
from ppd_torch.imaging._photons import AdaptiveSmoothness as AdaptiveSmoothness
from ppd_torch.imaging._photons import PhotonLikelihood as PhotonLikelihood
from ppd_torch.imaging._photons import SmoothnessWeights as SmoothnessWeights
from ppd_torch.imaging._priors import BuiltInPrior as BuiltInPrior
from ppd_torch.imaging._priors import FramePrior as FramePrior
from ppd_torch.imaging._priors import Prior as Prior
from ppd_torch.imaging._priors import TotalVariationPrior as TotalVariationPrior
from ppd_torch.imaging._priors import UserPrior as UserPrior
from ppd_torch.imaging._priors import WaveletPrior as WaveletPrior
from ppd_torch.imaging._problem import StatedProblem as StatedProblem
from ppd_torch.imaging._problem import state_problem as state_problem
from ppd_torch.imaging._terms import Corner as Corner
from ppd_torch.imaging._terms import Term as Term
from ppd_torch.imaging._tone import NoCurve as NoCurve
from ppd_torch.imaging._tone import ToneCurve as ToneCurve
from ppd_torch.imaging._tone import to_encoded as to_encoded
from ppd_torch.imaging._tone import to_linear as to_linear
from ppd_torch.imaging._varying_blur import BlurField as BlurField

__all__: list[str] = []
