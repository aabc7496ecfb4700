"""Grey scenes, and what a camera makes of them."""

import io
import string
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor
from training.kernels import chance, log_uniform, uniform

from blind.blurs import convolved
from ppd_torch.core.fourier import fourier_multiply
from ppd_torch.operators import gaussian_kernel, transfer_function

_ZOOMS = (1.0, 0.7, 0.45, 0.28)
_HELD_OUT = 6  # Every sixth photograph is kept from the network, to fit and check the rest on.


class Photograph(NamedTuple):
    truth: Tensor
    observed: Tensor
    in_linear_light: bool  # whether a tone curve followed the blur


def photo_paths(folder: Path, held_out: bool) -> list[Path]:
    paths = sorted(folder.glob("*.jpg"))
    if len(paths) < _HELD_OUT:
        raise SystemExit(f"{folder} must hold at least {_HELD_OUT} photographs named *.jpg")
    return [path for index, path in enumerate(paths) if (index % _HELD_OUT == 0) == held_out]


def read_grey(path: Path, zoom: float = 1.0) -> Tensor:
    image = Image.open(path).convert("L").convert("F")
    size = round(zoom * image.width), round(zoom * image.height)
    return (torch.from_numpy(np.array(image.resize(size, Image.Resampling.LANCZOS))) / 255).clamp(
        0, 1
    )


class Scenes:
    """Random crops of photographs at several sizes, of printed pages and of lamps at night."""

    def __init__(self, paths: list[Path]) -> None:
        self.photos = [read_grey(path, zoom) for path in paths for zoom in _ZOOMS]
        self.pages = [page(400) for _ in paths[:24]]

    def crop(self, side: int) -> Tensor:
        sources = [s for s in (self.pages if chance(0.07) else self.photos) if min(s.shape) >= side]
        source = sources[int(torch.randint(len(sources), ()))]
        corners = [[int(torch.randint(n - side + 1, ())) for n in source.shape] for _ in range(3)]
        crops = [source[top : top + side, left : left + side] for top, left in corners]
        scene = max(crops, key=lambda crop: float(crop[::3].diff().square().mean()))
        scene = scene.rot90(int(torch.randint(4, ())))
        return (scene.T if chance(0.5) else scene).contiguous()


def page(side: int) -> Tensor:
    """Lines of random letters, a little turned."""
    paper, size = uniform(0.55, 0.95), round(log_uniform(12, 70))
    ink = paper * uniform(0.05, 0.6)
    paper, ink = (ink, paper) if chance(0.2) else (paper, ink)
    image = Image.new("L", (2 * side, 2 * side), round(255 * paper))
    letters = 3 * string.ascii_lowercase + string.ascii_uppercase + string.digits + 24 * " "
    font, bold = ImageFont.load_default(2 * size), size // 20 * chance(0.5)
    for top in range(0, 2 * side, round(2 * size * uniform(1.1, 1.8))):
        text = "".join(letters[i] for i in torch.randint(len(letters), (3 * side // size,)))
        ImageDraw.Draw(image).text((0, top), text, round(255 * ink), font, stroke_width=bold)
    turned = image.rotate(uniform(-12, 12), Image.Resampling.BICUBIC, fillcolor=round(255 * paper))
    return torch.from_numpy(np.array(turned.reduce(2))) / 255


def photograph(
    scene: Tensor, kernel: Tensor, most_noise: float, right: Tensor | None = None
) -> Photograph:
    """Blur, clip, add noise and compress. The result lacks the rim that saw past the scene.

    With `right`, the blur changes across the frame from `kernel` to that kernel.
    """
    rows, columns = (
        slice(k // 2, n - k // 2) for k, n in zip(kernel.shape, scene.shape, strict=True)
    )

    def blur(light: Tensor) -> tuple[Tensor, Tensor]:
        blurred = fourier_multiply(light, transfer_function(kernel, light.shape))
        if right is not None:
            other = fourier_multiply(light, transfer_function(right, light.shape))
            blurred = blurred.lerp(other, torch.linspace(0, 1, light.shape[1]))
        return light[rows, columns], blurred[rows, columns]

    return recorded(scene, blur, most_noise)


def recorded(
    scene: Tensor, blur: Callable[[Tensor], tuple[Tensor, Tensor]], most_noise: float
) -> Photograph:
    """Like `photograph`, with any function that gives the sharp light and the blurred light."""
    if chance(0.55):  # No lens is perfect, and that softness is not the kernel's.
        scene = convolved(scene, gaussian_kernel(uniform(0.35, 0.8)).float())
    has_curve = chance(0.6)
    light = _with_highlights(scene**2.2) if has_curve else scene ** uniform(1, 1.6)
    bend = uniform(0, 0.6)

    def tone(values: Tensor) -> Tensor:
        if not has_curve:
            return values.clamp(0, 1)
        encoded = values.clamp(0, 1) ** (1 / 2.2)
        return encoded.lerp(encoded**2 * (3 - 2 * encoded), bend)

    truth, blurred = blur(light)
    grain = torch.randn_like(blurred)
    if chance(0.5):
        grain = convolved(grain, gaussian_kernel(uniform(0.4, 0.9)).float())
    spread = 2 * (blurred.clamp(min=0) + 0.002).sqrt() if has_curve else 1.0
    observed = tone(blurred + grain * spread * (log_uniform(0.001, most_noise) / grain.std()))
    if has_curve and chance(0.2):  # Cameras sharpen.
        observed = observed.lerp(
            convolved(observed, gaussian_kernel(1.0).float()), -uniform(0, 0.8)
        )
    pixels = (255 * observed).round().clamp(0, 255).byte().numpy()
    if chance(0.7 if has_curve else 0.2):
        file = io.BytesIO()
        Image.fromarray(pixels).save(file, "JPEG", quality=round(uniform(70, 98)))
        pixels = np.array(Image.open(file))
    return Photograph(tone(truth), torch.from_numpy(pixels) / 255, has_curve)


def _with_highlights(light: Tensor) -> Tensor:
    """What is white in a photograph was brighter than white, and some scenes have lamps."""
    light = light * (1 + log_uniform(0.3, 6) * ((light - 0.8) / 0.2).clamp(0, 1))
    if not chance(0.12):
        return light
    lamps = (torch.rand_like(light) < log_uniform(1e-4, 1e-3)) * (4 * torch.rand_like(light)).exp()
    lamps = convolved(lamps, gaussian_kernel(uniform(0.4, 1.5)).float())
    return light * log_uniform(0.03, 0.7) + lamps * log_uniform(0.5, 5)
