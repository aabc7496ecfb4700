"""Cut a file of several frames down to one."""

from dataclasses import replace

from ppd_torch.datasets._pages import DecodedFile, Page
from ppd_torch.datasets.formats.fits._read import Unit


def units_of(page: Page, decoded: DecodedFile) -> list[Unit]:
    """The page under its own header, beside the primary header and the tables."""
    units = []
    for unit in decoded.native:
        if decoded.pages.index(page) in unit.planes:
            shape = (*[3] * (page.model == "rgb"), *page.pixels.shape[:2])
            for axis in range(len(shape), len(unit.shape)):
                unit.header.remove(f"NAXIS{axis + 1}", ignore_missing=True)
            unit.compression.pop("tile_shape", None)
            units.append(replace(unit, planes=range(1), shape=shape))
        elif not (unit.shape and units):
            units.append(unit)
    return units
