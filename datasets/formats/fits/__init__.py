"""FITS, through astropy. Rows stay in the order of the file, as in astropy's arrays."""

from ppd_torch.datasets.formats.fits._frames import units_of
from ppd_torch.datasets.formats.fits._meaning import interpret
from ppd_torch.datasets.formats.fits._read import read
from ppd_torch.datasets.formats.fits._resizing import note_resizing
from ppd_torch.datasets.formats.fits._write import write

__all__ = ["interpret", "note_resizing", "read", "units_of", "write"]
