"""The noise, the contrast and the compression of an image, measured on a few windows of it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ppd_torch.estimate.sensor._jpeg import quantiser_step
from ppd_torch.estimate.sensor._noise import (
    colour_difference,
    correlated_noise,
    flat_block_noise,
    halve,
    notch_noise,
    shell_noise,
)
from ppd_torch.estimate.sensor._spectrum import (
    QUIETEST,
    QUIETEST_OF_SECOND_OCTAVE,
    KernelResponse,
    Power,
    fine_contrast,
    measure_power,
    response,
    wiener_gain,
)

_STOPPED = 0.02  # A band in which |K|² is below this shows only the noise.
# An error's harm is the standard deviation of the white noise that would spoil a result as much.
_JPEG_NOISE = 0.55  # This is the harm of compression, per quantiser step.
_KERNEL_ERROR = 0.01  # Even the best kernel does this much harm, per unit of contrast.
_UNBLURRED_HARM, _CORRELATED_HARM = 0.25, 1.25


@dataclass(frozen=True)
class Details:
    """The measurements behind the statistics, for windows scaled to a range of 1.

    They are of the luminance: the sum of the channels over the root of their number.
    """

    power: Power
    contrast: float
    white_noise: float
    noise: float
    jpeg_step: float
    windows: NDArray


@dataclass(frozen=True)
class ImageStatistics:
    """`noise`, `contrast` and `mean` are in the image's units; the rest has none."""

    blur: KernelResponse
    mean: float
    noise: float = 0.0
    contrast: float = 0.0  # c, where the sharp luminance has the power spectrum c²/|f|²
    colourfulness: float = 1.0  # variation of chrominance over that of luminance
    fineness: float = 0.6  # c at the finest scales that can be restored, over c at coarse ones
    noise_excess: float = 1.0  # the noise over its white part
    copies: int = 1  # the number of channels if they are all the same
    details: Details | None = None  # None for an image without any variation


def image_statistics(windows: NDArray, valid: NDArray, kernel: NDArray) -> ImageStatistics:
    """Measure (n, channels, h, w) windows blurred by a (channels or 1, h, w) kernel.

    Pixels that are not `valid`, (n, h, w), must have been filled in smoothly.
    """
    blur = response(kernel, windows.shape[2:])
    low, high = float(windows.min()), float(windows.max())
    if low == high:
        return ImageStatistics(blur, mean=low)
    span, channels = high - low, windows.shape[1]
    windows = ((windows - low) / span).astype(np.float32, copy=False)
    luminance = windows.sum(1) / np.float32(np.sqrt(channels))
    grey = all(np.array_equal(windows[:, 0], windows[:, c]) for c in range(1, channels))
    difference = colour_difference(windows) if channels == 3 and not grey else None
    power = measure_power(luminance, valid & _varies(luminance), blur)
    step = quantiser_step(windows, valid)

    stops = blur.leak < _STOPPED and min(luminance.shape[1:]) >= 16
    if stops:
        white = float(np.sqrt(power.bands[QUIETEST]))
        misfit = _misfit(power, blur, white, np.count_nonzero(windows == 1) / windows.size)
    else:
        white, misfit = flat_block_noise(luminance, valid), 0.0
        if difference is not None and not step:  # JPEG smooths the colours.
            white = min(white, 1.05 * flat_block_noise(difference, valid))
    signal = max(power.coarse - white**2, 0.1 * power.coarse, 1e-20)
    contrast = float(np.sqrt(signal / blur.coarse_expected))
    noise = max(
        white, misfit, _not_white(luminance, difference, power, blur, contrast, white, stops)
    )
    copies = channels if grey else 1
    # Without a blur to undo, nothing amplifies the errors of compression and of the kernel.
    floor = max(_JPEG_NOISE * step, _KERNEL_ERROR * contrast / copies**0.5)
    floor *= max(1 - blur.energy, 0) ** 0.5
    noise = max(noise, floor * copies**0.5)
    gain = wiener_gain(blur, noise / contrast)
    return ImageStatistics(
        blur,
        mean=low + span * float(luminance.mean()) / channels**0.5,
        noise=span * noise / copies**0.5,
        contrast=span * contrast,
        colourfulness=0.0 if grey else _colourfulness(halve(halve(windows)), white),
        fineness=fine_contrast(power, blur, gain, white) / contrast,
        noise_excess=max(noise / max(white, 1e-4), 1),
        copies=copies,
        details=Details(power, contrast, white, noise, step, windows),
    )


def _not_white(
    luminance: NDArray,
    difference: NDArray | None,
    power: Power,
    blur: KernelResponse,
    contrast: float,
    white: float,
    stops: bool,
) -> float:
    """Estimate correlated noise, such as demosaicing leaves, as the white noise of equal harm.

    Return 0 if the noise looks white.
    """
    if difference is not None:
        level = correlated_noise(difference)
    else:
        # Grey texture looks like such noise, unless the blur would have removed it. Noise also
        # fills the frequencies of its octave that the blur passes least, and texture does not.
        level = min(
            correlated_noise(luminance), float(power.cells[QUIETEST_OF_SECOND_OCTAVE]) ** 0.5
        )
        if level < 0.5 * contrast * blur.textured**0.5:
            level = 0.0
    if stops:
        level = max(level, shell_noise(power, blur, contrast))
    return _CORRELATED_HARM * level if level > 1.4 * white else 0.0


def _misfit(power: Power, blur: KernelResponse, white: float, saturated: float) -> float:
    """Estimate what the kernel does not explain, as the white noise of equal harm."""
    notch = notch_noise(power, blur) / (1 + 10 * saturated)  # Clipping fills the notches too.
    # Edges that escaped the blur, such as a frame's, show only in the arithmetic mean.
    unblurred = float((power.spectrum * blur.averages[QUIETEST].numpy()).sum()) ** 0.5
    # Near the noise a full notch may be chance; well above it, the kernel is surely wrong.
    return max(notch, 3 * notch - 2.1 * white, _UNBLURRED_HARM * unblurred)


def _varies(windows: NDArray) -> NDArray:
    """Return False where a row is flat for 8 pixels. Clipped or blank areas hide the noise."""
    flat = windows[..., 1:] == windows[..., :-1]
    for shift in (1, 2, 4):
        flat = flat[..., shift:] & flat[..., :-shift]
    missing = windows.shape[-1] - flat.shape[-1]
    if not flat.size:
        return np.ones(windows.shape, bool)
    return ~np.pad(flat, ((0, 0), (0, 0), (missing // 2, missing - missing // 2)), "edge")


def _colourfulness(means: NDArray, noise: float) -> float:
    """Compare how chrominance and luminance vary between neighbours in reduced windows."""
    if min(means.shape[2:]) < 2:
        return ImageStatistics.colourfulness
    steps = np.stack([np.diff(means, axis=2)[..., 1:], np.diff(means, axis=3)[..., 1:, :]])
    channels, from_noise = means.shape[1], 2 * noise**2
    bright = float(np.square(steps.sum(2)).mean()) / channels + 1e-12
    colour = (float(np.square(steps).mean()) * channels - bright) / (channels - 1)
    return (
        max(colour - from_noise, 0.1 * colour, 0) / max(bright - from_noise, 0.1 * bright)
    ) ** 0.5
