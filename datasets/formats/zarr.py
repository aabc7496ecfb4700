"""OME-Zarr, which is a folder of chunks, through the library zarr.

Versions 0.1 to 0.5 are read, and plain arrays too. Version 0.4 is written, which most viewers open.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError, fromstring

import numpy as np
import zarr

from ppd_torch.datasets._channels import Channel, length, number
from ppd_torch.datasets._limits import ImageFileError
from ppd_torch.datasets._ome import ome_channels, ome_xml
from ppd_torch.datasets._pages import DecodedFile
from ppd_torch.datasets._series import WHOLE, Region, Series, as_series

_AXES = "TCZYX"
_XML = Path("OME", "METADATA.ome.xml")  # Where bioformats2raw keeps what OME-Zarr has no place for.
_SECONDS = {"millisecond": 1e-3, "second": 1.0, "minute": 60.0, "hour": 3600.0}
_CHUNK = 64, 256, 256
_COLOURS = {0.49: "0080FF", 0.56: "00FF00", 0.63: "FF8000", np.inf: "FF00FF"}  # By emission.


@dataclass(frozen=True)
class Stored:
    """An array with some of the axes TCZYX, in any order. It can be sent to another process."""

    array: Any
    axes: str

    def _index(self, time: int, channel: int, region: Region) -> tuple[Any, ...]:
        along = dict(zip(_AXES, (time, channel, *region), strict=True))
        return tuple(along[axis] for axis in self.axes)

    def __call__(self, time: int, channel: int, region: Region) -> np.ndarray:
        values = np.asarray(self.array[self._index(time, channel, region)])
        spatial = [axis for axis in self.axes if axis in "ZYX"]
        values = values.transpose(np.argsort(["ZYX".index(axis) for axis in spatial]))
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
        return values if "Z" in spatial else values[None]

    def write(self, time: int, channel: int, region: Region, values: np.ndarray) -> None:
        self.array[self._index(time, channel, region)] = values if "Z" in self.axes else values[0]


@contextmanager
def open_series(path: Path) -> Iterator[list[Series]]:
    images = list(_images(zarr.open(path, mode="r")))
    if not images:
        raise ImageFileError("it holds no image, or is unfinished; replace it by a good copy")
    stated: list[list[Channel]] = []
    with suppress(OSError, ParseError):
        root = fromstring((path / _XML).read_bytes())
        stated = [ome_channels(root, image) for image in root.iterfind("{*}Image")]
    stated = stated if len(stated) == len(images) else [[]] * len(images)
    yield [_series(*pair) for pair in zip(images, stated, strict=True)]


def _attributes(node: Any) -> dict[str, Any]:
    return dict(node.attrs.get("ome", node.attrs))


def _images(node: Any) -> Iterator[Any]:
    """The images under a node, such as the scenes of a file or the fields of a plate."""
    if isinstance(node, zarr.Array) or "multiscales" in _attributes(node):
        yield node
        return
    members = {name: member for name, member in node.members() if name != _XML.parent.name}
    for name in sorted(members, key=lambda name: (len(name), name)):  # 9 comes before 10.
        yield from _images(members[name])


def _series(node: Any, stated: list[Channel]) -> Series:
    attributes = _attributes(node)
    scales = attributes.get("multiscales", [{}])[0]
    level, *reduced = scales.get("datasets", [{}])
    array = node[level["path"]] if level else node
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    listed = scales.get("axes") or names or _AXES[-array.ndim :]
    described = [axis if isinstance(axis, dict) else {"name": axis} for axis in listed]
    kinds = {"time": "T", "channel": "C"}
    axes = "".join(kinds.get(a.get("type", ""), str(a["name"])[0].upper()) for a in described)
    if not ({*"YX"} <= {*axes} <= {*_AXES} and len({*axes}) == array.ndim):
        raise ImageFileError(f"its axes {axes} are not among T, C, Z, Y and X; rename them")
    if array.dtype.kind not in "uif":
        raise ImageFileError("its samples are not real numbers; save it as integer or float")

    steps, shifts = np.ones(array.ndim), np.zeros(array.ndim)
    for source in level, scales:
        for change in source.get("coordinateTransformations") or ():
            steps = steps * change.get("scale", 1)
            shifts = shifts * change.get("scale", 1) + change.get("translation", 0)
    units = dict(zip(axes, (axis.get("unit") for axis in described), strict=True))
    step, shift = (dict(zip(axes, values.tolist(), strict=True)) for values in (steps, shifts))
    shape = tuple(array.shape[axes.index(axis)] if axis in axes else 1 for axis in _AXES)

    channels = stated if len(stated) == shape[1] else [Channel()] * shape[1]
    shown = (attributes.get("omero") or {}).get("channels", ())
    if len(shown) == shape[1]:
        pairs = zip(channels, shown, strict=True)
        channels = [own._replace(name=own.name or view.get("label") or "") for own, view in pairs]
    has = {"reduced levels": reduced, "labels": level and "labels" in node}
    return Series(
        node.path or scales.get("name") or "",
        shape,
        array.dtype.newbyteorder("="),
        tuple(length(step.get(axis), units.get(axis)) for axis in "ZYX"),  # type: ignore[arg-type]
        tuple(channels),
        Stored(array, axes),
        number(step.get("T", 0) * _SECONDS.get(units.get("T") or "", 0)),
        "".join(axis for axis in _AXES if axis in axes),
        tuple(shift.get(a, 0) * (length(1, units.get(a)) or 1) for a in "ZYX"),
        tuple(name for name, found in has.items() if found),
        tuple(array.chunks[axes.index(axis)] if axis in axes else 1 for axis in "ZYX"),
    )


def write(path: Path, decoded: DecodedFile) -> None:
    found = as_series(decoded)
    ranges: dict[tuple[int, int], tuple[float, float]] = {}
    for index, series in enumerate(found):
        stored = create(path, found, index, _CHUNK)
        for time, channel in np.ndindex(series.shape[:2]):
            values = series.read(time, channel, WHOLE)
            stored.write(time, channel, WHOLE, values)
            ranges.setdefault((index, channel), finite_range(values))
    describe(path, found, decoded.history, ranges)


def finite_range(values: np.ndarray) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    return (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)


def _group(path: Path, found: Sequence[Series], index: int) -> Any:
    """A lone series is the root itself. Several are numbered, as bioformats2raw does it."""
    root = zarr.open_group(path, mode="a", zarr_format=2)
    return root.require_group(str(index)) if found[1:] else root


def create(path: Path, found: Sequence[Series], index: int, chunk: Sequence[int]) -> Stored:
    """Open the array of one series, or make it with chunks of this size along Z, Y and X."""
    series, group = found[index], _group(path, found, index)
    if "0" in group:
        return Stored(group["0"], series.axes)
    along = [_AXES.index(axis) for axis in series.axes]
    array = group.create_array(
        "0",
        shape=[series.shape[axis] for axis in along],
        chunks=tuple(min((1, 1, *chunk)[axis], series.shape[axis]) for axis in along),
        dtype=series.dtype,
        chunk_key_encoding={"name": "v2", "separator": "/"},
        compressors={"id": "blosc", "cname": "zstd", "clevel": 3, "shuffle": 1},
    )
    return Stored(array, series.axes)


def describe(
    path: Path,
    found: Sequence[Series],
    history: str,
    ranges: dict[tuple[int, int], tuple[float, float]],
) -> None:
    """Make the arrays an OME-Zarr. `ranges` has the levels to show, by series and channel."""
    for index, series in enumerate(found):
        views = [_view(own, *ranges[index, number]) for number, own in enumerate(series.channels)]
        attributes = {"multiscales": [_multiscales(series)], "omero": {"channels": views}}
        record = {"version": 1, "history": history}
        _group(path, found, index).attrs.update(attributes | {"ppd-torch": record})
    root = zarr.open_group(path, mode="a")
    listing = root.require_group("OME")
    if found[1:]:
        root.attrs["bioformats2raw.layout"] = 3
        listing.attrs["series"] = [str(index) for index in range(len(found))]
    (path / _XML).write_bytes(ome_xml(found, history, in_tiff=False))


def _multiscales(series: Series) -> dict[str, Any]:
    kinds = {"T": ("time", "second"), "C": ("channel", None)}
    steps = dict(zip(_AXES, (series.interval, None, *series.voxel_size), strict=True))
    shifts = dict(zip("ZYX", series.origin or (), strict=False))
    axes = []
    for axis in series.axes:
        kind, unit = kinds.get(axis, ("space", "micrometer"))
        axes.append({"name": axis.lower(), "type": kind} | ({"unit": unit} if steps[axis] else {}))
    changes = [{"type": "scale", "scale": [steps[axis] or 1.0 for axis in series.axes]}]
    if any(shifts.values()):
        changes.append(
            {"type": "translation", "translation": [shifts.get(a, 0) for a in series.axes]}
        )
    datasets = [{"path": "0", "coordinateTransformations": changes}]
    return {"version": "0.4", "name": series.name, "axes": axes, "datasets": datasets}


def _view(channel: Channel, low: float, high: float) -> dict[str, Any]:
    light = channel.emission
    colour = next(own for end, own in _COLOURS.items() if light < end) if light else "FFFFFF"
    window = {"min": low, "max": high, "start": low, "end": high}
    return {"label": channel.name, "color": colour, "active": True, "window": window}
