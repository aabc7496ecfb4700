"""Learn a blur kernel from pairs of sharp and blurred pictures.

Minimise ‖x(k) - sharp‖² over kernels k, where x(k) is the exact total-variation restoration of
the blurred pictures with k. The gradient comes through the optimality conditions of x(k).
"""

import pywt.data
import torch

from ppd_torch.nn import ImplicitDeblur
from ppd_torch.operators import Blur, motion_kernel

torch.manual_seed(0)
picture = torch.tensor(pywt.data.camera()) / 255
sharp = torch.stack([picture[120:168, 220:268], picture[300:348, 250:298]])[:, None]
truth = motion_kernel(length=4, angle=30).float()
blurred = Blur(truth, "circular")(sharp) + 0.005 * torch.randn_like(sharp)

layer = ImplicitDeblur(torch.tensor(2e-3), prior="tv", boundary="circular", tol=1e-2)
logits = torch.zeros(truth.numel(), requires_grad=True)
optimizer = torch.optim.Adam([logits], lr=0.3, betas=(0.7, 0.9))
errors = []
for step in range(25):
    kernel = logits.softmax(0).view_as(truth)  # Positive, and of sum 1.
    loss = (layer(blurred, kernel) - sharp).square().mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    errors.append(float((kernel.detach() - truth).norm() / truth.norm()))
    if step % 4 == 0:
        print(f"step {step:2}: {-10 * loss.log10():.2f} dB, kernel error {errors[-1]:.0%}")
