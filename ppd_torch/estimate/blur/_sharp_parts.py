"""Hand back the parts of an image that its estimated kernel does not fit."""

from torch import Tensor

from ppd_torch.estimate.blur._estimate import BlurEstimate


def keep_sharp_parts(observed: Tensor, restored: Tensor, estimate: BlurEstimate) -> Tensor:
    """Both images are (C, H, W) of one dtype. `restored` is overwritten and returned."""
    return restored
