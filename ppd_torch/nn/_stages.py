"""The iteration of the learned prior: unrolled ADMM, with a U-Net for its prox.

The data step works on the values that were blurred, which may be linear light. The U-Net works on
a view of them in which equal steps are about equally visible.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate, pad

from ppd_torch.functions import mix
from ppd_torch.imaging import opponent_basis
from ppd_torch.nn._evidence import Evidence
from ppd_torch.nn._levels import LEAST_NOISE, MOST_NOISE, box_mean, with_noise_unclipped
from ppd_torch.nn._periodic_observation import PeriodicObservation, turn
from ppd_torch.nn._unet import UNet, settings_perceptron
from ppd_torch.nn._warm_start import warm_start

_LEAST_SPREAD = 0.1  # Of an image's values, over its noise.
_TOE = 0.05  # The slope of light over its view, at black.


def build(stages: int, width: int) -> tuple[nn.Module, nn.Module]:
    """The U-Net, and the perceptron that chooses each stage's settings."""
    prox = UNet(inputs=24, context=10, outputs=12, width=width, stages=stages)
    return prox, settings_perceptron(8, 48, stages * (4 + 2 * width))


def to_view(values: Tensor, is_light: Tensor) -> Tensor:
    """Apply a cheap likeness of the sRGB curve to those images that are in linear light."""
    toe = 1 - (1 - _TOE) * is_light
    return 2 * values / (toe + (toe * toe).addcmul(4 - 4 * toe, values.abs()).sqrt())


def from_view(view: Tensor, is_light: Tensor) -> Tensor:
    """The inverse of `to_view`."""
    toe = 1 - (1 - _TOE) * is_light
    return view * toe.addcmul(1 - toe, view.abs())


class DataTerm(Protocol):
    """What the stages ask of an observation, as `PeriodicObservation` describes it."""

    @property
    def margins(self) -> tuple[int, int, int, int]: ...

    def data_step(self, x: Tensor, penalty: Tensor) -> Tensor: ...

    def unseen(self) -> Tensor: ...

    def conditions(self, noise: Tensor) -> list[Tensor]: ...


class _Coordinates(NamedTuple):
    """Luminance and chrominance about mid-grey, in which the stages work."""

    basis: Tensor
    scale: Tensor
    is_light: Tensor | None

    def of(self, image: Tensor) -> Tensor:
        return mix(self.basis, (image - 0.5) * self.scale)

    def image(self, x: Tensor) -> Tensor:
        return mix(self.basis.T, x) / self.scale + 0.5

    def view(self, x: Tensor) -> Tensor:
        return x if self.is_light is None else self.of(to_view(self.image(x), self.is_light))

    def unview(self, w: Tensor) -> Tensor:
        return w if self.is_light is None else self.of(from_view(self.image(w), self.is_light))


def restore(prox: UNet, settings: nn.Module, evidence: Evidence, wraps: bool) -> Tensor:
    """Restore grey or RGB images."""
    scene, data = restore_scene(prox, settings, evidence, wraps)
    return data.crop(scene) / evidence.kernel.sum((-2, -1), keepdim=True)


def restore_scene(
    prox: UNet, settings: nn.Module, evidence: Evidence, wraps: bool, quick_updates: int = 0
) -> tuple[Tensor, PeriodicObservation]:
    """The scene under the kernel of sum 1, margins included, and the observation on its grid.

    With `quick_updates`, the classical start takes that many, on the smallest grid that serves.
    """
    observed, kernel = evidence[:2]
    kernel, channels = kernel / kernel.sum((-2, -1), keepdim=True), observed.shape[1]
    coordinates, centred, weights, noise = prepared(evidence)
    data = PeriodicObservation.around(centred, kernel, weights, wraps, bool(quick_updates))
    # What lies past the frame settles last, and later under a larger kernel.
    updates = quick_updates or 8 + min(max(kernel.shape[-2:]), 40) * any(data.margins)
    v = warm_start(data, kernel, start_weight(noise, channels), updates, bool(quick_updates))
    noise = _gain(channels) * noise
    chosen = settings(_conditions(evidence, data, noise))
    marks = _marks(evidence, data)
    restored = _iterate(prox, chosen, data, marks, coordinates, v, noise)
    if not prox.training and channels == 1:
        # The errors of a pass upside down differ, above all since the 2 × 2 blocks are regrouped.
        # That gains a tenth of a decibel, which colour photographs, being large, forgo for speed.
        other = _iterate(prox, chosen, data.turned(), turn(marks), coordinates, turn(v), noise)
        restored = restored.lerp(turn(other), 0.5)
    # An image that varies far less than its noise is unlike any in training, so it keeps its start.
    variance = (observed - observed.mean((2, 3), True)).square().mean((1, 2, 3), True)
    restored = v.lerp(restored, (variance / (_LEAST_SPREAD * noise) ** 2).clamp(max=1))
    return coordinates.image(restored), data


