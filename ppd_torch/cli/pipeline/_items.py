"""A decoded file as the arrays that are solved one by one: its pages, bands or volumes."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ppd_torch.cli.pipeline._optics import OpticsFlags, Treatment, VoxelSize
from ppd_torch.datasets import Channel, DecodedFile, Page, Volume, volumes


@dataclass(frozen=True)
class Traits:
    """What a task must know about an item besides its samples. The items of a batch agree in it."""

    shape: tuple[int, ...]  # (H, W) or (Z, H, W)
    channels: tuple[int, ...]  # For each channel of the item, its number within the file.
    channel_count: int  # Of the file.
    voxel_size: VoxelSize = (None, None, None)
    file_units: float = 1  # A sample times this is the number that the file stored.
    may_be_srgb: bool = True
    holds_counts: bool = False  # Its format is one for measurements, as FITS is.
    is_bottom_up: bool | None = None  # Whether its first row is the lowest, if the file says.
    is_blank: bool = False  # It is copied: none of its pixels is usable, or it is not fluorescence.
    optics: Channel | None = None  # Those of its file and the flags, if they give its kernel.


@dataclass
class ItemResult:
    """What became of one item, apart from its pixels."""

    facts: dict[str, Any] = field(default_factory=dict)  # As they stand in the report.
    notes: list[Any] = field(default_factory=list)  # Of the type `Note`.
    estimate: dict[str, Any] | None = None  # The blur that was found, as a record stores it.
    psf_width: float | None = None  # The FWHM of the kernel that was used, in pixels.
    frames: int = 1  # How many went into it.
    residual: np.ndarray | None = None  # Shaped as the item's pixels, if it was asked for.


@dataclass(eq=False)
class WorkItem:
    """One array for the solver. The batcher fills in the fields that have a default."""

    pages: list[Page]  # One page, or the planes of a volume.
    pixels: np.ndarray  # (H, W, C) or (Z, H, W, C)
    usable: np.ndarray | None  # Without the last axis. None stands for all pixels.
    traits: Traits
    file_name: str  # The path of its file within IN.
    page_number: int  # Of its first page, from 0.
    first_band: int
    plan: Any = None  # Its plan, if that was made ahead of the solve.
    fetch: Callable[[], np.ndarray] | None = None  # Gives the new pixels, with channels first.
    result: ItemResult = field(default_factory=ItemResult)
    error: Exception | None = None
    seconds: float = 0.0

    def weights(self) -> np.ndarray | None:
        """The inverse variances that the file states, shaped as `usable`, unless it only flags."""
        maps = [p.weights[..., self.first_band] for p in self.pages if p.weights is not None]
        stated = _stacked(maps) if maps and maps[0].shape == self.pixels.shape[-3:-1] else None
        is_flat = stated is not None and np.isin(stated, (0, 1)).all()
        return None if is_flat and not self.pages[0].weights_are_absolute else stated

    @property
    def label(self) -> str:
        """Where in its file the item is, such as "page 3"."""
        kind = "volume from page" if self.pages[1:] else "page"
        is_split = len(self.traits.channels) < self.pages[0].pixels.shape[2]
        return f"{kind} {self.page_number + 1}" + f" band {self.first_band + 1}" * is_split


def work_items(
    decoded: DecodedFile,
    name: str,
    as_volumes: bool,
    mask: np.ndarray | None,
    optics: OpticsFlags | None = None,
) -> list[WorkItem]:
    """The items of a file, in the order of their first pages and then of their bands.

    With `optics`, the file decides which of its stacks are volumes, and is given notes on that.
    """
    numbers = {page: number for number, page in enumerate(decoded.main_pages)}
    items: list[WorkItem] = []
    for volume, treatment in treated(decoded, optics):
        own = treatment.optics.get(volume.channel)
        is_volume = volume.channel in treatment.volumes if optics else as_volumes
        for pages in [volume.pages] if is_volume else [[page] for page in volume.pages]:
            first, bands = pages[0], pages[0].pixels.shape[2]
            for part, usable in _parts(pages, as_volumes or bool(own), mask):
                pixels = _stacked([page.pixels[..., part] for page in pages])
                is_own_channel = volume.channels > 1
                traits = Traits(
                    pixels.shape[:-1],
                    tuple(volume.channel if is_own_channel else b for b in range(bands)[part]),
                    volume.channels if is_own_channel else bands,
                    volume.voxel_size,
                    first.file_units,
                    may_be_srgb=first.tone_curve in ("srgb", None),
                    holds_counts=first.linear and (first.keeps_counts or bool(own)),
                    is_bottom_up=first.is_bottom_up,
                    is_blank=volume.channel in treatment.copied
                    or (usable is not None and not usable.any()),
                    optics=own,
                )
                place = name, numbers[first], part.start
                items.append(WorkItem(pages, pixels, usable, traits, *place))
    return sorted(items, key=lambda item: item.page_number)


def treated(decoded: DecodedFile, optics: OpticsFlags | None) -> Iterator[tuple[Volume, Treatment]]:
    series = defaultdict(list)
    for volume in volumes(decoded):
        series[volume.series, len(volume.pages)].append(volume)
    for (_, planes), group in series.items():
        stated = {volume.channel: volume.optics for volume in group}
        treatment = optics.treatment(stated, group[0].voxel_size, planes) if optics else Treatment()
        for note in treatment.notes:
            decoded.note(note)
        yield from ((volume, treatment) for volume in group)


def _parts(
    pages: list[Page], by_band: bool, mask: np.ndarray | None
) -> Iterator[tuple[slice, np.ndarray | None]]:
    """The bands to solve together, each group with its usable pixels.

    A solve has one mask for all its channels, so bands with different holes are kept apart.
    """
    height, width, bands = pages[0].pixels.shape
    if mask is not None and mask.shape != (height, width):
        raise ValueError(
            f"it has {width}x{height} pixels and the mask {mask.shape[1]}x{mask.shape[0]}; "
            "give one of its size"
        )
    voids, void = [*map(_unusable, pages)], None
    by_band = by_band or pages[0].weights is not None
    if any(each is not None for each in voids):
        none = np.zeros((height, width, bands), bool)
        void = _stacked([none if each is None else each for each in voids])
        by_band = by_band or bool((void != void[..., :1]).any())
    for part in [slice(band, band + 1) for band in range(bands)] if by_band else [slice(0, bands)]:
        usable = None if void is None or not void[..., part.start].any() else ~void[..., part.start]
        if mask is not None:
            usable = _stacked([mask] * len(pages)) if usable is None else usable & mask
        yield part, usable


def _unusable(page: Page) -> np.ndarray | None:
    void = page.void()
    if page.weights is None:
        return void
    return page.weights == 0 if void is None else void | (page.weights == 0)


def _stacked(planes: list[np.ndarray]) -> np.ndarray:
    return planes[0] if len(planes) == 1 else np.stack(planes)


def first_visible(items: list[WorkItem]) -> WorkItem:
    """The item that stands for its file in a preview or a gallery."""
    return next((item for item in items if not item.traits.is_blank), items[0])


def new_pixels(items: list[WorkItem]) -> Iterator[tuple[Page, np.ndarray]]:
    """Each page of some solved items, with the (H, W, C) pixels that they hold for it."""
    bands: dict[Page, list[np.ndarray]] = {}
    for item in items:
        assert item.fetch is not None
        pixels = np.moveaxis(item.fetch(), 0, -1)
        for page, plane in zip(item.pages, pixels.reshape(-1, *pixels.shape[-3:]), strict=True):
            bands.setdefault(page, []).append(plane)
    for page, parts in bands.items():
        yield page, parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)
