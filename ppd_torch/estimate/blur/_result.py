"""What is found out about the blur of an image."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ppd_torch.core.notes import Note

KINDS = ("auto", "shake", "motion", "defocus", "gaussian", "stars")


@dataclass(frozen=True)
class BlurEstimate:
    """The blur that was found in an image.

    Attributes:
        kernel: (h, w) in float32 on the image's device, of sum 1 and centred at `size // 2`.
            That of "stars" may have the axes (rows, columns) and C before those.
        kind: "stars", "none", "shake", "motion", "defocus" or "gaussian".
        size: In pixels: the length of shake or motion, the diameter of defocus, or the full
            width at half maximum of a Gaussian. It is 0 for "none".
        notes: What the user should know about the estimate.
        strength: A factor on the prior's weight, which allows for the errors of the kernel.
        linear_light: Whether the blur acted before the sRGB curve, or None if that is unknown.
    """

    kernel: Tensor
    kind: str
    size: float
    notes: tuple[Note, ...] = ()
    strength: float = 1.0
    linear_light: bool | None = None

    def to(self, device: torch.device) -> "BlurEstimate":
        return replace(self, kernel=self.kernel.to(device))
