"""Sharp scenes that are drawn, not photographed, from torch's global generator."""

import math

import torch
from blind.photographs import page
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ppd_torch.operators import Blur, gaussian_kernel
from training.kernels import chance, log_uniform, uniform

_SIDE = 384


def drawn_scenes(photos: list[Tensor], count: int) -> list[Tensor]:
    """Dead leaves for the most part, and a page of text and a night sky in every eight."""
    kinds = [_text, _points_of_light, *6 * [_dead_leaves]]
    return [kinds[index % 8](photos[index % len(photos)]) for index in range(count)]


def _colour(photo: Tensor) -> Tensor:
    row, column = (int(torch.randint(side, ())) for side in photo.shape[1:])
    return photo[:, row, column, None, None]


def _dead_leaves(photo: Tensor) -> Tensor:
    """Disks and bars of all sizes that hide one another, in the colours of a photograph.

    Some are striped, because cloth and fences are rare in the photographs and common elsewhere.
    Half of the scenes take any colour instead, because JPEG has left the photographs no sharp
    edge between two hues, such as signs and graphics have.
    """
    side, is_vivid, is_crisp = 2 * _SIDE, chance(0.5), chance(0.4)
    photo = torch.rand(3, 64, 64) if is_vivid else photo
    canvas = _colour(photo).repeat(1, side, side)
    radii = (8**-1.4 + torch.rand(900) * (250**-1.4 - 8**-1.4)) ** (-1 / 1.4)
    for radius in [250.0] * 12 + [90.0] * 50 + radii.tolist():
        centre = (side * torch.rand(2)).tolist()
        area = [slice(max(0, int(c - radius)), min(side, int(c + radius) + 2)) for c in centre]
        rows, columns = (
            torch.arange(s.start, s.stop) - c for s, c in zip(area, centre, strict=True)
        )
        turn = 0.0 if is_crisp and chance(0.4) else uniform(0, math.pi)
        along = rows[:, None] * math.sin(turn) + columns * math.cos(turn)
        across = rows[:, None] * math.cos(turn) - columns * math.sin(turn)
        inside = along.hypot(across) < radius
        if chance(0.4):
            inside = (along.abs() < 0.7 * radius) & (across.abs() < radius * log_uniform(0.05, 0.7))
        shade = 1 + uniform(0, 0.3) * along / radius
        if radius > 25 and chance(0.3):
            phase = across + uniform(-0.2, 0.2) * along**2 / radius
            shade = shade + uniform(0.1, 0.6) * (2 * math.pi * phase / log_uniform(6, 30)).sin()
        leaf = canvas[:, area[0], area[1]]
        leaf.copy_((_colour(photo) * shade).where(inside, leaf))
    scene = avg_pool2d(canvas, 2)
    return (scene if is_crisp else Blur(gaussian_kernel(uniform(0.35, 0.6)))(scene)).clamp(0, 1)


def _text(photo: Tensor) -> Tensor:
    return page(_SIDE) * (0.75 + 0.25 * _colour(photo))


def _points_of_light(photo: Tensor) -> Tensor:
    points = (torch.rand(_SIDE, _SIDE) < 0.004) * (3 * torch.rand(_SIDE, _SIDE) - 1).exp()
    tinted = points * (0.6 + 0.4 * torch.rand(3, _SIDE, _SIDE))
    return (0.2 * _dead_leaves(photo) + Blur(gaussian_kernel(uniform(0.5, 1.2)))(tinted)).clamp(
        0, 1
    )
