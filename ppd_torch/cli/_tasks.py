"""What each command does to a batch of images."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from ppd_torch.cli._console import UsageError
from ppd_torch.datasets import add_noise, rescale
from ppd_torch.operators import Blur, disk_kernel, gaussian_kernel, motion_kernel

_DEBLUR_OPTIONS = (
    *("noise", "weight", "strength", "prior", "boundary"),
    *("method", "iterations", "likelihood", "linear_light"),
)
Results = list[dict[str, Any]]


class Task(Protocol):
    def __call__(
        self, images: Tensor, mask: Tensor | None, keys: Sequence[object], tile: int | None
    ) -> tuple[Tensor, Results]:
        """Change (B, C, H, W) images, keeping their dtype. `keys` tell them apart."""
        ...


def make_kernel(options: Namespace, measured: np.ndarray | None) -> Tensor | None:
    if options.gaussian:
        return gaussian_kernel(options.gaussian, options.size)
    if options.disk:
        return disk_kernel(options.disk)
    if options.motion:
        return motion_kernel(*options.motion)
    return None if measured is None else torch.from_numpy(measured)


def _for_channels(kernel: Tensor | None, channels: int) -> Tensor | None:
    if kernel is None or kernel.ndim == 2 or len(kernel) == channels:
        return kernel
    if channels == 1:
        return kernel.mean(0)
    raise ValueError(f"it has {channels} channels and the kernel {len(kernel)}; give a grey kernel")


class Restore:
    def __init__(self, kernel: Tensor | None, options: Namespace) -> None:
        self.kernel = kernel
        given = {name: getattr(options, name) for name in _DEBLUR_OPTIONS}
        self.arguments = {name: value for name, value in given.items() if value is not None}

    def __call__(
        self, images: Tensor, mask: Tensor | None, keys: Sequence[object], tile: int | None
    ) -> tuple[Tensor, Results]:
        from ppd_torch.restore import deblur

        kernel = _for_channels(self.kernel, images.shape[1])
        arguments = {"tile": tile, "return_info": True, **self.arguments}
        try:
            restored, info = deblur(images, kernel, mask=mask, **arguments)
        except ValueError as error:
            # If a harmless image draws the same complaint, it is about the flags.
            try:
                deblur(torch.full((1, images.shape[1], 32, 32), 0.5), kernel, **arguments)
            except ValueError as again:
                if again.args == error.args:
                    raise UsageError(str(error)) from None
            raise error from None
        names = ("noise", "weight", "iterations", "converged")
        rows = zip(*(getattr(info, name).tolist() for name in names), strict=True)
        return restored, [dict(zip(names, row, strict=True)) for row in rows]


class Degrade:
    def __init__(self, kernel: Tensor | None, options: Namespace) -> None:
        self.kernel, self.boundary = kernel, options.boundary or "symmetric"
        self.noise, self.seed = options.noise or 0.0, options.seed or 0

    def __call__(
        self, images: Tensor, mask: Tensor | None, keys: Sequence[object], tile: int | None
    ) -> tuple[Tensor, Results]:
        channels = images.shape[1]
        kernel = _for_channels(self.kernel, channels)
        kernel = torch.ones(1, 1) if kernel is None else kernel
        blurs = [Blur(taps, self.boundary) for taps in kernel.expand(channels, -1, -1)]
        # Plane by plane, which bounds the memory and makes the result independent of the batch.
        planes = [
            self._degrade(plane, blurs[channel].to(images.device), key, channel)
            for image, key in zip(images.cpu().numpy(), keys, strict=True)
            for channel, plane in enumerate(image)
        ]
        degraded = torch.from_numpy(np.stack(planes)).unflatten(0, images.shape[:2])
        return degraded, [{"noise": self.noise} for _ in keys]

    def _degrade(self, plane: np.ndarray, blur: Blur, *key: object) -> np.ndarray:
        levels = torch.from_numpy(rescale(plane, np.promote_types(plane.dtype, np.float32)))
        known = levels.isfinite()
        if not known.all():  # The FFT would spread one NaN everywhere.
            levels = levels.where(known, levels[known].mean())
        blurred = blur(levels.to(blur.kernel.device)).cpu()
        return rescale(add_noise(blurred, self.noise, self.seed, *key).numpy(), plane.dtype)
