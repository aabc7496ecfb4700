"""Restoration in one call, with the model and its parameters chosen from the image."""

from ppd_torch.core.notes import RestorationWarning as RestorationWarning
from ppd_torch.estimate.blur import BlurEstimate as BlurEstimate
from ppd_torch.imaging import Prior
from ppd_torch.restore._blind import estimate_blur as estimate_blur
from ppd_torch.restore._blind import estimate_psf
from ppd_torch.restore._deblur import DeblurInfo, deblur, estimate_noise
from ppd_torch.restore._learned import LearnedPrior as LearnedPrior
from ppd_torch.restore._learned import evidence_of as evidence_of
from ppd_torch.restore._reconstruct import reconstruct
from ppd_torch.restore._survey import Surveys as Surveys
from ppd_torch.restore._survey import survey as survey

__all__ = ["DeblurInfo", "Prior", "deblur", "estimate_noise", "estimate_psf", "reconstruct"]
