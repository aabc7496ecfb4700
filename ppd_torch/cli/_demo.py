"""Blur and restore an image that comes with PyWavelets: with a known blur, and an unknown one."""

import time
from argparse import Namespace
from typing import Any

import numpy as np

from ppd_torch.cli._console import UsageError
from ppd_torch.cli.pipeline._records import claim
from ppd_torch.cli.views._collage import collage, save
from ppd_torch.cli.views._display import blur_caption, kernel_image
from ppd_torch.datasets import rescale

_SIGMA, _NOISE = 2.0, 0.01
_NAMES = ("original", "blurred", "restored", "shaken", "steadied", "before-after")


def run(options: Namespace) -> int:
    paths = {name: options.folder / f"{name}.png" for name in _NAMES}
    if options.folder.exists() and not options.folder.is_dir():
        raise UsageError(f"{options.folder} is a file; name a folder")
    for path in paths.values():
        try:
            claim(path, options.overwrite)
        except ValueError as error:
            raise UsageError(str(error)) from None

    import pywt.data

    from ppd_torch.operators import gaussian_kernel

    original = pywt.data.camera()[..., None]

    def psnr(image: np.ndarray) -> float:
        return float(10 * np.log10(255**2 / np.mean((image.astype(float) - original) ** 2)))

    gaussian, shake = gaussian_kernel(_SIGMA).numpy(), _shake_kernel()
    blurred, restored, _, seconds = _blur_and_restore(original, gaussian, psf=gaussian)
    print(f"A Gaussian blur of {_SIGMA:g} pixels with noise {_NOISE:g}, undone in {seconds:.1f} s")
    known = [(f"blurred: PSNR {psnr(blurred):.2f} dB", blurred)]
    known.append((f"restored: PSNR {psnr(restored):.2f} dB", restored))
    print(*(label for label, _ in known), sep="\n", flush=True)

    shaken, steadied, info, seconds = _blur_and_restore(original, shake, psf="auto")
    (estimate,) = info.blur
    found = blur_caption(estimate.kind, estimate.size)
    print(f"\nAn unknown blur, found ({found}) and undone in {seconds:.1f} s")
    print(f"shaken to steadied: the PSNR rises from {psnr(shaken):.2f} to {psnr(steadied):.2f}")
    unknown = [(f"shaken: PSNR {psnr(shaken):.2f} dB", shaken)]
    unknown.append((f"steadied, with the blur unknown: PSNR {psnr(steadied):.2f} dB", steadied))
    kernels = [
        ("the true blur", shake),
        (f"the blur that was found: {found}", estimate.kernel.cpu().numpy()),
    ]

    sheet = collage([known, unknown, [(label, kernel_image(k, 128)) for label, k in kernels]])
    images = original, blurred, restored, shaken, steadied, sheet
    for path, pixels in zip(paths.values(), images, strict=True):
        save(path, pixels, options.overwrite)
    print(f"\nSee {paths['before-after']}")
    return 0


def _shake_kernel() -> np.ndarray:
    """The trace of a hand that drifts along a curve during the exposure."""
    moments = np.linspace(0, 1, 2000)
    path = np.stack([6 * np.sin(5 * moments), 15 * moments + 3 * np.cos(7 * moments)])
    path -= path.mean(1, keepdims=True)
    # Each point of the path is shared among the four pixels around it.
    rows, columns = (1 - np.abs(np.arange(-10, 11)[:, None] - path[:, None])).clip(0)
    return rows @ columns.T / len(moments)


def _blur_and_restore(
    original: np.ndarray, kernel: np.ndarray, psf: Any
) -> tuple[np.ndarray, np.ndarray, Any, float]:
    """The blurred and the restored image, the `DeblurInfo`, and the seconds that restoring took."""
    import torch

    from ppd_torch.cli._device import choose_device
    from ppd_torch.datasets import BlurredPairs
    from ppd_torch.operators import Blur
    from ppd_torch.restore import deblur

    sharp = torch.from_numpy(rescale(original[..., 0], np.float32))
    pairs = BlurredPairs([sharp], Blur(kernel, "symmetric"), _NOISE)
    blurred = rescale(pairs[0][0].numpy(), np.uint8)
    start = time.perf_counter()
    observed = torch.from_numpy(blurred).to(choose_device("auto"))
    restored, info = deblur(observed, psf, return_info=True)
    pixels = restored.cpu().numpy()
    return blurred[..., None], pixels[..., None], info, time.perf_counter() - start
