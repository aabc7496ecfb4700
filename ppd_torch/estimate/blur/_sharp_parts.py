"""Find the parts of an image that are sharper than a kernel allows, and hand them back."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn.functional import avg_pool2d, interpolate, max_pool2d, pad

from ppd_torch.core.fourier import fast_length
from ppd_torch.core.pixels import as_floats, store
from ppd_torch.estimate._regions import dilated
from ppd_torch.estimate.blur._canvas import differences, roughness, squared_modulus
from ppd_torch.estimate.blur._kernels import extent, zoomed
from ppd_torch.estimate.blur._result import BlurEstimate
from ppd_torch.imaging import fill_holes
from ppd_torch.operators import transfer_function

_LENGTH = 9  # The image is reduced until the kernel is about this long, which also lowers noise.
_CELL, _MARGIN = 4, 16  # pixels of the reduced image
_STRIP = 2**20  # pixels
_STOPPED = 0.003  # |K|² at the edge of the stop band
_TOO_SHARP = 0.1  # the share of a cell's gradients in the stop band
_ABOVE_NOISE = 10.0
# A blur leaks at most this squared gradient into its stop band, from a scene whose gradients are
# under a third of its range.
_MOST_LEAK = _STOPPED / 4 / 3**2


class Cells(NamedTuple):
    """Which square cells of an image are too sharp, which have any detail, and their side."""

    sharp: Tensor
    detailed: Tensor
    side: int


def keep_sharp_parts(observed: Tensor, restored: Tensor, estimate: BlurEstimate) -> Tensor:
    """Undo the restoration where the image never had this blur, as in a subject in focus.

    Both images are (C, H, W) of one dtype. `restored` is overwritten and returned.
    """
    sharp, detailed, cell = sharp_cells(observed, estimate.kernel)
    if not sharp.any():
        return restored
    # The ringing of a sharp edge spreads about one kernel length. Plain areas say nothing
    # themselves, so they go with what surrounds them.
    near = dilated(sharp, 2)[None, None].float()
    kept = (2 * fill_holes(near, detailed | (near > 0)) - 0.5).clamp(0, 1)
    kept = _smoothed(dilated(kept, 1))
    height, width = observed.shape[1:]
    count = max(_STRIP // (width * cell), 1)
    for first in range(0, kept.shape[2], count):
        above = min(first, 1)
        cells = kept[:, :, first - above : first + count + 1]
        if cells.any():
            rows = slice(first * cell, min((first + count) * cell, height))
            share = interpolate(cells, scale_factor=cell, mode="bilinear")[0, :, above * cell :]
            share = share[:, : rows.stop - rows.start, :width]
            given, result = observed[:, rows], restored[:, rows]
            floats = as_floats(result)
            mixed = torch.lerp(floats, as_floats(given), share.to(floats))
            store(mixed.where(mixed.isfinite(), floats), result)
    return restored


def sharp_cells(pixels: Tensor, kernel: Tensor) -> Cells:
    """A cell of a (C, H, W) image is too sharp if much of its detail is in the stop band."""
    factor = max(min(round(extent(kernel) / _LENGTH), min(pixels.shape[1:]) // 8), 1)
    grey = _reduced_grey(pixels, factor)
    kernel = zoomed(kernel.to(grey), 1 / factor)
    rows = torch.arange(-_MARGIN, len(grey) + _MARGIN, device=grey.device).clamp(0, len(grey) - 1)
    count = max(_STRIP // grey.shape[1] // _CELL, 16) * _CELL
    # The outline of a clipped light is sharp whatever the blur.
    brightest = max_pool2d(grey[None], _CELL, ceil_mode=True)[0]
    near_white = dilated(brightest >= 0.97 * brightest.amax(), 2)
    energies = grey.new_empty(2, *brightest.shape)
    for n, part in enumerate(energies.split(count // _CELL, 1)):
        strip = grey[rows[n * count : (n + 1) * count + 2 * _MARGIN]]
        part.copy_(_energies(pad(strip, (_MARGIN, _MARGIN), "replicate"), kernel))
    del grey
    stopped, total = _smoothed(energies[None])[0]
    varying = stopped[total > 1e-4 * total.mean()]
    noise = varying.kthvalue(len(varying) // 3 + 1).values if len(varying) else torch.inf
    detailed = (total > 5 * _ABOVE_NOISE * noise) & ~near_white
    sharp = (
        (stopped > _TOO_SHARP * total) & (stopped > _ABOVE_NOISE * noise + _MOST_LEAK) & ~near_white
    )
    return Cells(sharp, detailed | sharp, factor * _CELL)


def _reduced_grey(pixels: Tensor, factor: int) -> Tensor:
    """From 0 to 1. It may be as large as the image, so it is made and scaled in place."""
    count = max(_STRIP // (pixels.shape[2] * factor), 1)
    grey = as_floats(pixels[:1, :1, :1]).new_empty(
        [-(-side // factor) for side in pixels.shape[1:]]
    )
    for part, strip in zip(grey.split(count), pixels.split(count * factor, 1), strict=True):
        part.copy_(avg_pool2d(as_floats(strip).mean(0, keepdim=True), factor, ceil_mode=True)[0])
    if not torch.stack(grey.aminmax()).isfinite().all():
        grey = fill_holes(grey[None, None], grey[None, None].isfinite())[0, 0]
    low, high = grey.aminmax()
    return grey.sub_(low).div_((high - low).clamp(min=torch.finfo(grey.dtype).tiny)).float()


def _energies(strip: Tensor, kernel: Tensor) -> Tensor:
    """For each cell inside the margin, the squared gradient in the stop band and in all."""
    shape = fast_length(strip.shape[0], step=2), fast_length(strip.shape[1], step=2)
    rows, columns = (slice(_MARGIN, side - _MARGIN) for side in strip.shape)
    strip = pad(
        strip[None], (0, shape[1] - strip.shape[1], 0, shape[0] - strip.shape[0]), "replicate"
    )[0]
    stop_band = _STOPPED / (squared_modulus(transfer_function(kernel, shape)) + _STOPPED)
    # The finest detail is left out, since it is mostly noise.
    spectrum = rfft2(strip) * torch.exp(-roughness(shape, strip) / 8)
    bands = irfft2(torch.stack([spectrum * stop_band, spectrum]), shape)
    return avg_pool2d(differences(bands)[..., rows, columns].square().sum(1), _CELL, ceil_mode=True)


def _smoothed(cells: Tensor) -> Tensor:
    return avg_pool2d(pad(cells, (1, 1, 1, 1), "replicate"), 3, 1)
