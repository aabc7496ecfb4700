"""Sharp scenes whose spectra have peaks or gaps of their own, which could be taken for blur."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate
from training.kernels import chance, log_uniform, uniform

_FINE = 2  # samples for each pixel, along each axis


def patterned(scene: Tensor) -> Tensor:
    """A square grey scene, printed through a screen or partly covered by something regular."""
    side = _FINE * len(scene)
    fine = interpolate(scene[None, None], (side, side))[0, 0]
    along, across = _coordinates(side)
    draw = (_stripes, _stripes, _grid, _bars, _squares, _screen)[int(torch.randint(6, ()))]
    dark, light = sorted((uniform(0, 0.6), uniform(0.4, 1)))
    pattern = dark + (light - dark) * draw(along, across, fine)
    pattern = pattern.lerp(fine, uniform(0, 0.7) * chance(0.5))
    pattern = pattern.where(outline(side) if chance(0.4) else torch.tensor(True), fine)
    return avg_pool2d(pattern[None], _FINE)[0]


def outline(side: int) -> Tensor:
    """True inside a disk of any size, whose edge crosses a square of this side."""
    radius, angle = side * log_uniform(0.15, 3), uniform(0, 2 * math.pi)
    distance = radius + side * uniform(-0.25, 0.25)
    offsets = torch.arange(side) - side / 2
    rows, columns = offsets - distance * math.sin(angle), offsets - distance * math.cos(angle)
    return (torch.hypot(rows[:, None], columns) < radius) ^ chance(0.3)


def _coordinates(side: int) -> tuple[Tensor, Tensor]:
    """In pixels, often turned, and sometimes seen in perspective."""
    offsets = (torch.arange(side) - side / 2) / _FINE
    turn = uniform(0, math.pi) if chance(0.6) else math.pi / 2 * chance(0.5)
    along = offsets[:, None] * math.sin(turn) + offsets * math.cos(turn)
    across = offsets[:, None] * math.cos(turn) - offsets * math.sin(turn)
    depth = 1 + chance(0.4) * (uniform(-1, 1) * along + uniform(-1, 1) * across) / side
    return along / depth + uniform(0, 50), across / depth + uniform(0, 50)


def _wave(position: Tensor, period: float) -> Tensor:
    """Between a sine and a square wave, of any duty, within [0, 1]."""
    phase = (2 * math.pi / period * position).sin() + uniform(-0.85, 0.85)
    wave = (log_uniform(1.5, 20) * phase).tanh()
    return (wave - wave.min()) / (wave.max() - wave.min() + 1e-6)


def _stripes(along: Tensor, across: Tensor, scene: Tensor) -> Tensor:
    return _wave(along, log_uniform(3, 30))


def _grid(along: Tensor, across: Tensor, scene: Tensor) -> Tensor:
    """Windows, tiles or, with every other row shifted, bricks."""
    height, width = log_uniform(4, 30), log_uniform(4, 40)
    shift = chance(0.4) * width / 2 * (along / height).floor()
    return _wave(along, height) * _wave(across + shift, width)


def _bars(along: Tensor, across: Tensor, scene: Tensor) -> Tensor:
    edges = (log_uniform(1.5, 6) * torch.randint(1, 5, (200,))).cumsum(0) - 150
    return (torch.bucketize(along, edges) % 2).float()


def _squares(along: Tensor, across: Tensor, scene: Tensor) -> Tensor:
    module, code = log_uniform(2, 12), torch.randint(2, (64, 64)).float()
    return code[(along / module).floor().long() % 64, (across / module).floor().long() % 64]


def _screen(along: Tensor, across: Tensor, scene: Tensor) -> Tensor:
    rate = 2 * math.pi / log_uniform(3, 10)
    return (scene > 0.5 + ((rate * along).cos() + (rate * across).cos()) / 4).float()
