"""Simulated photographs whose blur changes over the frame."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import interpolate
from training.kernels import chance, log_uniform, uniform

from blind.blurs import RandomBlur, random_blur
from blind.photographs import Photograph, recorded
from ppd_torch.operators import VaryingBlur

KINDS = ("depth", "missed focus", "rotation", "parallax", "moving object", "lens")
_NODES, _TAPS = 9, 41

Field = Callable[[float, float], RandomBlur]  # of a row and a column between -1 and 1


def varying_photograph(scene: Tensor, kind: str) -> Photograph:
    """A square scene in two layers, each with a field of its own. The front is a second view."""
    back, front = _fields(kind)
    behind, before = _operator(back), _operator(front)
    noise = interpolate(torch.randn(1, 1, 3, 3), scene.shape, mode="bicubic")[0, 0]
    inside = (noise > noise.quantile(uniform(0.55, 0.85))).float() * (
        kind not in ("rotation", "lens")
    )

    def blur(light: Tensor) -> tuple[Tensor, Tensor]:
        near = light.flip(0, 1) * inside
        return near + (1 - inside) * light, before(near) + (1 - before(inside)) * behind(light)

    return recorded(scene, blur, 0.005)


def _operator(field: Field) -> VaryingBlur:
    places = torch.linspace(-1, 1, _NODES).tolist()
    kernels = [torch.stack([field(r, c).kernel(_TAPS) for c in places]) for r in places]
    return VaryingBlur(torch.stack(kernels), "symmetric")


def _fields(kind: str) -> tuple[Field, Field]:
    """The blur of the background, and that of what stands before it."""
    still, angle = random_blur(0, "none"), uniform(0, 2 * math.pi)

    def slope(row: float, column: float) -> float:
        return 1 + 0.4 * (row * math.sin(angle) + column * math.cos(angle))

    if kind in ("depth", "missed focus"):
        far, near = log_uniform(3, 8), uniform(1.5, 4) * (kind == "missed focus")
        lens = still._replace(sigma=uniform(0.3, 1), rim=uniform(-1, 0.5))
        subject = lens._replace(radius=near) if near else still
        return lambda r, c: lens._replace(radius=far * slope(r, c)), lambda r, c: subject
    if kind == "lens":
        corner = uniform(1.5, 3.5)
        return 2 * (lambda r, c: still._replace(sigma=0.2 + corner * math.hypot(r, c) / 1.4),)
    reach = log_uniform(4, 10)
    path = random_blur(reach, "shake" if kind == "rotation" or chance(0.5) else "motion")
    if kind == "rotation":
        roll = reach * uniform(0.25, 0.7)
        return 2 * (lambda r, c: path.drifted(roll * torch.tensor([c, -r])),)
    if kind == "parallax":
        closer = path._replace(path=path.path * log_uniform(0.4, 1.8))
        return lambda r, c: path._replace(path=path.path * slope(r, c)), lambda r, c: closer
    moving = random_blur(1.5 * reach, "motion")
    return lambda r, c: still, lambda r, c: moving
