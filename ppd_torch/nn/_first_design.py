"""The iteration of `LearnedDeblur(design=1)`, which stored weights of that design depend on.

In `eval()` mode its result is the mean of two passes, one of them upside down.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate, pad, pixel_shuffle, pixel_unshuffle

from ppd_torch.nn._evidence import Evidence
from ppd_torch.nn._periodic_observation import PeriodicObservation, turn
from ppd_torch.nn._prox_network import ProxNetwork
from ppd_torch.nn._stages import prepared, start_weight
from ppd_torch.nn._unet import settings_perceptron
from ppd_torch.nn._warm_start import warm_start

# The later updates of the warm start change little but the border, so training leaves them out.
_UPDATES, _TRAINING_UPDATES = 60, 8


def build(stages: int, width: int) -> tuple[nn.Module, nn.Module]:
    """The U-Net, and the perceptron that chooses each stage's settings."""
    prox = ProxNetwork(inputs=28, outputs=12, width=width, stages=stages)
    return prox, settings_perceptron(5, 32, stages * (4 + 2 * width))


def restore(prox: ProxNetwork, settings: nn.Module, evidence: Evidence, wraps: bool) -> Tensor:
    """Convert to the units and colours of training, run the stages, and convert back."""
    mass, channels = evidence.kernel.sum((-2, -1), keepdim=True), evidence.observed.shape[1]
    coordinates, centred, _, noise = prepared(evidence)
    data = PeriodicObservation.around(centred, evidence.kernel / mass, evidence.mask, wraps)
    updates = _TRAINING_UPDATES if prox.training else _UPDATES
    start = warm_start(data, evidence.kernel / mass, start_weight(noise, channels), updates)
    noise = (3 / channels) ** 0.5 * noise  # Grey has the luminance of its RGB copy.
    restored = _iterate(prox, settings, data, start, noise)
    if not prox.training:
        other = _iterate(prox, settings, data.turned(), turn(start), noise)
        restored = (restored + turn(other)) / 2
    return coordinates.image(data.crop(restored)) / mass


def _iterate(
    prox: ProxNetwork, settings: nn.Module, data: PeriodicObservation, v: Tensor, noise: Tensor
) -> Tensor:
    """Run the stages from the classical restoration v."""
    channels = v.shape[1]
    unit = 0.5 * noise.sqrt()  # In this unit, details have one size at every noise level.
    shade = avg_pool2d(pad(avg_pool2d(v, 2), (1, 1, 1, 1), "replicate"), 3, 1)
    smooth = interpolate(shade, scale_factor=2.0, mode="bilinear")
    context = [avg_pool2d(data.unseen(), 2), _as_colour(shade, 3)]
    u, memory = torch.zeros_like(v), v.new_zeros(())
    width, chosen = prox.down.in_channels, settings(torch.stack(data.conditions(noise), 1))
    for stage, setting in enumerate(
        chosen.reshape(-1, len(prox.heads), 4 + 2 * width, 1, 1).unbind(1)
    ):
        penalty, carry, gains, offsets = setting.split([3, 1, width, width], 1)
        penalty = 8 * noise**1.6 * (2 * penalty[:, :channels]).exp()
        step = data.data_step(v - u * (carry - 1).sigmoid(), penalty)
        details = [_as_colour(pixel_unshuffle(x / unit, 2), 12) for x in (v - smooth, step)]
        planes = torch.cat(details + context, 1)
        change, memory = prox(stage, planes, 0.5 * memory + 0.3 * offsets, gains.exp())
        change = pixel_shuffle(change[:, : 4 * channels].contiguous(), 2) * (0.25 * unit)
        v, u = v + change, step - change
    return v


def _as_colour(planes: Tensor, count: int) -> Tensor:
    """Add the zero chrominance of a grey image."""
    return pad(planes, (0, 0, 0, 0, 0, count - planes.shape[1]))
