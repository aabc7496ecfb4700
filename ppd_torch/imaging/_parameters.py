"""The numbers that fit a likelihood and a prior to the images of a batch."""

from typing import NamedTuple

from torch import Tensor

from ppd_torch.core.items import Scalar

COARSE_SHARE = 0.3


class ModelParameters(NamedTuple):
    """Each is one number, or one for each image.

    Attributes:
        weight: The weight of the prior.
        coarse_share: The weight of the frame's second level, relative to its first.
        chroma: How much harder the prior is on chrominance. None leaves the channels unmixed.
        data_delta, prior_delta: The δ that ADMM takes on the two blocks.
    """

    weight: Tensor
    coarse_share: Scalar = COARSE_SHARE
    chroma: Tensor | None = None
    data_delta: Scalar = 1.0
    prior_delta: Scalar = 1.0


class Levels(NamedTuple):
    """The lowest, the mean and the highest value of an image."""

    low: float
    mean: float
    high: float


class Units(NamedTuple):
    """The solver sees (image - offset) / scale, so that its steps suit images in any unit."""

    offset: float
    scale: float
