"""--save-residual: what each result leaves unexplained in its image."""

from pathlib import Path
from typing import BinaryIO

import numpy as np
import tifffile

from ppd_torch.cli.pipeline._items import WorkItem
from ppd_torch.cli.pipeline._jobs import FileJob
from ppd_torch.cli.pipeline._records import publish

_FORMAT = {"format": "ppd-torch residual", "version": 1, "unit": "standard deviations of the noise"}


def residual_path(folder: Path, job: FileJob) -> Path:
    """The input's own suffix stays in the name, so that a.jpg and a.png do not collide."""
    return folder / f"{job.name}.tif"


def save_residuals(path: Path, items: list[WorkItem], overwrite: bool) -> None:
    """Write a TIFF of floats, with one series for each item of a file."""

    def write(file: BinaryIO) -> None:
        with tifffile.TiffWriter(file, bigtiff=sum(i.pixels.size for i in items) > 2**29) as tiff:
            for item in items:
                own = item.result.residual
                values = np.zeros(item.pixels.shape, np.float32) if own is None else own
                is_rgb = values.shape[-1] == 3
                tiff.write(
                    values if is_rgb else np.moveaxis(values, -1, 0).squeeze(),
                    photometric="rgb" if is_rgb else "minisblack",
                    metadata=_FORMAT | {"part": item.label},
                )

    publish(path, write, overwrite)
