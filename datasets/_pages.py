"""A decoded file: its pixels as displayed, and all that is needed to write it back."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ppd_torch.datasets._metadata import Metadata

MODEL_CHANNELS = {"gray": 1, "rgb": 3, "lab": 3, "cmyk": 4}

# EXIF orientation: swap the axes or not, then step through rows and columns in these directions.
_TURNS = {
    1: (False, 1, 1),
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}


@dataclass(eq=False)
class Page:
    """One page or frame. Integer samples span the whole range of their type."""

    pixels: np.ndarray  # (H, W, C), upright, without alpha
    alpha: np.ndarray | None = None  # (H, W), not multiplied into the pixels
    model: str = "gray"  # what the leading channels mean; a TIFF may have further ones
    metadata: Metadata = field(default_factory=Metadata)
    milliseconds: float = 100  # how long an animation shows it
    auxiliary: bool = False  # a thumbnail or a mask, to be carried along untouched
    no_data: float | None = None  # the value that marks a pixel as unmeasured
    native: Any = None  # what only the format it was read from can store

    @classmethod
    def from_stored(
        cls,
        samples: np.ndarray,
        metadata: Metadata | None = None,
        model: str | None = None,
        alpha_index: int | None = None,
    ) -> "Page":
        """Make a page of (H, W[, C]) samples. With no model, 2 and 4 channels end in alpha."""
        metadata = metadata or Metadata()
        samples = np.atleast_3d(samples)
        if model is None:
            channels = samples.shape[2]
            model = "rgb" if channels in (3, 4) else "gray"
            alpha_index = channels - 1 if channels in (2, 4) else None
        swap, down, across = _TURNS[metadata.orientation]
        samples = (samples.swapaxes(0, 1) if swap else samples)[::down, ::across]
        alpha = None
        if alpha_index is not None:
            alpha = samples[..., alpha_index].copy()
            samples = np.delete(samples, alpha_index, axis=2)
        return cls(_packed(samples), alpha, model, metadata)

    def with_alpha(self, index: int | None = None) -> np.ndarray:
        """The upright (H, W, C) samples, with alpha at `index` or last."""
        if self.alpha is None:
            return self.pixels
        return np.insert(self.pixels, index or self.pixels.shape[2], self.alpha, axis=2)

    def stored(self, alpha_index: int | None = None) -> np.ndarray:
        """The samples turned back the way that the metadata says they are stored."""
        swap, down, across = _TURNS[self.metadata.orientation]
        samples = self.with_alpha(alpha_index)[::down, ::across]
        return _packed(samples.swapaxes(0, 1) if swap else samples)


@dataclass(eq=False)
class DecodedFile:
    format: str
    pages: list[Page]
    lossy: bool = False
    plays: int = 0  # how often an animation runs; 0 is for ever
    native: Any = None
    notes: list[str] = field(default_factory=list)  # what could not be kept

    @property
    def main_pages(self) -> list[Page]:
        return [page for page in self.pages if not page.auxiliary]

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)


def _packed(samples: np.ndarray) -> np.ndarray:
    """In row order. NumPy lets an axis of length 1 have any stride; codecs and torch do not."""
    flat = np.require(samples, requirements=["C", "W"]).reshape(-1)
    return (flat.copy() if flat.size == 1 else flat).reshape(samples.shape)


def white(dtype: DTypeLike) -> float:
    """The sample that stands for 1."""
    dtype = np.dtype(dtype)
    return int(np.iinfo(dtype.name).max) if dtype.kind in "iu" else 1


def rescale(samples: np.ndarray, dtype: DTypeLike, source_white: float | None = None) -> np.ndarray:
    """Convert samples so that white stays white. Integers round and saturate."""
    dtype = np.dtype(dtype)
    source_white = source_white or white(samples.dtype)
    if dtype == samples.dtype and source_white == white(dtype):
        return samples
    if dtype.kind == "f":
        result = samples.astype(np.promote_types(dtype, np.float32))
        result /= source_white
        return result.astype(dtype, copy=False)
    lowest, highest = np.iinfo(dtype.name).min, np.nextafter(float(white(dtype)), 0)
    result = np.empty(samples.shape, dtype)
    for top in range(0, len(samples), 256):  # In strips, as float64 is eight times the size.
        strip = samples[top : top + 256].astype(np.float64) * (white(dtype) / source_white)
        result[top : top + 256] = np.rint(strip.clip(lowest, highest))
    return result


def widen(samples: np.ndarray, maximum: int) -> np.ndarray:
    """Stretch samples of an odd depth, 0 to `maximum`, over the next whole unsigned type."""
    return rescale(samples, np.min_scalar_type(maximum), maximum)
