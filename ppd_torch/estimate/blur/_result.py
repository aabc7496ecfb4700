"""What is found out about the blur of an image."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ppd_torch.core.notes import Note
from ppd_torch.estimate.blur._kernels import on_support, zoomed

KINDS = ("auto", "shake", "motion", "defocus", "gaussian", "stars", "field")
_MOST_TAPS = 2**23  # in a whole field


class KernelField(NamedTuple):
    """A kernel for each node of a grid, as a mixture of a few. All tensors are on the CPU.

    Attributes:
        basis: (n, h, w) kernels of sum 1.
        parts: (rows, columns, C or 1, n) in uint8: how much of each is in the mixture.
        factor: The kernels are those of a copy of the image that is this many times smaller.
        noise: The standard deviation of that copy's noise, in the image's units.
        error: The larger one that also stands for the errors of the kernels.
    """

    basis: Tensor
    parts: Tensor
    factor: int
    noise: float
    error: float

    def kernels(self) -> Tensor:
        """As (rows, columns, [C,] h, w), for the reduced copy."""
        return self._mixed(self.basis).squeeze(2)

    def blurred_shares(self) -> Tensor:
        """As (rows, columns, C or 1, 1, 1): 0 where there is no blur, and 1 where that is sure."""
        row, column = (side // 2 for side in self.basis.shape[1:])
        return (3 * self._mixed(1 - self.basis[:, row, column, None, None])).clamp(0, 1)

    def enlarged(self) -> "KernelField":
        """The same field for the image at its own size. No blur stays no blur."""
        rows, columns = (2 * (self.factor * side // 2) + 1 for side in self.basis.shape[1:])
        basis = [own if own.max() == 1 else zoomed(own, self.factor) for own in self.basis]
        # Large kernels take fewer nodes, or the field of a large image would fill gigabytes.
        thinning = min(_MOST_TAPS / (self.parts[..., 0].numel() * rows * columns), 1) ** 0.5
        down, across = (
            torch.linspace(0, nodes - 1, max(int(thinning * nodes), 2)).round().long()
            for nodes in self.parts.shape[:2]
        )
        kernels = torch.stack([on_support(own, (rows, columns)) for own in basis])
        return self._replace(basis=kernels, parts=self.parts[down][:, across], factor=1)

    def _mixed(self, values: Tensor) -> Tensor:
        shares = self.parts.to(values)
        return torch.tensordot(shares / shares.sum(-1, keepdim=True), values, 1)


@dataclass(frozen=True)
class BlurEstimate:
    """The blur that was found in an image.

    Attributes:
        kernel: (h, w) in float32 on the image's device, of sum 1 and centred at `size // 2`.
            That of "stars" may have the axes (rows, columns) and C before those. That of "field"
            is the mean over the image.
        kind: "stars", "field", "none", "shake", "motion", "defocus" or "gaussian".
        size: In pixels: the length of shake or motion, the diameter of defocus, or the full
            width at half maximum of a Gaussian. It is 0 for "none", and the mean over the blurred
            parts for "field".
        notes: What the user should know about the estimate.
        strength: A factor on the prior's weight, which allows for the errors of the kernel.
        linear_light: Whether the blur acted before the sRGB curve, or None if that is unknown.
        field: The kernels, if the blur varies over the image.
    """

    kernel: Tensor
    kind: str
    size: float
    notes: tuple[Note, ...] = ()
    strength: float = 1.0
    linear_light: bool | None = None
    field: KernelField | None = None

    @property
    def psf(self) -> Tensor:
        """The kernel, or the field at the image's own size as `VaryingBlur` takes it."""
        return self.field.enlarged().kernels().to(self.kernel) if self.field else self.kernel

    def to(self, device: torch.device) -> "BlurEstimate":
        return replace(self, kernel=self.kernel.to(device))


def no_blur(why: Note) -> BlurEstimate:
    return BlurEstimate(torch.ones(1, 1, dtype=torch.float32), "none", 0.0, (why,))
