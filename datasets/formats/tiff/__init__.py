"""TIFF, with its ImageJ, OME and GeoTIFF dialects."""

from ppd_torch.datasets.formats.tiff._read import read
from ppd_torch.datasets.formats.tiff._tags import SHARED_WITH_EXIF
from ppd_torch.datasets.formats.tiff._write import write

__all__ = ["SHARED_WITH_EXIF", "read", "write"]
