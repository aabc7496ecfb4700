"""Sharp pictures, what a camera makes of them, and scores."""

import io
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ppd_torch.datasets import ImageFiles
from ppd_torch.operators import Blur


class Case(NamedTuple):
    truth: Tensor  # (C, H, W)
    observed: Tensor
    kernel: Tensor
    mask: Tensor | None = None


def read_scenes(folder: Path, count: int, side: int) -> list[Tensor]:
    """The middles of `count` pictures, evenly spread over the folder."""
    files = ImageFiles(folder)
    chosen = np.linspace(0, len(files), min(count, len(files)), endpoint=False).astype(int)
    return [_middle(files[index], side) for index in chosen.tolist()]


def _middle(picture: Tensor, side: int) -> Tensor:
    top, left = (max(length - side, 0) // 2 for length in picture.shape[1:])
    colours = 3 if len(picture) >= 3 else 1
    return picture[:colours, top : top + side, left : left + side].float()


def blurred(scene: Tensor, kernel: Tensor) -> Case:
    """The blur sees past the frame, as a lens does."""
    observed = Blur(kernel, "valid")(scene)
    top, left = ((side - 1) // 2 for side in kernel.shape)
    truth = scene[:, top : top + observed.shape[1], left : left + observed.shape[2]]
    return Case(truth, observed, kernel)


def photographed(scene: Tensor, kernel: Tensor, noise: float) -> Case:
    case = blurred(scene, kernel)
    return case._replace(observed=eight_bit(noisy(case.observed, noise)))


def noisy(picture: Tensor, noise: float) -> Tensor:
    return picture + noise * torch.randn_like(picture)


def eight_bit(picture: Tensor) -> Tensor:
    return (picture.clamp(0, 1) * 255).round() / 255


def as_jpeg(picture: Tensor, quality: int) -> Tensor:
    file = io.BytesIO()
    pixels = (picture * 255).round().byte().permute(1, 2, 0).squeeze(2).numpy()
    Image.fromarray(pixels).save(file, "JPEG", quality=quality)
    return torch.from_numpy(np.atleast_3d(np.array(Image.open(file)))).permute(2, 0, 1) / 255


def demosaiced(picture: Tensor) -> Tensor:
    """Sample through a Bayer filter, and interpolate each channel linearly."""
    if len(picture) != 3:
        return picture
    sites = torch.zeros_like(picture)
    sites[0, ::2, ::2] = sites[1, ::2, 1::2] = sites[1, 1::2, ::2] = sites[2, 1::2, 1::2] = 1
    tent = torch.tensor([1.0, 2.0, 1.0])
    spread = Blur(tent.outer(tent), "zeros")
    return torch.where(sites > 0, picture, spread(picture * sites) / spread(sites))


def psnr(estimate: Tensor, truth: Tensor) -> float:
    return -10 * math.log10(float((estimate.clamp(0, 1) - truth.clamp(0, 1)).square().mean()))


def each_psnr(restore: Callable[[Case], Tensor], cases: Sequence[Case]) -> np.ndarray:
    return np.array([psnr(restore(case), case.truth) for case in cases])


def mean_psnr(restore: Callable[[Case], Tensor], cases: Sequence[Case]) -> float:
    return float(each_psnr(restore, cases).mean())


def best_score(score: Callable[[float], float], guess: float, factor: float = 2**0.5) -> float:
    """The peak of a score over a positive setting, climbing from `guess` by this factor."""
    best = score(guess)
    for step in (factor, 1 / factor):
        setting = guess
        while (trial := score(setting * step)) > best + 1e-3:
            best, setting = trial, setting * step
        if setting != guess:
            break
    return best


def print_row(*cells: object) -> None:
    """One row of a Markdown table."""
    texts = [f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells]
    print("|", " | ".join(texts), "|", flush=True)


def print_header(*cells: object) -> None:
    print()
    print_row(*cells)
    print("|" + "---|" * len(cells))
