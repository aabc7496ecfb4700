"""What a restoration reports."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ppd_torch.core.notes import Note
from ppd_torch.estimate.blur import BlurEstimate
from ppd_torch.solvers import Status


@dataclass(frozen=True)
class DeblurInfo:
    """What `deblur` chose and how its solver ended, with one entry for each image.

    Attributes:
        noise, weight: As used, in the units of the arguments of the same names.
        iterations: The updates taken; with tiles, by the tile that took most.
        status: The number of a `Status`; with tiles, the worst.
        notes: For each image, a list of plain sentences about what was done unasked. Those that
            mean that the result may be wrong are also raised as warnings.
        psf: The kernels as used, of sum 1, as (B, C or 1, h, w) or (B, C or 1, d, h, w).
        prior, likelihood, linear_light: What was used for the arguments of the same names.
        blur: For an image whose blur was estimated, an object with its `kind` and its `size` in
            pixels, and otherwise None.
        misfit: The root mean square of the image less its result blurred again, over the noise.
            It is about 1 or less where the model fits. `amount` does not change it.

    Examples:
        >>> import torch
        >>> import ppd_torch as ppd
        >>> _, info = ppd.deblur(torch.rand(2, 1, 32, 32), None, noise=0.1, return_info=True)
        >>> info.prior
        ['frame', 'frame']
    """

    noise: Tensor
    weight: Tensor
    iterations: Tensor
    status: Tensor
    notes: list[list[Note]] = field(default_factory=list)
    psf: Tensor | None = None
    prior: list[str] = field(default_factory=list)
    likelihood: list[str] = field(default_factory=list)
    linear_light: list[bool] = field(default_factory=list)
    blur: list[BlurEstimate | None] = field(default_factory=list)
    misfit: Tensor | None = None

    @property
    def converged(self) -> Tensor:
        """Whether each image reached the tolerance."""
        return self.status == Status.CONVERGED

    def __setstate__(self, state: dict[str, Any]) -> None:
        # One that was pickled with fewer fields gets the defaults for the others.
        vars(self).update(vars(DeblurInfo(**state)))
