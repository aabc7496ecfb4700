"""One round of kernel estimation, with its two priors learned.

Blind deconvolution alternates between a guess at the sharp edges and the least-squares kernel
for those edges. Here a small network makes the guess, and a smaller one removes the noise from
the kernel. Both are trained through the least-squares solve, for the accuracy of the kernel, so
the first learns to pass over whatever misleads it: noise, clipped lights, soft or thin objects.
"""

from functools import lru_cache
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate, pixel_shuffle

from ppd_torch.estimate.blur._gradients import Gradients, laplacian_spectrum, squared_modulus
from ppd_torch.estimate.blur._least_squares import NormalEquations, normal_equations
from ppd_torch.operators import transfer_function

WEIGHTS = Path(__file__).with_name("network.pt")
FORMAT = 1
_WIENER_WEIGHTS = (0.003, 0.05)  # A bold and a cautious inverse, so that no noise level is needed.
_FEATURES, _KERNEL_FEATURES = 24, 16


class EdgeNetwork(nn.Module):
    """From an image deconvolved by an imperfect kernel to the sharp gradients that it trusts."""

    def __init__(self) -> None:
        super().__init__()
        self.enter = nn.Conv2d(6, _FEATURES, 4, stride=2, padding=1)
        self.layers = nn.ModuleList(
            nn.Conv2d(_FEATURES, _FEATURES, 3, padding=reach, dilation=reach)
            for reach in (1, 2, 1, 1)
        )
        self.leave = nn.Conv2d(_FEATURES, 16, 1)

    def forward(self, bold: Tensor, cautious: Tensor, clipped: Tensor) -> Tensor:
        """The gradients are (B, 2, H, W) with even sides, and have a mean square near 1."""
        energy = avg_pool2d(cautious.square().mean(1, keepdim=True), 4, ceil_mode=True)
        energy = avg_pool2d(energy, 5, stride=1, padding=2)
        contrast = interpolate((energy + 0.03).sqrt(), bold.shape[-2:], mode="bilinear")
        inputs = [cautious / contrast, (bold - cautious) / contrast, contrast.log(), clipped]
        features = self.enter(torch.cat(inputs, 1).contiguous(memory_format=torch.channels_last))
        for first, second in zip(self.layers[::2], self.layers[1::2], strict=True):
            features = features + second(first(features.relu()).relu())
        added, gate = pixel_shuffle(self.leave(features), 2).contiguous().chunk(2, 1)
        return torch.addcmul(cautious, added, contrast) * gate.sigmoid()


class KernelRound(nn.Module):
    """Improves (B, h, w) kernels, given the gradients of the images that they blurred."""

    def __init__(self) -> None:
        super().__init__()
        self.edges = EdgeNetwork()
        self.cleaner = nn.Sequential(
            nn.Conv2d(3, _KERNEL_FEATURES, 3, padding=1),
            nn.ReLU(),
            nn.Conv2d(_KERNEL_FEATURES, _KERNEL_FEATURES, 3, padding=2, dilation=2),
            nn.ReLU(),
            nn.Conv2d(_KERNEL_FEATURES, _KERNEL_FEATURES, 3, padding=1),
            nn.ReLU(),
            nn.Conv2d(_KERNEL_FEATURES, 2, 3, padding=1),
        )
        # The logarithm of the floor, and the exponent, with which the misfit is whitened.
        self.whitening = nn.Parameter(torch.tensor([-1.5, 0.7]))

    def forward(self, blurred: Gradients, kernel: Tensor) -> Tensor:
        return self.solve(self.equations(blurred, self.sharp_edges(blurred, kernel), kernel), kernel)

    def sharp_edges(self, blurred: Gradients, kernel: Tensor) -> Tensor:
        """The gradients that the sharp regions probably have, as (B, N, 2, H, W)."""
        transfer = transfer_function(kernel, blurred.shape)[:, None, None]
        passed, roughness = squared_modulus(transfer), laplacian_spectrum(blurred.shape, kernel)
        bold, cautious = (
            torch.fft.irfft2(
                blurred.spectrum * (transfer.conj() / (passed + weight * roughness)), blurred.shape
            )
            for weight in _WIENER_WEIGHTS
        )
        scale = cautious.square().mean((1, 2, 3, 4), keepdim=True).sqrt() + 1e-12
        inputs = (part.flatten(0, 1) for part in (bold / scale, cautious / scale, blurred.clipped))
        return self.edges(*inputs).view_as(bold)

    def equations(self, blurred: Gradients, edges: Tensor, kernel: Tensor) -> NormalEquations:
        """What the edges leave unexplained has the blurred image's spectrum, so it is whitened."""
        log_floor, exponent = self.whitening
        weight = torch.exp(-exponent * (blurred.power + log_floor.exp()).log())
        support = kernel.shape[1], kernel.shape[2]
        return normal_equations(edges, blurred, weight, support).rescaled(kernel)

    def solve(self, equations: NormalEquations, kernel: Tensor) -> Tensor:
        fitted = equations.solve(kernel)
        peak = fitted.amax((1, 2), keepdim=True) + 1e-12
        # Where the constraint holds the kernel at zero, the slope shows how noisy the fit is.
        slope = equations.target - equations.product(fitted)
        previous = kernel / kernel.amax((1, 2), keepdim=True)
        shape = fitted / peak
        inputs = torch.stack([(shape + 0.01).sqrt(), 4 * slope / peak, previous], 1)
        gate, added = self.cleaner(inputs).unbind(1)
        cleaned = (shape * 2 * gate.sigmoid() + 0.1 * added).relu() + 1e-6 * previous
        return cleaned / cleaned.sum((1, 2), keepdim=True)


@lru_cache
def trained_round(device: torch.device) -> KernelRound:
    """The network with the weights that `scripts/train_blind.py` made."""
    stored = torch.load(WEIGHTS, map_location="cpu", weights_only=True)
    if stored["format"] != FORMAT:
        raise ValueError(f"{WEIGHTS} has format {stored['format']}; reinstall ppd-torch")
    with torch.device("meta"):  # Initial weights would be drawn from the caller's generator.
        network = KernelRound()
    network.load_state_dict(stored["weights"], assign=True)
    return network.requires_grad_(False).to(device)
