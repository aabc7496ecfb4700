"""Random scenes and kernels for the fits, and a restoration with chosen parameters."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from restoration.scenes import Case
from restoration.troubles import any_kernel, below
from torch import Tensor
from torch.nn.functional import interpolate
from training.kernels import chance, log_uniform, uniform

from ppd_torch.datasets import ImageFiles
from ppd_torch.estimate import Doubts
from ppd_torch.imaging import BuiltInPrior, GaussianLikelihood, UniformBlur
from ppd_torch.operators import gaussian_kernel
from ppd_torch.restore._blurs import KnownBlur
from ppd_torch.restore._measurements import Measurements
from ppd_torch.restore._model import ImageModel
from ppd_torch.restore._photograph import model_under
from ppd_torch.restore._run import run_models
from ppd_torch.restore._settings import Settings


@cache
def _photographs(folder: Path) -> list[Tensor]:
    files = ImageFiles(folder)
    return [(255 * files[n][:3].expand(3, -1, -1)).round().byte() for n in range(len(files))]


def random_scene(folder: Path, number: int, side: int, reduction: float = 2.5) -> Tensor:
    """A square of one photograph, at a random scale, perhaps grey or with the grain of film."""
    photograph = _photographs(folder)[number % len(_photographs(folder))]
    length = min(round(side * log_uniform(1, reduction)), *photograph.shape[1:])
    top, left = (below(full - length + 1) for full in photograph.shape[1:])
    scene = photograph[None, :, top : top + length, left : left + length] / 255
    scene = interpolate(scene, (side, side), mode="bicubic", antialias=True)[0]
    scene = scene.mT if chance(0.5) else scene
    scene = scene.mean(0, keepdim=True) if chance(0.4) else scene
    if chance(0.25):
        scene = scene + log_uniform(0.004, 0.025) * torch.randn_like(scene)
    return scene.clamp(0, 1).contiguous()


def drawn_scene(side: int) -> Tensor:
    """Lines of text, points of light or flat shapes: sharp things that are no damage."""
    kind = below(3)
    sheet = Image.new(
        "RGB", (side, side), (below(20),) * 3 if kind == 1 else (255 - below(60),) * 3
    )
    draw, size = ImageDraw.Draw(sheet), 10 + below(30)
    for count in range(side // size if kind == 0 else 10 + below(150)):
        x, y, colour = below(side), below(side), tuple(below(256) for _ in range(3))
        if kind == 0:
            words = "".join(chr(97 + below(26)) if chance(0.85) else " " for _ in range(80))
            draw.text((8, count * size * 1.3), words, (20,) * 3, ImageFont.load_default(size))
        else:
            width = below(3) if kind == 1 else log_uniform(3, side / 2)
            shape = draw.ellipse if chance(0.5) else draw.rectangle
            shape((x - width, y - width, x + 1, y + width * uniform(0, 1)), colour)
    return torch.from_numpy(np.array(sheet)).permute(2, 0, 1) / 255


def random_kernel(side: int) -> Tensor:
    """Any usual blur that leaves most of a scene of this side, or a Gaussian that is cut short."""
    if chance(0.12):
        return gaussian_kernel(uniform(1.2, 5), 2 * (2 + below(4)) + 1).float()
    return any_kernel(below(4), log_uniform(0.6, min(side / 150, 2)))


def measured(pixels: Tensor, kernel: Tensor) -> Measurements:
    blur = KnownBlur(UniformBlur(kernel[None, None].double()))
    return Measurements(pixels, None, blur, None, Settings())


def modelled(image: Measurements, prior: BuiltInPrior, doubts: Doubts) -> ImageModel:
    return model_under(doubts, image, Settings(prior), GaussianLikelihood(), prior)


def restored(
    case: Case, model: ImageModel, region: tuple[range, range], iterations: int | None = None
) -> Tensor:
    """Restore a part of the observation with a model that was chosen for all of it."""
    box = ..., *(slice(span.start, span.stop) for span in region)
    kinds = model.sensor.kinds
    sensor = replace(model.sensor, kinds=None if kinds is None else kinds[box])
    model = replace(model, sensor=sensor, settings=replace(model.settings, iterations=iterations))
    images, _ = run_models(case.observed[None][box], None, [model], lambda done, total: None)
    return images[0].clamp(0, 1)
