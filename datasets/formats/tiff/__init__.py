"""TIFF, with its ImageJ, OME and GeoTIFF dialects."""

from ppd_torch.datasets.formats.tiff._descriptions import note_resizing
from ppd_torch.datasets.formats.tiff._read import read
from ppd_torch.datasets.formats.tiff._series import open_series
from ppd_torch.datasets.formats.tiff._tags import SHARED_WITH_EXIF
from ppd_torch.datasets.formats.tiff._write import write

__all__ = ["SHARED_WITH_EXIF", "note_resizing", "open_series", "read", "write"]