def prepared(evidence: Evidence) -> tuple[_Coordinates, Tensor, Tensor, Tensor]:
    """The coordinates, the image in them, the weights of its pixels, and a noise within range."""
    observed, _, noise, mask = evidence[:4]
    scale = _gain(observed.shape[1]) / (noise / MOST_NOISE).clamp_min(1)
    coordinates = _Coordinates(
        opponent_basis(observed.shape[1], observed), scale, evidence.is_light
    )
    centred = coordinates.of(with_noise_unclipped(observed, noise))
    weights = mask if evidence.trust is None else mask * (3 * evidence.trust).clamp(max=1)
    return coordinates, centred, weights, noise.clamp(LEAST_NOISE, MOST_NOISE)


def start_weight(noise: Tensor, channels: int) -> Tensor:
    """Of the frame prior, in the classical restoration that the network starts from."""
    return _gain(channels) * 1.6 * noise.flatten() ** 1.5


def refined(
    prox: UNet,
    settings: nn.Module,
    evidence: Evidence,
    data: DataTerm,
    coordinates: _Coordinates,
    v: Tensor,
    noise: Tensor,
) -> Tensor:
    """One pass of the stages from the classical restoration v, under any data term."""
    noise = _gain(v.shape[1]) * noise
    chosen = settings(_conditions(evidence, data, noise))
    return _iterate(prox, chosen, data, _marks(evidence, data), coordinates, v, noise)


def _gain(channels: int) -> float:
    return (3 / channels) ** 0.5  # Grey gets the luminance of its RGB copy.


def _iterate(
    prox: UNet,
    chosen: Tensor,
    data: DataTerm,
    marks: Tensor,
    coordinates: _Coordinates,
    v: Tensor,
    noise: Tensor,
) -> Tensor:
    """Run the stages from the classical restoration v, with the settings that were chosen."""
    w, u, channels = coordinates.view(v), torch.zeros_like(v), v.shape[1]
    shade = box_mean(avg_pool2d(w, 2), 3)
    smooth = interpolate(shade, scale_factor=2.0, mode="bilinear")
    memory = prox.first_memory(_context(marks, shade))
    unit = 0.5 * noise.sqrt()  # In this unit, details have one size at every noise level.
    width, stages = memory.fine.shape[1], len(prox.heads)
    for stage, setting in enumerate(chosen.reshape(-1, stages, 4 + 2 * width, 1, 1).unbind(1)):
        penalty, carry, gains, offsets = setting.split([3, 1, width, width], 1)
        penalty = 8 * noise**1.6 * (2 * penalty[:, :channels]).exp()
        z = v + data.data_step(v - u * (carry - 1).sigmoid(), penalty)
        details = torch.cat([_in_blocks(w - smooth), _in_blocks(coordinates.view(z) - w)], 1) / unit
        change, memory = prox(stage, details, memory, gains.exp(), 0.3 * offsets)
        w = w.addcmul(_from_blocks(change[:, : 4 * channels]), 0.25 * unit)
        v = coordinates.unview(w)
        u = z - v
        del z, details, change  # They would live on through the next data step.
    return v


def _in_blocks(x: Tensor, planes: int = 12) -> Tensor:
    """`pixel_unshuffle` by 2, but quicker. Zeros stand for the chrominance of a grey image."""
    blocks = x.unflatten(3, (-1, 2)).unflatten(2, (-1, 2)).permute(0, 1, 3, 5, 2, 4).flatten(1, 3)
    missing = planes - blocks.shape[1]
    return pad(blocks, (0, 0, 0, 0, 0, missing)) if missing else blocks


def _from_blocks(blocks: Tensor) -> Tensor:
    """`pixel_shuffle` by 2, but quicker."""
    return blocks.unflatten(1, (-1, 2, 2)).permute(0, 1, 4, 2, 5, 3).flatten(4).flatten(2, 3)


def _marks(evidence: Evidence, data: DataTerm) -> Tensor:
    """Four planes on the grid: what is unseen, clipped and distrusted, and the lights."""
    clipped = (evidence.observed >= 1).to(evidence.observed.dtype).mean(1, keepdim=True)
    trust, lights = torch.zeros_like(clipped), torch.zeros_like(clipped)
    if evidence.trust is not None:
        trust = trust + 0.5 * evidence.trust.clamp(min=0.01).log()
    if evidence.lights is not None:
        lights = lights + evidence.lights.clamp(0, 2).mean(1, keepdim=True)
    return torch.cat([data.unseen(), pad(torch.cat([clipped, trust, lights], 1), data.margins)], 1)


def _context(marks: Tensor, shade: Tensor) -> Tensor:
    """Planes at half resolution that say where the data are weak, and what the eye sees there."""
    shade = pad(shade, (0, 0, 0, 0, 0, 3 - shade.shape[1]))
    return 2 * torch.cat([shade, avg_pool2d(marks[:, :3], 2), _in_blocks(marks[:, 3:], 4)], 1)


def _conditions(evidence: Evidence, data: DataTerm, noise: Tensor) -> Tensor:
    """For each image, what the noise and the kernel leave of it, and how it was made."""
    measured = data.conditions(noise)
    origin = [
        torch.zeros_like(measured[0]) if x is None else x.flatten().expand_as(measured[0])
        for x in (evidence.is_light, evidence.excess, evidence.is_estimated)
    ]
    return torch.stack(measured + origin, 1)
