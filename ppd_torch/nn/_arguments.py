"""What the layers accept, and the precision that they compute in."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.checks import check_input


def check_images(images: Tensor, layer: object) -> None:
    check_input(images, 2, layer)
    if images.ndim != 4 or images.numel() == 0:
        raise ValueError(
            f"{type(layer).__name__} takes a non-empty batch (B, C, H, W), not "
            f"{tuple(images.shape)}; add the missing axes, as in image[None]"
        )


def without_autocast(like: Tensor) -> AbstractContextManager[Any]:
    if like.is_meta:
        return nullcontext()
    return torch.autocast(like.device.type, enabled=False)
