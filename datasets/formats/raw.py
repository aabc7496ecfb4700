"""Camera raw files, developed by LibRaw through rawpy into linear light."""

import io
from functools import cache
from typing import BinaryIO

import imagecodecs
import rawpy

from ppd_torch.datasets import _exif
from ppd_torch.datasets._limits import ImageFileError, Limits
from ppd_torch.datasets._metadata import EXIF_PREFIX, Metadata
from ppd_torch.datasets._pages import DecodedFile, Page
from ppd_torch.datasets.formats.tiff import SHARED_WITH_EXIF

# The chromaticities (x, y, Y) of sRGB's white and primaries.
_WHITE = (0.3127, 0.3290, 1.0)
_PRIMARIES = (0.64, 0.33, 1.0, 0.30, 0.60, 1.0, 0.15, 0.06, 1.0)


def read(file: BinaryIO, limits: Limits) -> DecodedFile:
    data = file.read()
    try:
        with rawpy.RawPy() as raw:
            raw.open_buffer(io.BytesIO(data))
            limits.check([(raw.sizes.height, raw.sizes.width, 3)])
            tags = _read_tags(data, raw)
            # Automatic brightening would clip highlights that the sensor has recorded.
            samples = raw.postprocess(
                gamma=(1, 1), no_auto_bright=True, output_bps=16, use_camera_wb=True
            )
    except rawpy.LibRawError as error:
        cause = error.args[0].decode() if isinstance(error.args[0], bytes) else error
        raise ImageFileError(
            f"it is damaged, or from a camera that LibRaw does not know ({cause}); "
            "replace it by a good copy, or convert it to DNG"
        ) from None
    # The maker note describes the sensor's data, and points to previews in the source.
    note = tags.children.get(_exif.EXIF, _exif.Directory()).entries.pop(_exif.MAKER_NOTE, None)
    exif = _exif.serialise_exif(tags)
    profile = _linear_profile() if samples.shape[2] == 3 else None
    # LibRaw has turned the pixels upright already.
    page = Page.from_stored(samples, Metadata.found(profile, exif).upright())
    page.linear = True
    return DecodedFile("raw", [page], extras=["maker notes"] * bool(note) if exif else ["EXIF"])


def _read_tags(data: bytes, raw: rawpy.RawPy) -> _exif.Directory:
    """Take EXIF from the file if it is laid out like a TIFF, or else from its JPEG preview."""
    directory = _exif.parse_exif(data, SHARED_WITH_EXIF)
    if not directory.children:
        try:
            preview = bytes(raw.extract_thumb().data)[: 2**17]
        except rawpy.LibRawError:
            preview = b""
        found = _exif.parse_exif(preview.partition(EXIF_PREFIX)[2], SHARED_WITH_EXIF)
        directory = found if found.children else directory
    return directory


@cache
def _linear_profile() -> bytes:
    profile = imagecodecs.cms_profile("rgb", whitepoint=_WHITE, primaries=_PRIMARIES, gamma=1.0)
    return _undated(profile)


@cache
def srgb_profile() -> bytes:
    return _undated(imagecodecs.cms_profile("srgb"))


def _undated(profile: bytes) -> bytes:
    """Fix the time of a profile's creation, so that equal results are equal files."""
    return profile[:24] + bytes([7, 208, 0, 1, 0, 1]) + bytes(6) + profile[36:]
