"""The small U-Net that stands in for the prox in the learned prior."""

from torch import Tensor, nn
from torch.nn.functional import pixel_shuffle


def _convolution(inputs: int, outputs: int, size: int = 3, stride: int = 1) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, size, stride, padding=(size - 1) // 2, bias=False)


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = _convolution(width, width)
        self.second = _convolution(width, width)

    def forward(self, features: Tensor) -> Tensor:
        return features + self.second(self.first(features).relu_())


class ProxNetwork(nn.Module):
    """A two-level U-Net with a first and a last layer for each stage. Untrained, it gives zero."""

    def __init__(self, inputs: int, outputs: int, width: int, stages: int) -> None:
        super().__init__()
        self.heads = nn.ModuleList(_convolution(inputs, width) for _ in range(stages))
        self.down = _convolution(width, 2 * width, size=2, stride=2)
        self.coarse = nn.Sequential(_Residual(2 * width), _Residual(2 * width))
        self.up = _convolution(2 * width, 4 * width, size=1)
        self.fine = _Residual(width)
        self.tails = nn.ModuleList(_convolution(width, outputs) for _ in range(stages))
        for weight in self.tails.parameters():
            nn.init.zeros_(weight)

    def forward(
        self, stage: int, planes: Tensor, memory: Tensor, gain: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the output planes and the features. Height and width must be even."""
        # Convolutions are quickest with the channels last in memory. The weights stay contiguous,
        # as safetensors requires, and `contiguous(memory_format=...)` would fail under vmap.
        planes = planes.permute(0, 2, 3, 1).contiguous().permute(0, 3, 1, 2)
        features = memory.addcmul(self.heads[stage](planes), gain)
        features = features + pixel_shuffle(self.up(self.coarse(self.down(features))), 2)
        features = self.fine(features)
        return self.tails[stage](features), features
