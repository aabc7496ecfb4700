"""Nikon's ND2, through the library nd2."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import nd2
import numpy as np

from ppd_torch.datasets._channels import Channel, length, number, stated_channel
from ppd_torch.datasets._limits import damaged
from ppd_torch.datasets._series import Series, series_along


@contextmanager
def open_series(path: Path) -> Iterator[list[Series]]:
    with nd2.ND2File(path) as file:
        yield series_in(file)


def series_in(file: Any) -> list[Series]:
    sizes = dict(file.sizes)
    loops = [axis for axis in sizes if axis not in "CYXS"]
    counts = [sizes[axis] for axis in loops]
    # The library would fill the frames that an interrupted experiment never took with zeros.
    if (missing := int(np.prod(counts)) - file.attributes.sequenceCount) > 0:
        raise damaged(f"{missing} of its frames are missing")
    described: list[Any] = []
    with suppress(Exception):  # Faulty metadata must not cost the pixels.
        described = list(file.metadata.channels)

    def plane(at: dict[str, int]) -> np.ndarray:
        frame = file.read_frame(np.ravel_multi_index([at[axis] for axis in loops], counts))
        frame = frame.reshape([sizes.get(axis, 1) for axis in "CYXS"])
        return frame[at.get("C", 0), ..., at.get("S", 0)]

    def channel(at: dict[str, int]) -> Channel:
        if len(described) != sizes.get("C", 1):
            return Channel()
        light, scope = (getattr(described[at.get("C", 0)], n) for n in ("channel", "microscope"))
        return stated_channel(
            light.name,
            tuple(scope.modalityFlags or ()),
            na=scope.objectiveNumericalAperture,
            index=scope.immersionRefractiveIndex,
            emission=length(light.emissionLambdaNm, "nm"),
            excitation=length(light.excitationLambdaNm, "nm"),
            pinhole_diameter=number(scope.pinholeDiameterUm),
            magnification=scope.objectiveMagnification,
        )

    voxel_size: Any = None, None, None
    if described:
        # An axis that was never calibrated has a step of 1.
        steps, are_known = described[0].volume.axesCalibration, described[0].volume.axesCalibrated
        voxel_size = tuple(number(abs(steps[i])) if are_known[i] else None for i in (2, 1, 0))
    periods = (loop.parameters.periodMs for loop in file.experiment if loop.type == "TimeLoop")
    interval = number(next(periods, 0) / 1000)
    fields = {"dtype": file.dtype, "voxel_size": voxel_size, "interval": interval}
    return list(series_along("", sizes, plane, channel, **fields))
