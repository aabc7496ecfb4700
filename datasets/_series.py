"""An image of a microscope, whose pixels stay in their file until they are asked for."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ppd_torch.datasets._channels import Channel
from ppd_torch.datasets._limits import ImageFileError, Limits
from ppd_torch.datasets._pages import DecodedFile, Page, Place, VoxelSize
from ppd_torch.datasets._volumes import volumes

Region = tuple[slice, ...]  # Along Z, Y and X.
WHOLE = (slice(None),) * 3
_COLOURS = "red", "green", "blue", "alpha"


@dataclass(frozen=True)
class Series:
    """One scene, position or well.

    Attributes:
        shape: The numbers of times, channels, planes, rows and columns.
        read: Gives a (Z, Y, X) region of the volume at a time and a channel.
        interval: The seconds between two times.
        axes: Those of TCZYX that an OME-Zarr result has.
        origin: The position of the first voxel along Z, Y and X, in micrometres.
        extras: Names for what the source holds beside the image, and a result would lack.
        chunk: The size along Z, Y and X of the pieces that it is stored in, if it is.
    """

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    voxel_size: VoxelSize
    channels: tuple[Channel, ...]
    read: Callable[[int, int, Region], np.ndarray]
    interval: float | None = None
    axes: str = "TCZYX"
    origin: tuple[float, ...] | None = None
    extras: tuple[str, ...] = ()
    chunk: tuple[int, ...] | None = None


def series_along(
    name: str,
    sizes: Mapping[str, int],
    plane: Callable[[dict[str, int]], np.ndarray],
    channel: Callable[[dict[str, int]], Channel],
    channel_axes: str = "CS",
    **fields: Any,
) -> Iterator[Series]:
    """Turn an image with any named axes into series, one for each index along the unknown axes.

    Only Z counts as depth. So positions, tiles, views and phases are never mixed.

    Args:
        plane: Reads the pixels at an index along each axis but Y and X.
        channel: Describes the channel at an index along each of `channel_axes`. Of these, S holds
            the colours of a camera.
        fields: The other fields of `Series`.
    """
    if np.dtype(fields["dtype"]).kind not in "uif":
        raise ImageFileError("its samples are not real numbers; save it as integer or float")

    def indices(axes: Sequence[str]) -> list[dict[str, int]]:
        present = [axis for axis in axes if axis in sizes]
        counts = (range(sizes[axis]) for axis in present)
        return [dict(zip(present, at, strict=True)) for at in itertools.product(*counts)]

    def described(at: dict[str, int]) -> Channel:
        found, is_colour = channel(at), "S" in channel_axes and sizes.get("S", 1) > 1
        return (
            found._replace(name=f"{found.name} {_COLOURS[at['S']]}".strip()) if is_colour else found
        )

    def read(outer: dict[str, int], time: int, number: int, region: Region) -> np.ndarray:
        at = outer | bands[number] | {"T": time}
        # A library may hand out views of its mapped file, which die when that is closed.
        parts = [
            plane(at | {"Z": z}).reshape(shape[3:])[region[1:]].astype(dtype)
            for z in range(shape[2])[region[0]]
        ]
        return np.stack(parts)

    bands, dtype = indices(channel_axes), np.dtype(fields.pop("dtype")).newbyteorder("=")
    shape = (sizes.get("T", 1), len(bands), *(sizes.get(axis, 1) for axis in "ZYX"))
    channels = tuple(map(described, bands))
    for outer in indices([axis for axis in sizes if axis not in "TZYX" + channel_axes]):
        label = " ".join([name, *(f"{a}{i + 1}" for a, i in outer.items() if sizes[a] > 1)]).strip()
        yield Series(label, shape, dtype, channels=channels, read=partial(read, outer), **fields)


def as_pages(format: str, found: Sequence[Series], limits: Limits) -> DecodedFile:
    """Read all the pixels, as pages in the order of series, time, channel and Z."""
    try:
        limits.check_pages(sum(math.prod(series.shape[:3]) for series in found))
        limits.check(
            [(s.shape[3], s.shape[4], 1) for s in found for _ in range(math.prod(s.shape[:3]))]
        )
    except ImageFileError as error:
        if "raise --" in str(error):
            error.args = (f"{error}, or end OUT in .zarr to restore it chunk by chunk",)
        raise
    decoded = DecodedFile(format, [], extras=[name for s in found for name in s.extras])
    for index, series in enumerate(found):
        times, channels = series.shape[:2]
        for time, channel in np.ndindex(times, channels):
            place = Place(index, time, channel, 0, channels, series.voxel_size)
            place = place._replace(optics=series.channels[channel], source=series)
            for z, plane in enumerate(series.read(time, channel, WHOLE)):
                page = Page.from_stored(plane, model="gray")
                page.place, page.linear = place._replace(z=z), True
                decoded.pages.append(page)
    return decoded


def as_series(decoded: DecodedFile) -> list[Series]:
    """The inverse of `as_pages`, for a file of any format. The bands of a page become channels."""
    grouped: dict[object, dict[int, list[tuple[list[Page], int]]]] = {}
    for volume in volumes(decoded):
        first = volume.pages[0]
        place = first.place or Place()
        key = place.series, len(volume.pages), first.pixels.shape, first.pixels.dtype
        bands = grouped.setdefault(key, {}).setdefault(place.time, [])
        bands += [(volume.pages, band) for band in range(first.pixels.shape[2])]
    return [_from_pages(list(times.values())) for times in grouped.values()]


def _from_pages(times: list[list[tuple[list[Page], int]]]) -> Series:
    if len(set(map(len, times))) > 1:
        raise ImageFileError("some of its channels are missing at some times; choose TIFF")

    def read(time: int, channel: int, region: Region) -> np.ndarray:
        pages, band = times[time][channel]
        return np.stack([page.pixels[..., band][region[1:]] for page in pages[region[0]]])

    pages = times[0][0][0]
    first, place = pages[0], pages[0].place or Place()
    shape = len(times), len(times[0]), len(pages), *first.pixels.shape[:2]
    channels = tuple((own[0].place or place).optics or Channel() for own, _ in times[0])
    scale, (z, y, x) = first.resizing.scale if first.resizing else 1, place.voxel_size
    made = Series(
        "", shape, first.pixels.dtype, (z, y and y / scale, x and x / scale), channels, read
    )
    if source := place.source:
        origin = None if first.resizing else source.origin
        return replace(
            made, name=source.name, interval=source.interval, axes=source.axes, origin=origin
        )
    return made
