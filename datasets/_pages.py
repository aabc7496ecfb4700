"""A decoded file: its pixels as displayed, and all that is needed to write it back."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ppd_torch.datasets._channels import Channel
from ppd_torch.datasets._metadata import Metadata
from ppd_torch.datasets._tone import declared_tone_curve

MODEL_CHANNELS = {"gray": 1, "rgb": 3, "lab": 3, "cmyk": 4}
VoxelSize = tuple[float | None, float | None, float | None]  # Along Z, Y and X, in micrometres.

# For each EXIF orientation: whether to swap the axes, then the steps along rows and columns.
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


class Place(NamedTuple):
    """Where a page lies in a stack. Pages that differ only in `z` form one volume."""

    series: int = 0
    time: int = 0  # Counts all axes other than Z and the channels.
    channel: int = 0
    z: int = 0
    channels: int = 1
    voxel_size: VoxelSize = (None, None, None)
    optics: Channel | None = None  # None unless the file is a microscope's.
    source: Any = None  # The `Series` that it was read from, if any.


class Resizing(NamedTuple):
    """How a result lies on its source: a margin is cut off, and the rest is enlarged."""

    scale: int = 1
    top: int = 0
    left: int = 0


@dataclass(eq=False)
class Page:
    """One page or frame.

    Attributes:
        pixels: The upright (H, W, C) samples, without alpha. Integers of an odd depth are
            stretched over the whole range of their type.
        alpha: The (H, W) opacity, which is not multiplied into the pixels.
        model: What the leading channels mean. TIFF and FITS may have further ones.
        milliseconds: How long an animation shows the page.
        auxiliary: Whether it is a thumbnail or a mask, which is carried along untouched.
        linear: Whether the kind of file implies samples that are proportional to light.
        file_units: The factor that turns `pixels` into the numbers in the source file.
        keeps_counts: Whether those numbers are measurements, which a result must not rescale.
        no_data: The number that marks an unmeasured sample in the file.
        missing: Where that number stands, with the shape of `pixels`.
        stored_range: The values that the file's scaled integers can express.
        weights: The inverse variance of each sample in the file's numbers, and 0 where it is not
            to be believed. Unless `weights_are_absolute`, only their ratios mean anything.
        is_bottom_up: Whether its first row is the lowest, if the file says.
        history: Sentences on how its result was made, for a format that records them.
        place: Its position in a stack, if the file states one.
        resizing: Set once a result of another size has replaced the pixels.
        native: What only the format that it was read from can store.
        destination: What `prepare_result` has decided for `store_result`.
    """

    pixels: np.ndarray
    alpha: np.ndarray | None = None
    model: str = "gray"
    metadata: Metadata = field(default_factory=Metadata)
    milliseconds: float = 100
    auxiliary: bool = False
    linear: bool = False
    file_units: float = 1.0
    keeps_counts: bool = False
    no_data: float | None = None
    missing: np.ndarray | None = None
    stored_range: tuple[float, float] | None = None
    weights: np.ndarray | None = None
    weights_are_absolute: bool = False
    is_bottom_up: bool | None = None
    history: tuple[str, ...] = ()
    place: Place | None = None
    resizing: Resizing | None = None
    native: Any = None
    destination: Any = None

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
        samples = turn_upright(samples, metadata.orientation)
        alpha = None
        if alpha_index is not None:
            alpha = samples[..., alpha_index].copy()
            samples = np.delete(samples, alpha_index, axis=2)
        return cls(_packed(samples), alpha, model, metadata)

    @property
    def tone_curve(self) -> str | None:
        """How samples relate to light: "linear", "srgb", "other", or None if the file is silent."""
        if self.model in ("cmyk", "lab"):
            return "other"
        return declared_tone_curve(self.metadata) or ("linear" if self.linear else None)

    def void(self) -> np.ndarray | None:
        """Return where samples are transparent, unmeasured or not finite, or None if none is."""
        masks = [] if self.missing is None else [self.missing]
        if self.alpha is not None:
            masks.append((self.alpha == 0)[..., None])
        if self.pixels.dtype.kind == "f":
            masks.append(~np.isfinite(self.pixels))
        if not any(mask.any() for mask in masks):
            return None
        void = np.zeros(self.pixels.shape, bool)
        for mask in masks:
            void |= mask
        return void

    def with_alpha(self, index: int | None = None) -> np.ndarray:
        """Return the upright (H, W, C) samples, with alpha at `index` or last."""
        if self.alpha is None:
            return self.pixels
        return np.insert(self.pixels, index or self.pixels.shape[2], self.alpha, axis=2)

    def stored(self, alpha_index: int | None = None) -> np.ndarray:
        """Return the samples, turned back the way that the metadata says they are stored."""
        swap, down, across = _TURNS[self.metadata.orientation]
        samples = self.with_alpha(alpha_index)[::down, ::across]
        return _packed(samples.swapaxes(0, 1) if swap else samples)


@dataclass(eq=False)
class DecodedFile:
    """The contents of an image file.

    Attributes:
        lossy: Whether the source was compressed with loss, so that a result may be too.
        plays: How often an animation runs. Zero means for ever.
        bits: The depth of the source, if its 16-bit pixels were stretched from fewer.
        name: The file name that it is to be saved under.
        native: What only this format can store.
        extras: Names for those contents of `native` that a user would miss in another format.
        notes: Sentences for the user about what could not be kept.
        is_ome: Whether a TIFF that was converted is to be described in OME-XML.
        history: What was done to it, for the formats that OME describes.
    """

    format: str
    pages: list[Page]
    lossy: bool = False
    plays: int = 0
    bits: int | None = None
    name: str = ""
    native: Any = None
    extras: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    is_ome: bool = False
    history: str = ""

    @property
    def main_pages(self) -> list[Page]:
        return [page for page in self.pages if not page.auxiliary]

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)


def turn_upright(samples: np.ndarray, orientation: int) -> np.ndarray:
    """Return a view of stored samples as they are displayed under an EXIF orientation."""
    swap, down, across = _TURNS[orientation]
    return (samples.swapaxes(0, 1) if swap else samples)[::down, ::across]


def _packed(samples: np.ndarray) -> np.ndarray:
    """Return the samples in row order, with the strides that codecs and torch expect.

    NumPy calls an array contiguous whatever the stride of an axis of length 1. Flattening and
    reshaping it resets such strides.
    """
    flat = np.require(samples, requirements=["C", "W"]).reshape(-1)
    return (flat.copy() if flat.size == 1 else flat).reshape(samples.shape)
