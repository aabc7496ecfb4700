"""Small blurred photographs, each labelled with its kernel's place in a fixed bank."""

import io
import math

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import avg_pool2d
from training.kernels import chance, log_uniform, mismeasure, uniform

from blind.blurs import RandomBlur, convolved, random_blur
from blind.patterns import outline, patterned
from blind.photographs import Photograph, Scenes, photograph
from ppd_torch.core.fourier import fourier_multiply
from ppd_torch.estimate.blur._kernels import spread
from ppd_torch.operators import gaussian_kernel, transfer_function

TAPS, _SCENE = 37, 128
SIDE = _SCENE - TAPS + 1
_SHAKES, _ZOOMS = 80, (0.17, 0.27, 0.38, 0.53, 0.73, 1.0)
_SHARES = {"none": 0.15, "round": 0.3, "line": 0.25, "shake": 0.26, "dots": 0.01, "halo": 0.03}


class Bank:
    """Kernels of every kind and size, with the chance of drawing each. The first is no blur."""

    def __init__(self) -> None:
        still = random_blur(0, "none")
        shakes = [random_blur(uniform(12, 16), "shake") for _ in range(_SHAKES)]
        kinds = {
            "none": [still.kernel(TAPS)],
            "round": [blur.kernel(TAPS) for blur in _lenses(still)],
            "line": [blur.kernel(TAPS) for blur in _lines()],
            "shake": [blur.kernel(TAPS, zoom) for blur in shakes for zoom in _ZOOMS],
            "dots": [_dots().kernel(TAPS) for _ in range(40)],
        }
        # A flash leaves a sharp core in a blur. A search finds one in a scene that is partly sharp.
        wide = kinds["round"] + kinds["line"][::5] + kinds["shake"][::5]
        cores = (still._replace(sigma=uniform(0.2, 0.7)).kernel(TAPS) for _ in wide)
        kinds["halo"] = [
            core.lerp(k, uniform(0.3, 0.85)) for core, k in zip(cores, wide, strict=True)
        ]
        self.kernels = torch.stack([kernel for own in kinds.values() for kernel in own])
        self.spreads = torch.tensor([spread(k) for k in self.kernels])
        # There are more long lines than short ones, but short ones are as common.
        odds = (1 / (2 + self.spreads)).split([len(own) for own in kinds.values()])
        self.chances = torch.cat(
            [_SHARES[k] * o / o.sum() for k, o in zip(kinds, odds, strict=True)]
        )

    def draw(self) -> int:
        return int(torch.multinomial(self.chances, 1))


def _lenses(still: RandomBlur) -> list[RandomBlur]:
    radii = torch.logspace(math.log10(1.3), math.log10(13), 22).tolist()
    sigmas = torch.logspace(math.log10(0.8), math.log10(5.5), 16).tolist()
    return [
        *(still._replace(radius=radius) for radius in radii),
        *(
            still._replace(radius=r, sigma=r * uniform(0.1, 0.3), rim=uniform(-1, 0.7))
            for r in radii
        ),
        *(still._replace(sigma=sigma) for sigma in sigmas),
    ]


def _lines() -> list[RandomBlur]:
    lines = []
    for length in (3, 4, 5.3, 7, 9, 11, 13.5, 16.5, 20, 24, 29):
        count = 2 * round(0.8 * length)
        for angle in torch.arange(count) * math.pi / count:
            path = torch.linspace(-0.5, 0.5, 100)[:, None] * torch.stack([angle.sin(), angle.cos()])
            lines.append(RandomBlur("motion", length * uniform(0.95, 1.05) * path, torch.ones(100)))
    return lines


def _dots() -> RandomBlur:
    """A few copies of the scene, which is what a search finds in a regular pattern."""
    count = int(torch.randint(2, 6, ()))
    path = (2 * torch.rand(count, 2) - 1) * log_uniform(2, 12)
    return RandomBlur("shake", path, torch.rand(count) + 0.3)


def labelled(scenes: Scenes, bank: Bank) -> tuple[Tensor, int, bool]:
    """A square of uint8 pixels, its kernel, and whether that acted on light."""
    label = bank.draw()
    _, observed, is_light = _layer(scenes, bank.kernels[label])
    if chance(0.25):
        # Something at another depth, or that moves by itself, covers a part of the scene.
        front = bank.draw()
        cover = fourier_multiply(
            outline(_SCENE).float(), transfer_function(bank.kernels[front], (_SCENE, _SCENE))
        )[TAPS // 2 : -(TAPS // 2), TAPS // 2 : -(TAPS // 2)]
        near = _layer(scenes, bank.kernels[front])
        observed = observed.lerp(near.observed, cover)
        # Undoing too much blur does the greater harm, so a small sharper part decides.
        share = float(cover[SIDE // 4 : -SIDE // 4, SIDE // 4 : -SIDE // 4].mean())
        if share > (0.25 if bank.spreads[front] < bank.spreads[label] else 0.75):
            label, is_light = front, near.in_linear_light
    if chance(0.02):
        # No kernel undoes the comb of interlaced video.
        observed[::2], label = observed[::2].roll(round(log_uniform(2, 16)), 1), 0
    if chance(0.12):
        observed = _dim(observed)
    if chance(0.25):
        observed = _processed(observed)
    return (255 * observed).round().clamp(0, 255).byte(), label, is_light


def _layer(scenes: Scenes, kernel: Tensor) -> Photograph:
    scene = _sharp_crop(scenes)
    scene = patterned(scene) if chance(0.14) else scene
    if chance(0.3):  # Haze, shadow or night.
        scene = scene.lerp(scene.mean() * uniform(0, 1), uniform(0, 0.85))
    # A camera that turns, or a slanted surface, changes the blur within a window.
    right = mismeasure(kernel) if chance(0.35) and kernel.max() < 0.5 else None
    return photograph(scene, kernel, 0.05 if chance(0.15) else 0.01, right)


def _sharp_crop(scenes: Scenes) -> Tensor:
    """Many photographs have a defocused background, which must not be labelled as sharp."""
    while True:
        scene = scenes.crop(_SCENE)
        middle = scene[TAPS - 8 : 8 - TAPS, TAPS - 8 : 8 - TAPS]
        near, far = (
            (middle[n:] - middle[:-n]).square().mean()
            + (middle[:, n:] - middle[:, :-n]).square().mean()
            for n in (1, 4)
        )
        if near > 0.13 * far or chance(0.05):
            return scene


def _dim(pixels: Tensor) -> Tensor:
    """Few photons arrive at night, and the picture is often left dark."""
    photons = log_uniform(20, 2000)
    light = torch.poisson(photons * pixels.clamp(min=0) ** 2.2) / photons
    return uniform(0.2, 1) * light ** (1 / 2.2)


def _processed(pixels: Tensor) -> Tensor:
    """A phone smooths away whatever is as faint as its noise, sharpens the rest, and compresses."""
    smooth = convolved(pixels, gaussian_kernel(uniform(0.8, 2.0)).float())
    detail = pixels - smooth
    energy = avg_pool2d(detail.square()[None], 3, 1, 1)[0]
    kept = energy / (energy + log_uniform(0.002, 0.02) ** 2)
    pixels = smooth + detail * kept * uniform(1, 2.2)
    file = io.BytesIO()
    image = Image.fromarray((255 * pixels).round().clamp(0, 255).byte().numpy())
    image.save(file, "JPEG", quality=round(uniform(65, 97)))
    return torch.from_numpy(np.array(Image.open(file))) / 255
