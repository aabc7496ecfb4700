"""DeltaVision files, through the library mrc."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from mrc import DVFile
from mrc.lenses import D as LENSES

from ppd_torch.datasets._channels import Channel, length, number, stated_channel
from ppd_torch.datasets._series import Series, series_along


@contextmanager
def open_series(path: Path) -> Iterator[list[Series]]:
    with path.open("rb") as start:
        titles = start.read(1024)[224:]  # Each step of softWoRx adds a line to these.
    with DVFile(path) as file:
        header, lens = file.hdr, LENSES.get(file.hdr.lens_num, {})

        def plane(at: dict[str, int]) -> np.ndarray:
            return file.data[tuple(at[axis] for axis in file.axes[:3])]

        def channel(at: dict[str, int]) -> Channel:
            # Transmitted light has no wavelength here, or a negative one.
            wavelength = length(getattr(header, f"wave{at['C'] + 1}", None), "nm")
            return stated_channel(
                wavelength and f"{1000 * wavelength:.0f} nm",
                ("widefield",),
                na=lens.get("lensNA"),
                medium=lens.get("immersion"),
                emission=wavelength,
                is_deconvolved=b"DECON" in titles,
            )

        voxel_size = tuple(number(abs(step)) for step in (header.dz, header.dy, header.dx))
        found = series_along(
            "", file.sizes, plane, channel, dtype=file.dtype, voxel_size=voxel_size
        )
        yield list(found)
