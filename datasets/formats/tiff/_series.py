"""The stacks of an OME or ImageJ TIFF, read plane by plane, for those larger than memory."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import fromstring

import numpy as np
import tifffile

from ppd_torch.datasets._channels import Channel, number
from ppd_torch.datasets._ome import ome_channels, ome_voxel_size
from ppd_torch.datasets._series import Series, series_along
from ppd_torch.datasets.formats.tiff import _tags as tags
from ppd_torch.datasets.formats.tiff._read import all_pages, check_complete
from ppd_torch.datasets.formats.tiff._stacks import imagej_channels, imagej_voxel_size


@contextmanager
def open_series(path: Path) -> Iterator[list[Series]]:
    """Give no series unless the stored samples are the pixels, as in a microscope's stack."""
    with tifffile.TiffFile(path) as tiff:
        stacks = tiff.series if tiff.is_ome or tiff.is_imagej else []
        if not (stacks and all(map(_is_plain, stacks))):
            yield []
            return
        check_complete(tiff, list(all_pages(tiff)))
        yield [each for index in range(len(stacks)) for each in _series_of(tiff, index)]


def _is_plain(stack: Any) -> bool:
    page = stack.keyframe
    is_grey = page.photometric == tifffile.PHOTOMETRIC.MINISBLACK and page.samplesperpixel == 1
    is_whole = not stack.is_multifile and stack.kind in ("ome", "imagej")
    is_marked = page.tags.valueof(274, 1) != 1 or tags.NO_DATA in page.tags  # 274 turns it.
    return is_grey and is_whole and not is_marked and page.bitspersample in (8, 16, 32, 64)


def _series_of(tiff: tifffile.TiffFile, index: int) -> Iterator[Series]:
    stack: Any = tiff.series[index]
    # The planes of an ImageJ file that names no axis count as Z, as they do in memory.
    axes = stack.axes if "Z" in stack.axes else stack.axes.replace("I", "Z")
    sizes = dict(zip(axes, stack.shape, strict=True))
    if tiff.is_ome:
        root = fromstring(tiff.ome_metadata or "")
        image = root.findall("{*}Image[{*}Pixels]")[index]
        pixels = next(image.iterfind("{*}Pixels"))
        stated, voxel_size = ome_channels(root, image), ome_voxel_size(pixels)
        interval = None if "TimeIncrementUnit" in pixels.attrib else pixels.get("TimeIncrement")
    else:
        stated, voxel_size = imagej_channels(tiff, sizes.get("C", 1)), imagej_voxel_size(tiff)
        interval = (tiff.imagej_metadata or {}).get("finterval")

    def plane(at: dict[str, int]) -> np.ndarray:
        count = int(np.ravel_multi_index([at[axis] for axis in axes[:-2]], stack.shape[:-2]))
        if not stack.is_truncated:
            return stack[count].asarray()
        tiff.filehandle.seek((stack.dataoffset or 0) + count * stack.keyframe.nbytes)
        return tiff.filehandle.read_array(tiff.byteorder + stack.dtype.char, stack.keyframe.size)

    return series_along(
        stack.name,
        sizes,
        plane,
        lambda at: dict(enumerate(stated)).get(at.get("C", 0), Channel()),
        dtype=stack.dtype,
        voxel_size=voxel_size,
        interval=number(interval),
        extras=("reduced levels",) * stack.is_pyramidal,
    )
