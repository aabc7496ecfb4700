"""The frames of a burst, read on the first one's grid and at its exposure."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ppd_torch.core.items import last_axes
from ppd_torch.core.pixels import as_floats, mask_in, masked
from ppd_torch.estimate import align, enlarged, without_intruders
from ppd_torch.imaging import Exposure, Pool, ToneCurve, fill_holes, pooled_kernel
from ppd_torch.restore._tiles import axis_spans

_LARGEST_COMPARED = 1536  # Frames are aligned on copies with at most this many pixels a side.
_SPLINE_REACH, _OVERLAP = 6, 16
_BRIGHTER = 0.95
_POOLED_PIXELS = 2e6  # in the tiles of all the frames together


class Reduced(NamedTuple):
    """The light and the (h, w) blur of a frame, this many times smaller, as it is aligned."""

    light: Tensor
    blur: Tensor
    factor: int


@dataclass(frozen=True)
class Frame:
    """One frame as it was given, and what was measured of it.

    Attributes:
        pixels, mask: (C, H, W) and (1, H, W), on the CPU.
        kernel: (C or 1, h, w), as the frame shows it once it lies on the first one's grid.
        zoom: How many times finer than the pixels the kernel's taps are.
        noise: Its standard deviation once the tone curve is undone, at its own exposure.
        white: The value at which it is clipped, or infinity.
        matrix, gain, offset: As in `Alignment`.
    """

    pixels: Tensor
    mask: Tensor | None
    kernel: Tensor
    zoom: int
    noise: float
    tone: ToneCurve
    white: float
    matrix: NDArray = field(default_factory=lambda: np.eye(3))
    gain: NDArray = field(default_factory=lambda: np.ones(1))
    offset: NDArray = field(default_factory=lambda: np.zeros(1))

    @property
    def shift(self) -> NDArray:
        """The fraction of a pixel by which `read` leaves the frame displaced.

        A frame that was only shifted is thus not interpolated, and keeps its aliased detail.
        """
        middle = np.append((np.array(self.pixels.shape[1:]) - 1) / 2, 1)
        moved = np.linalg.solve(self.matrix[:2, :2], (self.matrix @ middle - middle)[:2])
        return moved.round() - moved

    def read(self, region: Sequence[range]) -> tuple[Tensor, Tensor]:
        """The light in a region of the first frame's grid, and where this frame saw it."""
        linear, size = self.matrix[:2, :2], np.array(self.pixels.shape[1:])
        shape = [len(span) for span in region]
        origin = self.matrix[:2] @ [*([span.start for span in region] - self.shift), 1]
        corners = origin + np.array([[0, 0], [0, shape[1]], [shape[0], 0], shape]) @ linear.T
        low = (corners.min(0).astype(int) - _SPLINE_REACH).clip(0, size - 1)
        high = (corners.max(0).astype(int) + _SPLINE_REACH).clip(low + 1, size)
        box = (slice(None), *map(slice, low, high))
        values = self._light(box)
        usable = masked(torch.ones_like(values[:1]), mask_in(self.mask, box), 0.0)
        if self.gain.mean() < _BRIGHTER:  # The first frame still shows what this one has clipped.
            usable *= as_floats(self.pixels[box]).amax(0) < self.white

        def moved(planes: Tensor, order: int, mode: str) -> Tensor:
            each = [
                ndimage.affine_transform(p, linear, origin - low, shape, order=order, mode=mode)
                for p in planes.numpy()
            ]
            return torch.from_numpy(np.stack(each))

        gain, offset = (
            torch.from_numpy(x).to(values)[:, None, None] for x in (self.gain, self.offset)
        )
        seen = moved(usable, 1, "grid-constant") > 0.9
        return offset.addcmul(moved(values, 3, "mirror"), gain), seen

    def exposure(self, scale: int) -> Exposure:
        """How the frame saw a scene with this many times as many pixels a side."""
        # A kernel that was found in the frame's own pixels enlarges to a scene of the same area.
        shift = scale * self.shift - (scale / self.zoom - 1) / 2
        kernel = resampled(self.kernel, np.eye(2) * self.zoom / scale)
        return Exposure(kernel, (shift[0], shift[1]), self.noise * float(self.gain.mean()))

    def reduced(self) -> Reduced:
        factor = -(-max(self.pixels.shape[1:]) // _LARGEST_COMPARED)
        rows = 256 * factor
        strips = (
            (slice(None), slice(top, top + rows)) for top in range(0, self.pixels.shape[1], rows)
        )
        light = torch.cat([avg_pool2d(self._light(s), factor, ceil_mode=True) for s in strips], 1)
        return Reduced(
            light, resampled(self.kernel, np.eye(2) * self.zoom * factor).mean(0), factor
        )

    def aligned_with(self, first: Reduced) -> "Frame | None":
        """This frame with its place and exposure, or None if it shows another scene."""
        light, blur, factor = self.reduced()
        found = align(first.light, light, (first.blur, blur))
        if not found.matches:
            return None
        matrix = enlarged(found.matrix, factor)
        kernel = resampled(self.kernel, matrix[:2, :2])
        return replace(self, kernel=kernel, matrix=matrix, gain=found.gain, offset=found.offset)

    def _light(self, box: tuple) -> Tensor:
        values = as_floats(self.pixels[box])[None]
        return self.tone.decode(fill_holes(values, mask_in(self.mask, (None, *box)))[0])


def pooled_image(
    frames: Sequence[Frame], scale: int, device: torch.device
) -> tuple[Tensor, Tensor]:
    """The frames as one (C, H, W) image and its kernel, without what only some of them show."""
    exposures, (channels, *size) = [own.exposure(scale) for own in frames], frames[0].pixels.shape
    kernel = pooled_kernel(exposures)
    overlap = max(kernel.shape[1:]) // scale + _OVERLAP
    dtype = as_floats(frames[0].pixels[:, :1, :1]).dtype
    image = torch.empty(channels, *(scale * n for n in size), dtype=dtype, device=device)
    # The more frames there are, the smaller are the tiles, so that the work takes level memory.
    side = max(int((_POOLED_PIXELS / len(frames)) ** 0.5) // scale, 8 * overlap)
    for spans in product(*(axis_spans(length, side, overlap, False) for length in size)):
        read = [own.read([span.read for span in spans]) for own in frames]
        values, seen = ([part[n].to(device) for part in read] for n in (0, 1))
        without_intruders(pool := Pool(values, seen, exposures, scale))
        kept = pool.image()[last_axes(span.in_tile(scale) for span in spans)]
        image[last_axes(span.in_image(scale) for span in spans)] = frames[0].tone.encode(kept)
    return image, kernel


def resampled(kernel: Tensor, matrix: NDArray) -> Tensor:
    """The (C, h, w) kernel whose tap at an offset p from the centre is this one's at `matrix` p."""
    if np.abs(matrix - np.eye(2)).max() * max(kernel.shape) < 0.1:
        return kernel
    # Each new tap is the mean of several samples, so that a reduction loses no thin trail.
    fine = 2 * int(np.abs(matrix).max() / 1.5) + 1
    half = np.array(kernel.shape[1:]) // 2
    reach = np.ceil(np.abs(np.linalg.inv(matrix)) @ (half + 1.5)).astype(int)
    shape, step = fine * (2 * reach + 1), matrix / fine
    planes = [
        ndimage.affine_transform(own, step, half - step @ (shape // 2), shape, mode="grid-constant")
        for own in kernel.double().numpy()
    ]
    taps = avg_pool2d(torch.from_numpy(np.stack(planes)), fine).to(kernel)
    return taps / taps.sum((1, 2), keepdim=True)
