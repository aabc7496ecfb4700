"""What the layers accept, and the precision that they compute in."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from ppd_torch.core.checks import check_input


def check_images(images: Tensor, layer: object, ndim: int = 2) -> None:
    """Require a non-empty floating-point batch with channels and `ndim` spatial axes."""
    check_input(images, 2, layer)
    if images.is_complex():
        raise TypeError(
            f"with a kernel, {type(layer).__name__} takes real images; UnrolledPPD and "
            "ImplicitDeblur take complex ones with an operator, such as Blur(kernel)"
        )
    if images.ndim != 2 + ndim or images.numel() == 0:
        layout = "(B, C, H, W)" if ndim == 2 else "(B, C, Z, H, W)"
        remedy = "add the missing axes, as in image[None]"
        if images.ndim > 2 + ndim:
            remedy = "volumes need UnrolledPPD(ndim=3) or ImplicitDeblur(ndim=3)"
        raise ValueError(
            f"{type(layer).__name__} takes a non-empty batch {layout}, not "
            f"{tuple(images.shape)}; {remedy}"
        )


def without_autocast(like: Tensor) -> AbstractContextManager[Any]:
    """Switch autocast off on the device of `like`: half precision is too coarse for a solver."""
    if like.is_meta or torch.compiler.is_exporting():
        return nullcontext()
    return torch.autocast(like.device.type, enabled=False)
