"""One round of kernel estimation, with its two priors learned.

Blind deconvolution alternates between a guess at the sharp edges and the least-squares kernel
for those edges. Here a small network makes the guess, and a smaller one removes the noise from
the kernel. Both are trained through the least-squares solve, for the accuracy of the kernel, so
the first learns to pass over whatever misleads it: noise, clipped lights, soft or thin objects.
"""

from functools import lru_cache
from pathlib import Path
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.fft import irfft2, rfft2
from torch.nn.functional import avg_pool2d, interpolate, pixel_shuffle

from ppd_torch.estimate.blur._canvas import Canvas, cartoon, differences, roughness, squared_modulus
from ppd_torch.estimate.blur._least_squares import NormalEquations
from ppd_torch.operators import transfer_function

WEIGHTS = Path(__file__).with_name("network.pt")
FORMAT = 1
CARTOON_WEIGHT = 0.65  # The network is trained with weights around this one.
_WIENER_WEIGHT = 0.01
_FEATURES, _KERNEL_FEATURES = 24, 16
_Network = TypeVar("_Network", bound=nn.Module)


class EdgeNetwork(nn.Module):
    """Corrects the edges of a cartoon, and says which of them and which misfits to trust."""

    def __init__(self) -> None:
        super().__init__()
        self.enter = nn.Conv2d(8, _FEATURES, 4, stride=2, padding=1)
        self.layers = nn.ModuleList(
            nn.Conv2d(_FEATURES, _FEATURES, 3, padding=reach, dilation=reach)
            for reach in (1, 2, 1, 1)
        )
        self.leave = nn.Conv2d(_FEATURES, 24, 1)

    def forward(
        self, edges: Tensor, detail: Tensor, misfit: Tensor, exact: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the sharp gradients, their weights, and the weights of the blurred gradients.

        The first three arguments are (B, 2, H, W) gradients: of the cartoon, of what a Wiener
        filter would add to it, and of what it leaves unexplained in the blurred image.
        """
        energy = avg_pool2d((edges + detail).square().sum(1, keepdim=True), 4, ceil_mode=True)
        energy = avg_pool2d(energy, 5, stride=1, padding=2)
        contrast = interpolate((energy + 0.1).sqrt(), edges.shape[-2:], mode="bilinear")
        inputs = [torch.cat([edges, detail, 3 * misfit], 1) / contrast, contrast.log(), ~exact]
        features = self.enter(torch.cat(inputs, 1).contiguous(memory_format=torch.channels_last))
        for first, second in zip(self.layers[::2], self.layers[1::2], strict=True):
            features = features + second(first(features.relu()).relu())
        outputs = pixel_shuffle(self.leave(features).contiguous(), 2)
        added, more_edge, more_detail, trust, heed = outputs.split([2, 1, 1, 1, 1], 1)
        sharp = (edges * (1 + more_edge)).addcmul(detail, more_detail).addcmul(added, contrast)
        return sharp, trust.sigmoid(), heed.sigmoid()


class KernelRound(nn.Module):
    """Improves (B, h, w) kernels, given the regions that they blurred."""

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
        # The logarithms of the step, the ridge, and the floor and exponent of the whitening.
        self.settings = nn.Parameter(torch.tensor([0.8, -5.0, -1.5, -1.2]))

    def forward(
        self, canvas: Canvas, kernel: Tensor, weight: float, inside: Tensor | None = None
    ) -> tuple[Canvas, Tensor]:
        canvas, equations = self.equations(canvas, kernel, weight, inside)
        return canvas, self.solve(equations, kernel)

    def equations(
        self, canvas: Canvas, kernel: Tensor, weight: float, inside: Tensor | None = None
    ) -> tuple[Canvas, NormalEquations]:
        """The least-squares problem for a better kernel, and the canvas filled in afresh."""
        shape, batch = canvas.shape, canvas.observed.shape[:2]
        transfer = transfer_function(kernel, shape)[:, None]
        with torch.no_grad():
            flat = cartoon(canvas, rfft2(canvas.filled), transfer, weight)
            predicted = irfft2(flat * transfer, shape)
            canvas = canvas.refilled(predicted)
            misfit = canvas.filled - predicted
            passed = squared_modulus(transfer) + _WIENER_WEIGHT * roughness(shape, kernel)
            detail = irfft2(rfft2(misfit) * (transfer.conj() * passed.reciprocal()), shape)
            inputs = [differences(part) for part in (irfft2(flat, shape), detail, misfit)]
        outputs = self.edges(*(part.flatten(0, 1) for part in (*inputs, canvas.exact[:, :, None])))
        sharp, trust, heed = (part.unflatten(0, batch) for part in outputs)

        residual = differences(canvas.filled) - irfft2(rfft2(sharp) * transfer[:, None], shape)
        residual = rfft2(residual * (heed * canvas.exact_gradients()))
        trusted = sharp * trust
        # The curvature is that of the trusted edges alone, which keeps it positive.
        gain = (trusted * sharp).sum((1, 2, 3, 4)) / (trusted.square().sum((1, 2, 3, 4)) + 1e-12)
        step, ridge, floor, exponent = self.settings.exp()
        whitening = torch.exp(-exponent * (canvas.power + floor).log())
        spectrum = rfft2(trusted)
        auto = irfft2(squared_modulus(spectrum).sum((1, 2)) * whitening, shape)
        descent = irfft2((spectrum.conj() * residual).sum((1, 2)) * whitening, shape)
        auto = gain[:, None, None] * auto
        return canvas, NormalEquations(auto, step * descent, kernel, ridge, inside)

    def solve(self, equations: NormalEquations, kernel: Tensor) -> Tensor:
        fitted = equations.solve(kernel)
        peak = fitted.amax((1, 2), keepdim=True) + 1e-12
        # Where the constraint holds the kernel at zero, the slope shows how noisy the fit is.
        slope = equations.descent(fitted)
        previous = kernel / kernel.amax((1, 2), keepdim=True)
        shape = fitted / peak
        # The compression lets the network see an arm that is a hundred times fainter than the peak.
        planes = torch.stack([shape, 3 * slope / peak, previous], 1).mul(30).asinh() / 2
        for layer in self.cleaner:  # Each sees zeros around the support, whether padded or not.
            planes = layer((planes.movedim(1, 0) * equations.inside).movedim(0, 1))
        gate, added = planes.movedim(1, 0) * equations.inside
        cleaned = (shape * 2 * gate.sigmoid() + 0.03 * added).relu() + 1e-6 * previous
        return cleaned / cleaned.sum((1, 2), keepdim=True)


def network_round(
    canvas: Canvas, kernel: Tensor, inside: Tensor | None = None
) -> tuple[Canvas, Tensor]:
    return trained_round(kernel.device)(canvas, kernel, CARTOON_WEIGHT, inside)


@lru_cache
def trained_round(device: torch.device) -> KernelRound:
    """The network with the weights that `scripts/train_blind.py` made."""
    return with_weights(KernelRound, WEIGHTS, FORMAT).to(device)


def with_weights(design: type[_Network], path: Path, version: int) -> _Network:
    """A network on the CPU, with the weights of a file that must have this format."""
    stored = torch.load(path, map_location="cpu", weights_only=True)
    if stored["format"] != version:
        raise ValueError(f"{path} has format {stored['format']}; reinstall ppd-torch")
    with torch.device("meta"):  # Initial weights would be drawn from the caller's generator.
        network = design()
    network.load_state_dict(stored["weights"], assign=True)
    return network.requires_grad_(False)
