"""Find each page's place along Z, channels and time, with the voxel size and the optics."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from xml.etree import ElementTree

import numpy as np
import tifffile

from ppd_torch.datasets._channels import Channel, length, stated_channel
from ppd_torch.datasets._ome import ome_channels, ome_voxel_size
from ppd_torch.datasets._pages import Page, Place, VoxelSize

# Bio-Formats copies a microscope's own keys into ImageJ's "Info", one line for each channel.
_EMISSION = re.compile(r"(?im)^.*emission ?wavelength[^=\n]*= *([\d.]+)")


def place_pages(tiff: tifffile.TiffFile, pages: list[Page], directories: list[int]) -> None:
    """Set the `place` of the main pages, where the file describes them consistently.

    `directories` gives the index of the TIFF directory that each page came from.
    """
    # Faulty metadata must not cost the pixels. Pages without a place form a plain stack.
    with suppress(Exception):
        if tiff.is_ome and (places := _ome_places(tiff)):
            one_each = len(set(directories)) == len(pages)
            for page, index in zip(
                pages, directories if one_each else range(len(pages)), strict=True
            ):
                page.place = places.get(index)
            return
    with suppress(Exception):
        named = tiff.is_imagej or tiff.is_shaped or tiff.is_stk or tiff.is_fluoview
        found = list(_series_places(tiff)) if named else []
        if len(found) == len(pages):
            for page, place in zip(pages, found, strict=True):
                page.place = place


def _ome_places(tiff: tifffile.TiffFile) -> dict[int, Place]:
    """Map directories to places. Planes that lie in other files of the same set are skipped."""
    root = ElementTree.fromstring(tiff.ome_metadata or "")
    places = {}
    for series, image in enumerate(root.iterfind("{*}Image[{*}Pixels]")):
        pixels = next(image.iterfind("{*}Pixels"))
        channels = pixels.findall("{*}Channel")
        sizes = {axis: int(pixels.get(f"Size{axis}", 1)) for axis in "ZCT"}
        sizes["C"] //= int(channels[0].get("SamplesPerPixel", 1)) if channels else 1
        order = pixels.get("DimensionOrder", "XYZCT")[:1:-1]  # OME names the fastest axis first.
        shape = [sizes[axis] for axis in order]
        optics = dict(enumerate(ome_channels(root, image)))
        for block in pixels.iterfind("{*}TiffData"):
            if block.findtext("{*}UUID", root.get("UUID")) != root.get("UUID"):
                continue
            corner = [int(block.get(f"First{axis}", 0)) for axis in order]
            first = int(np.ravel_multi_index(corner, shape))
            count = int(block.get("PlaneCount", 1 if "IFD" in block.attrib else 0))
            for step in range(min(count or math.prod(shape) - first, len(tiff.pages))):
                at = dict(zip(order, map(int, np.unravel_index(first + step, shape)), strict=True))
                places[int(block.get("IFD", 0)) + step] = Place(
                    series,
                    at["T"],
                    at["C"],
                    at["Z"],
                    sizes["C"],
                    ome_voxel_size(pixels),
                    optics.get(at["C"], Channel()),
                )
    return places


def _series_places(tiff: tifffile.TiffFile) -> Iterator[Place]:
    """Yield the places of consecutive pages from the axes that tifffile has found."""
    voxel_size = imagej_voxel_size(tiff)
    for number, series in enumerate(tiff.series):
        axes, shape = series.axes, list(series.shape)
        planes = series.size // (series.keyframe.size // series.keyframe.imagedepth)
        while math.prod(shape) > planes:  # The last axes lie within a page.
            axes, shape = axes[:-1], shape[:-1]
        unnamed = [index for index, axis in enumerate(axes) if axis in "QI" and shape[index] > 1]
        depth = axes.find("Z") if "Z" in axes or not unnamed else unnamed[-1]
        colour = axes.find("C")
        channels = shape[colour] if colour >= 0 else 1
        stated = imagej_channels(tiff, channels)
        times: dict[tuple[int, ...], int] = {}
        for index in np.ndindex(*shape):
            rest = tuple(at for axis, at in enumerate(index) if axis not in (depth, colour))
            z, channel = (index[axis] if axis >= 0 else 0 for axis in (depth, colour))
            is_microscope = stated[channel].emission or (voxel_size[2] and depth >= 0)
            optics = stated[channel] if is_microscope else None
            time = times.setdefault(rest, len(times))
            yield Place(number, time, channel, z, channels, voxel_size, optics)


def imagej_channels(tiff: tifffile.TiffFile, count: int) -> list[Channel]:
    found = _EMISSION.findall(str((tiff.imagej_metadata or {}).get("Info", "")))
    wavelengths = found if len(found) == count else [None] * count
    return [stated_channel(emission=length(value, "nm")) for value in wavelengths]


def imagej_voxel_size(tiff: tifffile.TiffFile) -> VoxelSize:
    description = tiff.imagej_metadata or {}
    unit = description.get("unit")
    across, down = (1 / dots if dots else None for dots in tiff.pages.first.resolution)
    # ImageJ leaves out a spacing of 1. In any other unit than micrometres, that is an oversight.
    z_unit = description.get("zunit", unit)
    spacing = description.get("spacing", 1 if length(1, z_unit) == 1 else None)
    return (
        length(spacing and abs(spacing), z_unit),
        length(down, description.get("yunit", unit)),
        length(across, unit),
    )
