"""Blur and restore an image that comes with PyWavelets."""

import time
from argparse import Namespace

import numpy as np

from ppd_torch.cli._console import UsageError
from ppd_torch.cli.pipeline._records import claim
from ppd_torch.cli.views._collage import collage, save
from ppd_torch.datasets import rescale

_SIGMA, _NOISE = 2.0, 0.01
_NAMES = ("original", "blurred", "restored", "before-after")


def run(options: Namespace) -> int:
    paths = [options.folder / f"{name}.png" for name in _NAMES]
    if options.folder.exists() and not options.folder.is_dir():
        raise UsageError(f"{options.folder} is a file; name a folder")
    for path in paths:
        try:
            claim(path, options.overwrite)
        except ValueError as error:
            raise UsageError(str(error)) from None

    import pywt.data
    import torch

    from ppd_torch.cli._device import choose_device
    from ppd_torch.datasets import BlurredPairs
    from ppd_torch.operators import GaussianBlur
    from ppd_torch.restore import deblur

    original = pywt.data.camera()[..., None]
    blur = GaussianBlur(sigma=_SIGMA, boundary="symmetric")
    sharp = torch.from_numpy(rescale(original[..., 0], np.float32))
    blurred = rescale(BlurredPairs([sharp], blur, _NOISE)[0][0].numpy(), np.uint8)
    start = time.perf_counter()
    restored = deblur(torch.from_numpy(blurred).to(choose_device("auto")), blur.kernel).cpu()
    seconds = time.perf_counter() - start

    images = {"blurred": blurred[..., None], "restored": restored.numpy()[..., None]}
    panels = [(f"{name}: PSNR {_psnr(p, original):.2f} dB", p) for name, p in images.items()]
    for path, pixels in zip(paths, (original, *images.values(), collage([panels])), strict=True):
        save(path, pixels, options.overwrite)
    print(f"A Gaussian blur of {_SIGMA:g} pixels with noise {_NOISE:g}, undone in {seconds:.1f} s")
    print(*(label for label, _ in panels), f"See {paths[-1]}", sep="\n")
    return 0


def _psnr(image: np.ndarray, original: np.ndarray) -> float:
    return float(10 * np.log10(255**2 / np.mean((image.astype(float) - original) ** 2)))
