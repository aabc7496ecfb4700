"""The priors, which say what scenes look like."""

import torch
from torch import Tensor

from ppd_torch.core.constants import fitted
from ppd_torch.functions import L1, Function, GroupL1
from ppd_torch.imaging._grid import Grid
from ppd_torch.imaging._parameters import Levels, ModelParameters, Units
from ppd_torch.imaging._terms import Term
from ppd_torch.operators import Gradient, HaarDetails, LinearOperator, WaveletTransform


class Prior:
    """The term weight · R(x) of a restoration, with R(x) = h(Dx) for an operator D and a norm h.

    To restore with a prior of your own, write `penalty` in a subclass and pass an instance to
    `deblur` as `prior`. The weight, the colours, the margin and the tiles are then handled as
    for the built-in priors.

    Attributes:
        weight_factor: Multiplies the automatic weight, which is fitted to the frame prior.
        threshold_factor: Multiplies the amount by which ADMM shrinks Dx in one update. It
            changes how soon the solver arrives, not where.
        couples_channels: Whether h takes the channels of a pixel together. Such a prior is made
            harder on chrominance than on luminance.

    Examples:
        >>> import torch
        >>> import ppd_torch as ppd
        >>> from ppd_torch.functions import L1
        >>> from ppd_torch.operators import Gradient, gaussian_kernel
        >>> class Anisotropic(ppd.Prior):
        ...     couples_channels = False
        ...     def penalty(self, weight, ndim):
        ...         return Gradient("circular", ndim=ndim), L1(weight)
        >>> sharp = ppd.deblur(torch.rand(32, 32), gaussian_kernel(1.0), prior=Anisotropic())
    """

    weight_factor: float = 1.0
    threshold_factor: float = 1.0
    couples_channels: bool = True

    def penalty(self, weight: Tensor, ndim: int) -> tuple[LinearOperator, Function]:
        """Return the operator D and the function weight · h.

        Args:
            weight: (B,), one weight for each image.
            ndim: The number of spatial axes of x, which has the shape (B, C, ...). The solver is
                quickest if D is made of circular convolutions along them.
        """
        raise NotImplementedError(f"{type(self).__name__} must define penalty(weight, ndim)")


class BuiltInPrior(Prior):
    """What the package asks of a prior, beyond what `Prior` promises to users.

    Attributes:
        name: How `info` and the report call it.
        is_verbatim: Whether the model is solved as stated, with no automatic treatment.
        is_slow: Whether ADMM needs more updates than it does for the frame prior.
    """

    name: str
    is_verbatim = False
    is_slow = False

    def terms(self, parameters: ModelParameters, grid: Grid) -> list[Term]:
        """The prior's blocks of the problem."""
        penalty = self.penalty(parameters.weight.reshape(-1), grid.ndim)
        return [Term(*penalty, parameters.prior_delta)]

    def units(self, levels: Levels, keeps_zero: bool) -> Units:
        """The solver's units. `keeps_zero` is true if the rest of the model singles out zero."""
        if keeps_zero:
            return Units(0.0, max(levels.high, -levels.low))
        return Units(levels.mean, levels.high - levels.low)


class UserPrior(BuiltInPrior):
    """A user's subclass of `Prior`, with the defaults for all that it does not declare."""

    is_slow = True  # The steps were not fitted to it.

    def __init__(self, prior: Prior) -> None:
        self.prior, self.name = prior, type(prior).__name__
        self.weight_factor, self.threshold_factor = prior.weight_factor, prior.threshold_factor
        self.couples_channels = prior.couples_channels

    def penalty(self, weight: Tensor, ndim: int) -> tuple[LinearOperator, Function]:
        return self.prior.penalty(weight, ndim)


class FramePrior(BuiltInPrior):
    """At each pixel and two scales, the length of all Haar details of all channels."""

    name = "frame"

    def terms(self, parameters: ModelParameters, grid: Grid) -> list[Term]:
        weight = parameters.weight.reshape(-1)
        levels = torch.stack(torch.broadcast_tensors(weight, weight * parameters.coarse_share), 1)
        norm = GroupL1(levels.view(-1, 1, 2, 1, *[1] * grid.ndim), dim=(1, 3))
        return [Term(HaarDetails(levels=2, ndim=grid.ndim), norm, parameters.prior_delta)]


class TotalVariationPrior(BuiltInPrior):
    """At each pixel, the length of the gradient of all channels."""

    name = "tv"

    def __init__(self) -> None:
        self.weight_factor, self.threshold_factor = fitted("photographs")["priors"][self.name]

    def terms(self, parameters: ModelParameters, grid: Grid) -> list[Term]:
        gradient = Gradient("circular" if grid.is_periodic else "replicate", ndim=grid.ndim)
        norm = GroupL1(parameters.weight.reshape(-1), dim=(1, 2))
        return [Term(gradient, norm, parameters.prior_delta)]


class WaveletPrior(BuiltInPrior):
    """The paper's model: the magnitudes of three orthogonal Haar levels, coarse band included."""

    name = "wavelet"
    couples_channels = False
    is_verbatim = is_slow = True

    def __init__(self) -> None:
        self.weight_factor, self.threshold_factor = fitted("photographs")["priors"][self.name]

    def penalty(self, weight: Tensor, ndim: int) -> tuple[LinearOperator, Function]:
        return WaveletTransform("haar", levels=3, ndim=ndim), L1(weight)

    def units(self, levels: Levels, keeps_zero: bool) -> Units:
        return super().units(levels, keeps_zero=True)  # The coarse band penalises brightness.
