"""--same-blur: one estimate for all frames, except those whose own pixels contradict it."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from ppd_torch.cli.kernels._unknown import BlurSearch
from ppd_torch.core.notes import Note
from ppd_torch.restore import BlurEstimate, estimate_blur

# A scene's power falls with the frequency to one of these powers.
_SLOPES = np.array([1.5, 2.0, 2.5, 3.0])
_NOISE_LEVELS = np.logspace(-4, 4, 17)  # over the scene's power at one cycle a pixel
_LEAK = 3e-3  # of the scene's power passes a kernel's zeros, since the kernel is not exact
_MARGIN = 0.03  # nats for each frequency, by which the blur must lose
_LEAST_SIDE = 64
_UNSHARED = Note(
    "left alone because its blur is not that of the others; try it without --same-blur", True
)


@dataclass(frozen=True, kw_only=True)
class SharedBlur(BlurSearch):
    """A search that has been made once for the whole run."""

    estimate: BlurEstimate

    def argument_for(self, image: Tensor, mask: Tensor | None) -> BlurEstimate:
        shared = self.estimate
        if shared.kind in ("none", "stars"):  # The spectrum of a sky does not fall as a scene's.
            return shared
        pixels = image[0].movedim(0, -1).cpu().numpy()
        usable = None if mask is None else mask[0, 0].cpu().numpy()
        if not contradicts(pixels, usable, shared.kernel.cpu().numpy()):
            return shared
        own = estimate_blur(image[0], self.kind, self.max_size, mask=usable)
        return (
            own if own.kind == "none" else BlurEstimate(torch.ones(1, 1), "none", 0, (_UNSHARED,))
        )


def contradicts(pixels: np.ndarray, usable: np.ndarray | None, kernel: np.ndarray) -> bool:
    """Whether the spectrum of (H, W, C) pixels is likelier without an (h, w) kernel than with it.

    A frame that is sharp, or blurred in another way, has detail at frequencies that this blur
    would have removed. One that is too small or too plain to tell contradicts nothing.
    """
    side = min(max(_LEAST_SIDE, 3 * max(kernel.shape)), *pixels.shape[:2])
    power = _power(pixels, usable, side) if side > max(kernel.shape) + 16 else None
    if power is None:
        return False
    frequency = np.hypot(*np.meshgrid(fft.rfftfreq(side), fft.fftfreq(side)))
    # Cameras smooth and compress the finest detail, and the window smears the coarsest.
    is_telling = (frequency > 2 / side) & (frequency < min(0.35, 8 / max(kernel.shape)))
    passed = np.abs(fft.rfft2(kernel / kernel.sum(), (side, side))) ** 2 + _LEAK
    power, frequency, passed = (values[is_telling] for values in (power, frequency, passed))
    return _surprise(power, frequency, passed) > _surprise(power, frequency, 1) + _MARGIN


def _power(pixels: np.ndarray, usable: np.ndarray | None, side: int) -> np.ndarray | None:
    """The mean spectrum of patches from all over the image, or None if none is whole and varied."""
    window, spectra = np.outer(np.hanning(side), np.hanning(side)), []
    starts = (np.linspace(0, n - side, min(2 * n // side, 6), dtype=int) for n in pixels.shape[:2])
    for top, left in zip(*map(np.ravel, np.meshgrid(*starts)), strict=True):
        place = np.s_[top : top + side, left : left + side]
        patch = pixels[place].mean(2, dtype=float)
        if (usable is None or usable[place].all()) and patch.std() > 0:
            spectra.append(np.abs(fft.rfft2((patch - patch.mean()) * window)) ** 2)
    return np.mean(spectra, 0) if spectra else None


def _surprise(power: np.ndarray, frequency: np.ndarray, passed: np.ndarray | float) -> float:
    """Whittle's negative log-likelihood, for the slope, noise and contrast that make it least."""
    scenes = passed * frequency ** -_SLOPES[:, None, None]
    expected = scenes + _NOISE_LEVELS[:, None]
    return float((np.log((power / expected).mean(-1)) + np.log(expected).mean(-1)).min())
