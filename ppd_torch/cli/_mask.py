"""The image of --mask."""

from pathlib import Path

import numpy as np

from ppd_torch.cli._console import blaming
from ppd_torch.datasets import Limits, decode, to_gray


def read_mask(path: Path, limits: Limits) -> np.ndarray:
    """An (H, W) array that is true where the image is bright and opaque."""
    with blaming("--mask", path), path.open("rb") as file:
        page = decode(file, limits).main_pages[0]
        gray = to_gray(page)[..., 0]
        mask = gray > gray.max() / 2
        if page.alpha is not None:
            mask &= page.alpha > 0
        if not mask.any():
            raise ValueError("it is all black; paint the usable pixels white")
        return mask
