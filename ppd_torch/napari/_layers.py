"""What a layer says about its axes and voxels, and its data as the parts that are restored."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

_USUAL_AXES = {2: "YX", 3: "ZYX", 4: "TZYX", 5: "TCZYX"}
_MOST_CHANNELS = 4  # A longer axis without a label is taken for planes or time points.


def pixels_of(layer: Any) -> Any:
    """The data at full resolution, which may be a lazy array."""
    return layer.data[0] if layer.multiscale else layer.data


def guessed_axes(layer: Any) -> str:
    """A letter for each axis but that of RGB, from the layer's labels if they name Y and X."""
    labelled = "".join(str(label)[:1].upper() for label in layer.axis_labels)
    if labelled.isalpha() and labelled.count("Y") == labelled.count("X") == 1:
        return labelled
    axes = _USUAL_AXES.get(layer.ndim, "TCZYX".rjust(layer.ndim, "T"))
    shape = pixels_of(layer).shape[: layer.ndim]
    if layer.ndim == 4 and shape[1] <= _MOST_CHANNELS:  # This is ImageJ's order.
        return "ZCYX"
    is_short = layer.ndim in (3, 4) and shape[0] <= _MOST_CHANNELS and layer.scale[0] == 1
    return "C" + axes[1:] if is_short and not layer.rgb else axes


def voxel_size(layer: Any, axes: str) -> tuple[float, ...]:
    """The scale along Z, Y and X in micrometres, which a bare number is taken to be.

    It is empty if the layer has no scale of its own.
    """
    steps = [(layer.scale[at], layer.units[at]) for name in "ZYX" if (at := axes.find(name)) >= 0]
    if all(step == 1 and not _is_length(unit) for step, unit in steps):
        return ()
    return tuple(
        abs(float((step * unit).to("um").magnitude if _is_length(unit) else step))
        for step, unit in steps
    )


def _is_length(unit: Any) -> bool:
    return bool(unit.is_compatible_with("um"))


@dataclass(frozen=True, eq=False)
class Stack:
    """An array with a letter for each axis. One with `is_rgb` has a further, last axis."""

    data: Any
    axes: str
    is_rgb: bool = False

    def __post_init__(self) -> None:
        count = len(self.data.shape) - self.is_rgb
        is_clear = all(self.axes.count(name) == 1 for name in "YX") and all(
            self.axes.count(name) <= 1 for name in "CZ"
        )
        if len(self.axes) != count or not is_clear:
            example = _USUAL_AXES.get(count, "TCZYX")
            raise ValueError(
                f"Axes needs {count} letters with Y and X among them, as in {example}."
            )

    def length(self, axis: str) -> int:
        return self.data.shape[self.axes.index(axis)] if axis in self.axes else 1

    def places(self, within: str) -> Iterator[tuple[int, tuple]]:
        """The channel and the index of each part that spans the axes `within`."""
        others = [name for name in self.axes if name not in within]
        lengths = [n for name, n in zip(self.axes, self.data.shape, strict=False) if name in others]
        for position in np.ndindex(*lengths):
            steps = iter(position)
            index = [slice(None) if name in within else next(steps) for name in self.axes]
            colours = [slice(3)] * self.is_rgb  # Alpha is not sharpened.
            yield position[others.index("C")] if "C" in others else 0, (*index, *colours)

    def order(self, within: str) -> list[int]:
        """The permutation that puts the axes of a part as in `within`, with RGB last."""
        own = [name for name in self.axes if name in within]
        return [own.index(name) for name in within] + [len(within)] * self.is_rgb
