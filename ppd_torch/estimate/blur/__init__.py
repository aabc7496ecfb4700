"""Find the blur of an image from the image alone."""

from ppd_torch.estimate.blur._estimate import find_blur as find_blur
from ppd_torch.estimate.blur._kernels import zoomed as zoomed
from ppd_torch.estimate.blur._refit import RestoredScene as RestoredScene
from ppd_torch.estimate.blur._result import KINDS as KINDS
from ppd_torch.estimate.blur._result import BlurEstimate as BlurEstimate
from ppd_torch.estimate.blur._result import KernelField as KernelField
from ppd_torch.estimate.blur._sharp_parts import keep_sharp_parts as keep_sharp_parts

__all__: list[str] = []
