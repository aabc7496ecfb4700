"""What the learned prior is told about a batch."""

from typing import NamedTuple

from torch import Tensor


class Evidence(NamedTuple):
    """Images with black at 0 and white at 1, and all that is known about them.

    Every tensor has four axes, and broadcasts to (B, C, H, W) apart from the kernel's last two.

    Attributes:
        noise: Its standard deviation, one for each image.
        mask: 1 where a pixel was observed, and 0 where its value was only filled in.
        trust: The weight of each pixel's misfit, or None if all count alike.
        lights: Sharp lights that were taken out, and that will be added to the result.
        is_light: 1 for an image in linear light, or None if no image is.
        excess: The logarithm of `noise` over the white noise that was measured. It is above zero
            where `noise` also stands for compression, grain or a kernel that does not fit.
        is_estimated: 1 for an image whose kernel was estimated from it.
    """

    observed: Tensor
    kernel: Tensor
    noise: Tensor
    mask: Tensor
    trust: Tensor | None = None
    lights: Tensor | None = None
    is_light: Tensor | None = None
    excess: Tensor | None = None
    is_estimated: Tensor | None = None

    def in_colour_or_grey(self) -> "Evidence":
        """Make each channel an image of its own, unless they are RGB with one kernel and mask."""
        batch, channels = self.observed.shape[:2]
        if channels == 3 and self.kernel.shape[1] == self.mask.shape[1] == 1:
            return self

        def separated(x: Tensor) -> Tensor:
            return x.expand(batch, channels, -1, -1).flatten(0, 1)[:, None]

        return Evidence._make(x if x is None else separated(x) for x in self)
