"""The squared error of a model on a batch."""

import torch
from torch import Tensor, nn

from ppd_torch.nn import Evidence, LearnedDeblur, restore, to_view
from training.samples import Batch


class Errors(nn.Module):
    """Maps a batch to one error for each patch. As a module, it can be spread over processes."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, batch: Batch) -> Tensor:
        if batch.white is not None:
            return self._as_seen(batch).square().mean((1, 2, 3))
        is_told = isinstance(self.model, LearnedDeblur)
        known = (batch.noise, batch.boundary, batch.mask) if is_told else ()
        restored = self.model(batch.observed, batch.kernel, *known)
        return (restored - batch.sharp).square().mean((1, 2, 3))

    def _as_seen(self, batch: Batch) -> Tensor:
        """The difference after the tone curve, in which whiter than white is no error."""
        evidence = Evidence._make(getattr(batch, name) for name in Evidence._fields)
        restored = restore(self.model, evidence, batch.boundary == "circular")
        restored = restored + batch.lights
        is_white = (batch.sharp > 0.995 * batch.white) | (batch.lights > batch.white)
        restored = restored.where(~is_white, restored.minimum(batch.white))
        return to_view(restored, batch.is_light) - to_view(batch.sharp, batch.is_light)


def convolve_in_bfloat16(network: LearnedDeblur, device: str) -> None:
    """The Fourier transforms stay in float32."""
    for name in ("forward", "first_memory"):
        method = getattr(network.prox, name)
        setattr(network.prox, name, torch.autocast(device, torch.bfloat16)(method))
