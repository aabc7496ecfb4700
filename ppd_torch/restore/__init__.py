"""Restoration in one call, with the model and its parameters chosen from the image."""

from ppd_torch.core.notes import RestorationWarning as RestorationWarning
from ppd_torch.estimate import NoiseMap as NoiseMap
from ppd_torch.estimate import half_widths as half_widths
from ppd_torch.estimate.blur import BlurEstimate as BlurEstimate
from ppd_torch.estimate.blur import KernelField as KernelField
from ppd_torch.imaging import Prior
from ppd_torch.restore._arguments import checked_settings as checked_settings
from ppd_torch.restore._blind import each_searched as each_searched
from ppd_torch.restore._blind import estimate_blur as estimate_blur
from ppd_torch.restore._blind import estimate_psf
from ppd_torch.restore._burst import merge_plan as merge_plan
from ppd_torch.restore._chunks import Chunking as Chunking
from ppd_torch.restore._chunks import LazyPlan as LazyPlan
from ppd_torch.restore._deblur import PLAN_DEFAULTS as PLAN_DEFAULTS
from ppd_torch.restore._deblur import deblur, estimate_noise, plan
from ppd_torch.restore._image_plan import ImagePlan as ImagePlan
from ppd_torch.restore._info import DeblurInfo
from ppd_torch.restore._kernel import from_beads as from_beads
from ppd_torch.restore._kernel import shows_beads as shows_beads
from ppd_torch.restore._merge import merge
from ppd_torch.restore._plan import Plan
from ppd_torch.restore._plan import execute as execute
from ppd_torch.restore._reconstruct import reconstruct
from ppd_torch.restore.solvers._learned import LearnedPrior as LearnedPrior
from ppd_torch.restore.solvers._multiplicative import AdaptivePrior as AdaptivePrior

__all__ = [
    "DeblurInfo",
    "Plan",
    "Prior",
    "deblur",
    "estimate_noise",
    "estimate_psf",
    "merge",
    "plan",
    "reconstruct",
]
