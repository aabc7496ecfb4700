"""The small U-Net that stands in for the prox in the first design of the learned prior."""

from torch import Tensor, nn
from torch.nn.functional import pixel_shuffle

from ppd_torch.nn._unet import channels_last, convolution


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = convolution(width, width), convolution(width, width)

    def forward(self, features: Tensor) -> Tensor:
        return features + self.second(self.first(features).relu_())


class ProxNetwork(nn.Module):
    """A two-level U-Net with a first and a last layer for each stage. Untrained, it gives zero."""

    def __init__(self, inputs: int, outputs: int, width: int, stages: int) -> None:
        super().__init__()
        self.heads = nn.ModuleList(convolution(inputs, width) for _ in range(stages))
        self.down = convolution(width, 2 * width, size=2, stride=2)
        self.coarse = nn.Sequential(_Residual(2 * width), _Residual(2 * width))
        self.up = convolution(2 * width, 4 * width, size=1)
        self.fine = _Residual(width)
        self.tails = nn.ModuleList(convolution(width, outputs) for _ in range(stages))
        for weight in self.tails.parameters():
            nn.init.zeros_(weight)

    def forward(
        self, stage: int, planes: Tensor, memory: Tensor, gain: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the output planes and the features. Height and width must be even."""
        features = memory.addcmul(self.heads[stage](channels_last(planes)), gain)
        features = features + pixel_shuffle(self.up(self.coarse(self.down(features))), 2)
        features = self.fine(features)
        return self.tails[stage](features), features
