"""TIFF, with its ImageJ, OME and GeoTIFF dialects."""

from ppd_torch.datasets.formats.tiff._read import read
from ppd_torch.datasets.formats.tiff._write import write

__all__ = ["read", "write"]
