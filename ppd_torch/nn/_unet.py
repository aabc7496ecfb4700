"""The U-Net that stands in for the prox in the learned prior."""

from typing import NamedTuple

from torch import Tensor, nn
from torch.nn.functional import conv2d


def convolution(inputs: int, outputs: int, size: int = 3, stride: int = 1) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, size, stride, padding=(size - 1) // 2, bias=False)


def settings_perceptron(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    """Two layers that give zero until they are trained."""
    last = nn.Linear(hidden, outputs)
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    return nn.Sequential(nn.Linear(inputs, hidden), nn.SiLU(), last)


def channels_last(planes: Tensor) -> Tensor:
    """The layout in which convolutions are quickest.

    The weights stay contiguous, as safetensors requires, and `contiguous(memory_format=...)` would
    fail under vmap.
    """
    return planes.permute(0, 2, 3, 1).contiguous().permute(0, 3, 1, 2)


class Residual(nn.Module):
    """Two convolutions around an absolute value. Untrained, it is the identity.

    The network must weigh the size of a detail whatever its sign. With ReLU or SiLU it learns that
    more slowly, and most units fall silent for good in a long run.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = convolution(width, width)
        self.second = convolution(width, width)
        nn.init.zeros_(self.second.weight)

    def forward(self, features: Tensor) -> Tensor:
        change = conv2d(self.first(features).abs_(), 0.5 * self.second.weight, padding=1)
        return change.add_(features)


class Memory(NamedTuple):
    """The features that one stage hands to the next, at both levels."""

    fine: Tensor
    coarse: Tensor | float


class UNet(nn.Module):
    """Two levels, of `width` and twice as many features. Untrained, it gives zero.

    Each stage has its own first and last layer, and shares the rest. It computes in the dtype of
    its weights, which may be narrower than that of the planes.
    """

    def __init__(self, inputs: int, context: int, outputs: int, width: int, stages: int) -> None:
        super().__init__()
        self.context = convolution(context, width)
        self.heads = nn.ModuleList(convolution(inputs, width) for _ in range(stages))
        self.down = convolution(width, 2 * width, size=2, stride=2)
        self.coarse = nn.Sequential(Residual(2 * width), Residual(2 * width))
        self.up = nn.ConvTranspose2d(2 * width, width, 2, 2, bias=False)
        self.fine = Residual(width)
        self.tails = nn.ModuleList(convolution(width, outputs) for _ in range(stages))
        for weight in self.tails.parameters():
            nn.init.zeros_(weight)

    def first_memory(self, context: Tensor) -> Memory:
        """Read the planes that are the same for every stage."""
        return Memory(self.context(channels_last(context.to(self.context.weight))), 0.0)

    def forward(
        self, stage: int, planes: Tensor, memory: Memory, gain: Tensor, offset: Tensor
    ) -> tuple[Tensor, Memory]:
        """Return the output planes and the new memory. Height and width must be even."""
        # The sums are made in place, since touching fresh memory is slow.
        fine = self.heads[stage](channels_last(planes.to(self.context.weight)))
        fine = fine.mul_(gain.to(fine)).add_(offset.to(fine)).add_(memory.fine, alpha=0.5)
        coarse = self.coarse(self.down(fine).add_(memory.coarse, alpha=0.5))
        fine = self.fine(self.up(coarse).add_(fine))
        return self.tails[stage](fine).to(planes.dtype), Memory(fine, coarse)
