"""Turn samples, volumes and kernels into images for the eye, with levels from 0 to 1."""

import numpy as np
from PIL import Image

from ppd_torch.cli.pipeline._items import WorkItem
from ppd_torch.datasets import Page, rescale, to_rgb

_COARSE_STEP = 8
_GLARING_CHANGE = 0.2  # of white. It is the same for all images, so that they can be compared.
_GAP = 4  # The white rows between the two sections of a volume.


def busiest_crop(
    item: WorkItem, side: int, restored: np.ndarray | None = None
) -> tuple[slice, slice]:
    """The rows and columns of the square in which coarse samples vary most.

    Given `restored` samples on the same grid, it is the square in which their change does.
    """
    coarsely = np.s_[..., ::_COARSE_STEP, ::_COARSE_STEP, :]
    coarse = item.pixels[coarsely].astype(np.float32)
    if restored is not None:
        coarse = np.nan_to_num(coarse, posinf=0, neginf=0) - restored[coarsely]
    if item.usable is not None:
        coarse[~item.usable[..., ::_COARSE_STEP, ::_COARSE_STEP]] = np.nan
    change = np.zeros(coarse.shape[-3:-1])
    for axis in (-3, -2):
        steps = np.abs(np.diff(coarse, axis=axis, append=coarse.take([-1], axis)))
        change += np.nan_to_num(steps, posinf=0).sum(-1).reshape(-1, *change.shape).sum(0)
    for axis in (0, 1):
        count = min(max(side // _COARSE_STEP, 1), change.shape[axis])
        change = np.lib.stride_tricks.sliding_window_view(change, count, axis).sum(-1)
    top, left = (_COARSE_STEP * int(i) for i in np.unravel_index(change.argmax(), change.shape))
    return slice(top, top + side), slice(left, left + side)


class Display:
    """Shows several versions of one crop in the same way, so that they can be compared.

    A volume is shown as its XY section above its XZ section, both through its brightest part.

    Args:
        item: The item that the crops are from.
        reference: The (H, W, C) or (Z, H, W, C) crop of the input, which decides the sections.
        restored: The same crop of a result. Its peaks are higher, so it has a say in the levels.
    """

    def __init__(self, item: WorkItem, reference: np.ndarray, restored: np.ndarray) -> None:
        self._page, self._voxel_size = item.pages[0], item.traits.voxel_size
        if reference.ndim == 4:
            light = np.nan_to_num(rescale(reference, np.float32)).sum(-1)
            self._plane = int(light.var((1, 2)).argmax())
            self._row = int(light[self._plane].var(1).argmax())
        self._is_linear = self._page.tone_curve == "linear" or reference.ndim == 4
        self._low, self._high = 0.0, 1.0
        # A photograph is shown as it is. Measurements seldom fill the range of their type.
        is_photograph = reference.dtype == np.uint8 or self._page.tone_curve == "srgb"
        is_known = np.isfinite(reference) & (reference != self._page.no_data)
        if (self._is_linear or not is_photograph) and is_known.any():
            before, after = (rescale(crop[is_known], np.float32) for crop in (reference, restored))
            low = np.percentile(before, 1)
            high = max(np.percentile(before, 99.9), np.percentile(after, 99.9))
            if low < high:
                self._low, self._high = float(low), float(high + 0.1 * (high - low))

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        """The (H, W, 3) levels of a crop."""
        if samples.ndim == 3:
            return self._levels(samples)
        across = self._levels(samples[:, self._row])
        depth, _, width = self._voxel_size
        if depth and width:  # The planes are drawn as far apart as they were.
            rows = int(np.clip(round(len(across) * depth / width), 1, 2 * across.shape[1]))
            across = across[((np.arange(rows) + 0.5) * len(across) / rows).astype(int)]
        gap = np.ones((_GAP, *across.shape[1:]), np.float32)
        return np.concatenate([self._levels(samples[self._plane]), gap, across])

    def overview(self, samples: np.ndarray, side: int) -> np.ndarray:
        """The levels of a whole image or XY section, thinned to a few times `side`."""
        plane = samples if samples.ndim == 3 else samples[self._plane]
        step = max(1, max(plane.shape[:2]) // (3 * side))
        return self._levels(plane[::step, ::step])

    def _levels(self, samples: np.ndarray) -> np.ndarray:
        is_whole = samples.shape[2] == self._page.pixels.shape[2]
        model = self._page.model if is_whole else "gray"
        colours = to_rgb(Page(samples, model=model, metadata=self._page.metadata)).pixels[..., :3]
        levels = (rescale(colours, np.float32) - self._low) / (self._high - self._low)
        levels = np.nan_to_num(levels).clip(0, 1)
        return levels ** (1 / 1.8) if self._is_linear else levels


def fitted(levels: np.ndarray, side: int) -> np.ndarray:
    """(H, W, C) levels, reduced to at most `side` pixels each way."""
    factor = min(1, side / max(levels.shape[:2]))
    size = max(1, round(factor * levels.shape[1])), max(1, round(factor * len(levels)))
    planes = map(Image.fromarray, np.moveaxis(levels.astype(np.float32), 2, 0))
    return np.stack([np.array(plane.resize(size, Image.Resampling.BOX)) for plane in planes], 2)


def change_image(before: np.ndarray, after: np.ndarray, side: int) -> np.ndarray:
    """Where two images differ, glowing from red to white on a dark copy of the first."""
    change = fitted(np.abs(after - before).mean(2, keepdims=True), side)
    glow = (3 * np.sqrt(change / _GLARING_CHANGE) - np.arange(3)).clip(0, 1)
    return np.maximum(glow, 0.2 * fitted(before.mean(2, keepdims=True), side))


def kernel_image(taps: np.ndarray, side: int) -> np.ndarray:
    """A square (side, side, 1) image of a kernel, brightened so that its faint parts show.

    Of a grid, the kernels at the corners, the edges and the middle are laid side by side, equally
    bright. Of a volume, the brightest plane is shown.
    """
    taps = taps.mean(2) if taps.ndim == 5 else taps
    if taps.ndim == 4:
        taps = taps[np.ix_(*(sorted({0, count // 2, count - 1}) for count in taps.shape[:2]))]
        taps = np.concatenate(np.concatenate(taps / taps.max((2, 3), keepdims=True), 1), 1)
    elif taps.ndim == 3:
        taps = taps[taps.max((1, 2)).argmax()]
    size = max(*taps.shape, 7) + 2
    missing = [size - length for length in taps.shape]
    square = np.pad(taps.clip(0) / taps.max(), [(n // 2, n - n // 2) for n in missing])
    resampling = Image.Resampling.NEAREST if size <= side else Image.Resampling.BOX
    resized = Image.fromarray(np.sqrt(square, dtype=np.float32)).resize((side, side), resampling)
    return np.asarray(resized)[..., None]


def blur_caption(kind: str, size: float) -> str:
    return "no blur" if kind == "none" else f"{kind}, {size:.3g} pixels"
