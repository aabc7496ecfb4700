"""The network behind ``prior="learned"``."""

import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ppd_torch.core.checks import (
    check_broadcast,
    check_choice,
    check_count,
    non_negative_tensor,
    real_tensor,
)
from ppd_torch.core.torch_internals import is_readable
from ppd_torch.imaging import fill_holes
from ppd_torch.nn import _first_design, _stages
from ppd_torch.nn._arguments import check_images, without_autocast
from ppd_torch.nn._evidence import Evidence
from ppd_torch.nn._levels import noise_level, white_level
from ppd_torch.nn._operators import is_operator
from ppd_torch.nn._real_fourier import real_arithmetic_for_onnx
from ppd_torch.nn._storage import load
from ppd_torch.operators import BOUNDARIES, Blur, check_fit, kernel_tensor
from ppd_torch.solvers import fused_multiply

SHIPPED_WEIGHTS = Path(__file__).with_name("learned.pt")
LIGHT_WEIGHTS = Path(__file__).with_name("learned_light.pt")
_DESIGNS = {1: _first_design, 2: _stages}


class LearnedDeblur(nn.Module):
    """Unrolled ADMM with a small U-Net for its prox.

    From a classical restoration v and u = 0, each stage computes

        z = prox_{D/ρ}(v - γu) + γu,    v⁺ = v + network(v, z - v),    u⁺ = z - v⁺

    where D(x) = ‖mask (kernel * x - observed)‖² / 2. The penalties ρ and the factors γ are learned
    functions of the noise level and the kernel. The layer computes in the dtype of its parameters,
    also under autocast. `pretrained()` gives it the weights of the model card.

    Args:
        stages: How many iterations are unrolled.
        width: The number of features at half resolution.
        design: 2 is that of the shipped weights. 1, the default, is told nothing of tone curves
            and lights. Loading a state dict of the other design rebuilds the layer to fit it, so
            make an optimiser after that.

    Examples:
        >>> import torch
        >>> from ppd_torch.nn import LearnedDeblur
        >>> from ppd_torch.operators import gaussian_kernel
        >>> network = LearnedDeblur.pretrained()
        >>> network(torch.rand(1, 3, 40, 50), gaussian_kernel(1.5)).shape
        torch.Size([1, 3, 40, 50])
    """

    design = 1  # A layer that was pickled without this attribute has the first design.

    def __init__(self, stages: int = 5, width: int = 32, design: int = 1) -> None:
        super().__init__()
        check_count(stages, "stages")
        check_count(width, "width")
        if design not in _DESIGNS:
            raise ValueError(f"design must be 1 or 2, not {design!r}")
        self._build(stages, width, design)

    @classmethod
    def pretrained(cls, path: str | os.PathLike[str] | None = None) -> "LearnedDeblur":
        """The network with the shipped weights, or with a `weights.pt` of `scripts/train.py`."""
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
            psf: (h, w), (C, h, w) or (B, 1, h, w), used as given; or a `Blur`, which also
                says whether it wraps around.
            noise: Its standard deviation before any clipping: a number, or one per image.
                By default it is estimated, as by `estimate_noise`.
            boundary: "circular" if the blur wrapped around. Any other is treated as "unknown".
            mask: True or 1 where a pixel was observed; broadcasts to (B, C, H, W).
        """
        if is_operator(psf):
            psf, boundary = _kernel_of(psf, boundary)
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
        evidence = Evidence(observed / white, kernel, level / white, seen)
        return (restore(self, evidence, boundary == "circular") * white).to(blurred.dtype)

    def _build(self, stages: int, width: int, design: int) -> None:
        self.stages, self.width, self.design = stages, width, design
        self.prox, self.settings = _DESIGNS[design].build(stages, width)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        # Code that loads weights need not know their design, so the layer takes that of the file.
        heads = [value for name, value in state.items() if name.startswith(f"{prefix}prox.heads.")]
        design = 2 if f"{prefix}prox.context.weight" in state else 1
        if heads and design != self.design:
            like = next(self.parameters())
            with torch.random.fork_rng(devices=[]):
                self._build(len(heads), len(heads[0]), design)
            self.to(like).train(self.training).requires_grad_(like.requires_grad)
        super()._load_from_state_dict(state, prefix, *rest)


def _kernel_of(operator: Any, boundary: str) -> tuple[Tensor, str]:
    """The kernel of a `Blur`, and its boundary unless another was given."""
    if not (isinstance(operator, Blur) and operator.trailing_axes == 2):
        raise TypeError(
            f"LearnedDeblur was trained for one 2-D kernel, not for {type(operator).__name__}; "
            "pass the kernel or a Blur, or use UnrolledPPD, ImplicitDeblur or reconstruct"
        )
    return operator.kernel, operator.boundary if boundary == "unknown" else boundary


def restore(network: LearnedDeblur, evidence: Evidence, wraps: bool) -> Tensor:
    """Run the network on evidence that needs no checks. `wraps` means a circular boundary."""
    run = _DESIGNS[network.design].restore
    with without_autocast(evidence.observed), real_arithmetic_for_onnx():
        restored = run(network.prox, network.settings, evidence.in_colour_or_grey(), wraps)
    return restored.reshape(evidence.observed.shape)


def restore_and_blur(
    network: LearnedDeblur, evidence: Evidence, wraps: bool, updates: int
) -> tuple[Tensor, Tensor]:
    """As `restore`, for the second design and kernels of sum 1, with the result blurred again.

    Its classical start takes this many quick updates.
    """
    scene, data = _stages.restore_scene(
        network.prox, network.settings, evidence.in_colour_or_grey(), wraps, updates
    )
    blurred, shape = fused_multiply(scene, data.spectrum), evidence.observed.shape
    return data.crop(scene).reshape(shape), data.crop(blurred).reshape(shape)
