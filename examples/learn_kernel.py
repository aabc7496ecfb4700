"""Learn a blur kernel from pairs of sharp and blurred images.

First minimise ‖k * sharp - blurred‖² over kernels k, which finds the blur. Then minimise
‖x(k, weight) - sharp‖², where x is the exact wavelet restoration of the blurred images, which
finds the kernel and the weight that restore best.
"""

import pywt.data
import torch
from torch import nn

from ppd_torch.nn import ImplicitDeblur
from ppd_torch.operators import Blur, motion_kernel

torch.manual_seed(0)
image = torch.tensor(pywt.data.camera()) / 255
sharp = torch.stack([image[120:168, 220:268], image[300:348, 250:298]])[:, None]
truth = motion_kernel(length=4, angle=30).float()
blurred = Blur(truth)(sharp) + 0.005 * torch.randn_like(sharp)

blur = Blur(nn.Parameter(torch.full_like(truth, 1 / truth.numel())))
search = torch.optim.LBFGS(blur.parameters(), max_iter=60, line_search_fn="strong_wolfe")


def misfit() -> torch.Tensor:
    search.zero_grad()
    loss = (blur(sharp) - blurred).square().sum()
    loss.backward()
    return loss


search.step(misfit)
kernel_error = float((blur.kernel.detach() - truth).norm() / truth.norm())
print(f"the kernel is found to {kernel_error:.1%}")

layer = ImplicitDeblur(weight=1e-2, boundary="circular", tol=1e-2)
optimizer = torch.optim.Adam(
    [{"params": layer.parameters(), "lr": 0.3}, {"params": blur.parameters(), "lr": 1e-4}]
)
scores = []
for _ in range(8):
    psnr = -10 * (layer(blurred, blur.kernel) - sharp).square().mean().log10()
    print(f"weight {layer.weight.item():.4f}: {psnr.item():.2f} dB")
    scores.append(psnr.item())
    optimizer.zero_grad()
    (-psnr).backward()
    optimizer.step()
