"""Restoration in one call, with the noise and the weight estimated."""

from ppd_torch.restore._deblur import DeblurInfo, deblur, estimate_noise

__all__ = ["DeblurInfo", "deblur", "estimate_noise"]
