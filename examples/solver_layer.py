"""A solver layer inside a larger model.

Minimise the mean of ‖model(blurred, psf) - sharp‖², where the model is six unrolled iterations
followed by a small convolutional network. Both parts learn together.
"""

import pywt.data
import torch
from torch import Tensor, nn
from torchvision.transforms import v2

from ppd_torch.nn import UnrolledPPD
from ppd_torch.operators import Blur, gaussian_kernel


class Model(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.solver = UnrolledPPD(iterations=6, weight=2e-3)
        self.refine = nn.Sequential(
            nn.Conv2d(1, 8, 3, padding="same", padding_mode="replicate"),
            nn.ReLU(),
            nn.Conv2d(8, 1, 3, padding="same", padding_mode="replicate"),
        )

    def forward(self, blurred: Tensor, psf: Tensor) -> Tensor:
        restored = self.solver(blurred, psf)
        return restored + 0.1 * self.refine(restored - blurred)


def photograph(sharp: Tensor, psf: Tensor) -> Tensor:
    return Blur(psf, "symmetric")(sharp) + 0.01 * torch.randn_like(sharp)


def psnr(estimate: Tensor, sharp: Tensor) -> float:
    return -10 * (estimate - sharp).square().mean().log10().item()


torch.manual_seed(0)
psf = gaussian_kernel(1.5)
training = torch.tensor(pywt.data.ascent())[None] / 255
test = torch.tensor(pywt.data.camera())[None, None, 64:320, 128:384] / 255
test_blurred = photograph(test, psf)

model, crop = Model(), v2.RandomCrop(48)
optimizer = torch.optim.Adam(model.parameters(), lr=0.03)
before = psnr(model(test_blurred, psf), test)
for _ in range(50):
    sharp = torch.stack([crop(training) for _ in range(4)])
    optimizer.zero_grad()
    nn.functional.mse_loss(model(photograph(sharp, psf), psf), sharp).backward()
    optimizer.step()
after = psnr(model(test_blurred, psf), test)
print(f"blurred {psnr(test_blurred, test):.2f} dB, untrained {before:.2f}, trained {after:.2f}")
