"""The network behind ``prior="learned"``."""

import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate, pad, pixel_shuffle, pixel_unshuffle

from ppd_torch.core.checks import (
    check_broadcast,
    check_choice,
    check_count,
    non_negative_tensor,
    real_tensor,
)
from ppd_torch.core.torch_internals import is_readable
from ppd_torch.functions import mix
from ppd_torch.imaging import fill_holes, opponent_basis
from ppd_torch.nn._arguments import check_images, without_autocast
from ppd_torch.nn._levels import noise_level, white_level
from ppd_torch.nn._periodic_observation import PeriodicObservation, turn
from ppd_torch.nn._prox_network import ProxNetwork
from ppd_torch.nn._real_fourier import real_arithmetic_for_onnx
from ppd_torch.nn._storage import load
from ppd_torch.nn._warm_start import warm_start
from ppd_torch.operators import BOUNDARIES, check_fit, kernel_tensor

LEAST_NOISE, MOST_NOISE = 0.0015, 0.12  # The range of noise levels in training.
SHIPPED_WEIGHTS = Path(__file__).with_name("learned.pt")


class LearnedDeblur(nn.Module):
    """Unrolled ADMM with a small U-Net for its prox.

    From a classical restoration v and u = 0, each stage computes

        z = prox_{D/ρ}(v - γu) + γu,    v⁺ = v + network(v, z - v),    u⁺ = z - v⁺

    where D(x) = ‖mask (kernel * x - observed)‖² / 2. The penalties ρ and the factors γ are learned
    functions of the noise level and the kernel. In `eval()` mode the result is the mean of two
    passes, one of them upside down. The layer computes in the dtype of its parameters, also under
    autocast. `pretrained()` gives it the weights of the model card.

    Args:
        stages: How many iterations are unrolled.
        width: The number of features at half resolution.

    Example:
        >>> import torch
        >>> from ppd_torch.nn import LearnedDeblur
        >>> from ppd_torch.operators import gaussian_kernel
        >>> network = LearnedDeblur.pretrained()
        >>> network(torch.rand(1, 3, 40, 50), gaussian_kernel(1.5)).shape
        torch.Size([1, 3, 40, 50])
    """

    def __init__(self, stages: int = 5, width: int = 32) -> None:
        super().__init__()
        check_count(stages, "stages")
        check_count(width, "width")
        self.stages, self.width = stages, width
        self.prox = ProxNetwork(inputs=28, outputs=12, width=width, stages=stages)
        last = nn.Linear(32, stages * (4 + 2 * width))
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)
        self.settings = nn.Sequential(nn.Linear(5, 32), nn.SiLU(), last)

    @classmethod
    def pretrained(cls, path: str | os.PathLike[str] | None = None) -> "LearnedDeblur":
        """The network with the shipped weights, or with a `weights.pt` of `scripts/train.py`.

        The shipped weights are for non-commercial research and education: see the model card.
        """
        stored = load(SHIPPED_WEIGHTS if path is None else Path(path))
        if stored["model"] != "learned":
            raise ValueError(f"{path} holds another model; train with --model learned")
        with torch.random.fork_rng(devices=[]):  # Loading must not disturb a seeded program.
            network = cls(**stored["settings"]).float()
        network.load_state_dict(stored["weights"])
        return network.eval()

    def forward(
        self,
        blurred: Tensor,
        psf: Any,
        noise: float | Tensor | None = None,
        boundary: str = "unknown",
        mask: Tensor | None = None,
    ) -> Tensor:
        """Restore a batch, and return it in the same shape and dtype.

        Args:
            blurred: (B, C, H, W), with black at 0 and white at 1. An image that is clearly on
                another scale, such as 0 to 255, is scaled down and back. Three channels that
                share a kernel and a mask are taken for RGB; others are restored one by one.
            psf: (h, w), (C, h, w) or (B, 1, h, w), used as given.
            noise: Its standard deviation before any clipping: a number, or one per image.
                By default it is estimated, as by `estimate_noise`.
            boundary: "circular" if the blur wrapped around. Any other is treated as "unknown".
            mask: True or 1 where a pixel was observed; broadcasts to (B, C, H, W).
        """
        check_images(blurred, self)
        check_choice(boundary, ("unknown", *BOUNDARIES), "boundary")
        like, batch = next(self.parameters()), blurred.shape[0]
        observed = blurred.to(like.dtype)
        kernel = kernel_tensor(psf).to(observed)
        check_fit(kernel, observed)
        kernel = kernel[(None,) * (4 - kernel.ndim)]
        if is_readable(kernel) and not kernel.sum((-2, -1)).all():
            raise ValueError("the kernel sums to zero, but the learned prior needs a blur")
        seen = torch.ones_like(observed[:, :1])
        if mask is not None:
            given = non_negative_tensor(mask, "the mask").to(observed)
            check_broadcast(given.shape, observed.shape, "the mask must fit (B, C, H, W)")
            seen = seen * (given > 0)
            observed = fill_holes(observed, seen > 0)
        white = white_level(real_tensor(observed, "the image"))
        if noise is None:
            noise = noise_level(observed, kernel, seen)
        level = non_negative_tensor(noise, "noise").to(observed).reshape(-1, 1, 1, 1)
        check_broadcast(level.shape[:1], [batch], "give one noise level, or one for each image")
        parts = [observed / white, kernel, level / white, seen]
        if observed.shape[1] != 3 or kernel.shape[1] > 1 or seen.shape[1] > 1:
            parts = [x.expand(*observed.shape[:2], -1, -1).flatten(0, 1)[:, None] for x in parts]
        with without_autocast(observed), real_arithmetic_for_onnx():
            restored = self._restore(parts[0], parts[1], parts[2], parts[3], boundary == "circular")
        return (restored.reshape(blurred.shape) * white).to(blurred.dtype)

    def _restore(
        self, observed: Tensor, kernel: Tensor, noise: Tensor, mask: Tensor, wraps: bool
    ) -> Tensor:
        """Convert to the units and colours of training, run the stages, and convert back."""
        mass = kernel.sum((-2, -1), keepdim=True)
        observed = _with_noise_unclipped(observed, noise)
        excess = (noise / MOST_NOISE).clamp_min(1)
        noise = noise.clamp(LEAST_NOISE, MOST_NOISE)
        basis = opponent_basis(observed.shape[1], observed)
        gain = (3 / observed.shape[1]) ** 0.5  # Grey gets the luminance of its RGB copy.
        centred = mix(basis, (observed - 0.5) * (gain / excess))
        kernel = kernel / mass
        data = PeriodicObservation.around(centred, kernel, mask, wraps)
        start = warm_start(data, kernel, gain * 1.6 * noise.flatten() ** 1.5, self.training)
        restored = self._iterate(data, start, gain * noise)
        if not self.training:
            restored = (
                restored + turn(self._iterate(data.turned(), turn(start), gain * noise))
            ) / 2
        restored = data.crop(restored)
        return (mix(basis.T, restored) * (excess / gain) + 0.5) / mass

    def _iterate(self, data: PeriodicObservation, v: Tensor, noise: Tensor) -> Tensor:
        """Run the stages from the classical restoration v."""
        channels = v.shape[1]
        unit = 0.5 * noise.sqrt()  # In this unit, details have one size at every noise level.
        shade = avg_pool2d(pad(avg_pool2d(v, 2), (1, 1, 1, 1), "replicate"), 3, 1)
        smooth = interpolate(shade, scale_factor=2.0, mode="bilinear")
        context = [avg_pool2d(data.unseen(), 2), _as_colour(shade, 3)]
        u, memory = torch.zeros_like(v), v.new_zeros(())
        for stage, setting in enumerate(self._choose_settings(data, noise)):
            penalty, carry, gains, offsets = setting.split([3, 1, self.width, self.width], 1)
            penalty = 8 * noise**1.6 * (2 * penalty[:, :channels]).exp()
            step = data.data_step(v - u * (carry - 1).sigmoid(), penalty)
            details = [_as_colour(pixel_unshuffle(x / unit, 2), 12) for x in (v - smooth, step)]
            planes = torch.cat(details + context, 1)
            change, memory = self.prox(stage, planes, 0.5 * memory + 0.3 * offsets, gains.exp())
            change = pixel_shuffle(change[:, : 4 * channels].contiguous(), 2) * (0.25 * unit)
            v, u = v + change, step - change
        return v

    def _choose_settings(self, data: PeriodicObservation, noise: Tensor) -> tuple[Tensor, ...]:
        """Compute each stage's settings from the noise and the share of frequencies above it."""
        power, level = data.power, (noise.flatten() / 0.03).log()
        passed = [(power / (power + c * noise**2)).mean((1, 2, 3)) * 4 - 2 for c in (3, 30, 300)]
        colour = torch.full_like(level, data.observed.shape[1] == 3)
        settings = self.settings(torch.stack([level, colour, *passed], 1))
        return settings.reshape(noise.shape[0], self.stages, 4 + 2 * self.width, 1, 1).unbind(1)


def _with_noise_unclipped(observed: Tensor, noise: Tensor) -> Tensor:
    """Move pixels at exactly 0 or 1 out to the mean of the tail that clipping cut off.

    That mean follows from the share of such pixels nearby. A solid area of them is not noise.
    """
    side = (observed == 1).to(observed.dtype) - (observed == 0).to(observed.dtype)
    share = avg_pool2d(pad(side.abs(), (2, 2, 2, 2), "replicate"), 5, stride=1)
    return observed + side * noise * (0.4 + 0.9 * share) * (1 - share**4)


def _as_colour(planes: Tensor, count: int) -> Tensor:
    """Add the zero chrominance of a grey image."""
    return pad(planes, (0, 0, 0, 0, 0, count - planes.shape[1]))
