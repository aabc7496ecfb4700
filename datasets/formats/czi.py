"""Zeiss's CZI, through the library czifile.

A file is a list of blocks, each a tile of one plane. They are put together here, one scene at a
time, because czifile's own way differs between its releases for Python 3.11 and for later ones.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, fromstring

import czifile
import numpy as np

from ppd_torch.datasets._channels import Channel, length, number, stated_channel
from ppd_torch.datasets._limits import ImageFileError, damaged
from ppd_torch.datasets._series import Series, series_along

_METHODS = "AcquisitionMode", "ContrastMethod", "IlluminationType"


class _Block(NamedTuple):
    scene: int
    tile: int
    spans: dict[str, range]  # S is the axis of a colour camera's samples.
    dtype: np.dtype
    read: Callable[[], np.ndarray]


@contextmanager
def open_series(path: Path) -> Iterator[list[Series]]:
    with czifile.CziFile(str(path)) as file:
        size = path.stat().st_size
        if max(file.header.directory_position, file.header.metadata_position) >= size:
            raise damaged("its list of planes is missing")
        root, scenes = fromstring(file.metadata() or "<none/>"), defaultdict(list)
        for entry in file.subblock_directory:
            if entry.stored_shape == entry.shape:  # The others are reduced levels.
                block = _block(file, entry)
                scenes[block.scene].append(block)
        yield [each for scene in sorted(scenes) for each in _series_of(scenes[scene], root)]


def _block(file: Any, entry: Any) -> _Block:
    is_recent = hasattr(entry, "dims")
    axes = entry.dims if is_recent else entry.axes
    spans = {
        axis: range(start, start + side)
        for axis, start, side in zip(axes[:-1], entry.start, entry.shape, strict=False)
    }
    scene = entry.scene_index if is_recent else spans.pop("S", range(1)).start
    segment = partial(entry.read_segment_data, file) if is_recent else entry.data_segment

    def read() -> np.ndarray:
        try:
            return segment().data()
        except KeyError:
            raise ImageFileError(
                "its compression needs a newer czifile, which needs Python 3.12; "
                "install those, or save it without compression"
            ) from None

    spans["S"] = range(entry.shape[-1])
    return _Block(max(scene, 0), entry.mosaic_index or 0, spans, np.dtype(entry.dtype).base, read)


def _series_of(blocks: list[_Block], root: Element) -> Iterator[Series]:
    whole = {
        axis: range(
            min(b.spans[axis].start for b in blocks), max(b.spans[axis].stop for b in blocks)
        )
        for axis in blocks[0].spans
    }
    outer = [axis for axis in whole if axis not in "YXS"]
    dtype = np.result_type(*{block.dtype for block in blocks})
    tiles = defaultdict(list)
    for block in sorted(blocks, key=lambda block: block.tile):
        for within in np.ndindex(*(len(block.spans[axis]) for axis in outer)):
            at = (block.spans[a][i] - whole[a].start for a, i in zip(outer, within, strict=True))
            tiles[tuple(at)].append((block, within))

    def plane(at: dict[str, int]) -> np.ndarray:
        # What no tile covers stays zero, as ZEN shows it.
        pixels = np.zeros([len(whole[axis]) for axis in "YX"], dtype)
        for block, within in tiles[tuple(at[axis] for axis in outer)]:
            index = dict(zip(outer, within, strict=True))
            index["S"] = min(at["S"], len(block.spans["S"]) - 1)
            data = block.read().reshape([len(span) for span in block.spans.values()])
            rows, columns = (
                slice(block.spans[a].start - whole[a].start, block.spans[a].stop - whole[a].start)
                for a in "YX"
            )
            pixels[rows, columns] = data[tuple(index.get(a, slice(None)) for a in block.spans)]
        return pixels

    stated = dict(enumerate(stated_channels(root)))
    image = "Metadata/Information/Image/Dimensions"
    scene = next(root.iterfind(f"{image}/S/Scenes/Scene[@Index='{blocks[0].scene}']"), Element(""))
    steps = (root.findtext(f"Metadata/Scaling/Items/Distance[@Id='{a}']/Value") for a in "ZYX")
    return series_along(
        scene.get("Name", ""),
        {axis: len(span) for axis, span in whole.items()},
        plane,
        lambda at: stated.get(whole["C"][at["C"]] if "C" in at else 0, Channel()),
        dtype=dtype,
        voxel_size=tuple(length(step, "m") for step in steps),
        interval=number(root.findtext(f"{image}/T/Positions/Interval/Increment")),
    )


def stated_channels(root: Element) -> list[Channel]:
    image = next(root.iterfind("Metadata/Information/Image"), Element(""))
    used = [each.get("Id") for each in image.iterfind("ObjectiveSettings/ObjectiveRef")]
    objectives = root.findall("Metadata/Information/Instrument/Objectives/Objective")
    named = [each for each in objectives if each.get("Id") in used] or objectives
    objective = named[0] if len(named) == 1 else Element("")
    is_deconvolved = any("<DeconvolutionApplication" in text for text in root.itertext())
    return [
        stated_channel(
            channel.get("Name"),
            tuple(map(channel.findtext, _METHODS)),
            na=objective.findtext("LensNA"),
            index=image.findtext("ObjectiveSettings/RefractiveIndex")
            or objective.findtext("ImmersionRefractiveIndex"),
            medium=objective.findtext("Immersion"),
            emission=length(channel.findtext("EmissionWavelength"), "nm"),
            excitation=length(channel.findtext("ExcitationWavelength"), "nm"),
            pinhole=channel.findtext("PinholeSizeAiry"),
            is_deconvolved=is_deconvolved,
        )
        for channel in image.iterfind("Dimensions/Channels/Channel")
    ]
