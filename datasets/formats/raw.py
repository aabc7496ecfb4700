"""Camera raw files, developed by LibRaw through rawpy into linear light."""

import io
from functools import cache, partial
from typing import BinaryIO

import imagecodecs
import numpy as np
import rawpy

from ppd_torch.datasets import _exif
from ppd_torch.datasets._limits import ImageFileError, Limits
from ppd_torch.datasets._metadata import EXIF_PREFIX, Metadata
from ppd_torch.datasets._pages import DecodedFile, Page
from ppd_torch.datasets._samples import rescale
from ppd_torch.datasets.formats.tiff import SHARED_WITH_EXIF

# The chromaticities (x, y, Y) of sRGB's white and primaries.
_WHITE = (0.3127, 0.3290, 1.0)
_PRIMARIES = (0.64, 0.33, 1.0, 0.30, 0.60, 1.0, 0.15, 0.06, 1.0)
_TOP = 2**16 - 1
_UNCUT = 0.8  # A pixel with no channel above this share of white has lost nothing to clipping.
_FILLING, _FULL = 0.9, 0.98  # of what a photosite holds


def read(file: BinaryIO, limits: Limits) -> DecodedFile:
    data = file.read()
    try:
        with rawpy.RawPy() as raw:
            raw.open_buffer(io.BytesIO(data))
            limits.check([(raw.sizes.height, raw.sizes.width, 3)])
            tags = _read_tags(data, raw)
            sizes = raw.sizes  # Developing changes them.
            samples = _upright(_cropped(_developed(raw), sizes), sizes.flip)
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
    page = Page.from_stored(samples, Metadata.found(profile, exif).upright())
    page.linear = True
    return DecodedFile("raw", [page], extras=["maker notes"] * bool(note) if exif else ["EXIF"])


def _developed(raw: rawpy.RawPy) -> np.ndarray:
    """Return linear light, as 16 bits or, if the sensor recorded more than white, as floats.

    White is the level that fills the most sensitive colour, whatever the picture holds. The white
    balance multiplies the other colours, which can therefore pass it.
    """
    develop = partial(
        raw.postprocess,
        gamma=(1, 1),
        no_auto_bright=True,
        adjust_maximum_thr=0,
        output_bps=16,
        user_flip=0,
    )
    cut = develop(use_camera_wb=True)
    is_bright = cut.max(2) > _UNCUT * _TOP
    if not is_bright.any():
        return cut
    # In this mode LibRaw darkens the picture until no colour is cut, and does not say by how much.
    whole = develop(use_camera_wb=True, highlight_mode=rawpy.HighlightMode.Ignore)
    sample = np.s_[::4, ::4, 0]
    if (is_telling := ~is_bright[sample[:2]] & (whole[sample] > _TOP // 200)).any():
        gain = float(np.median(cut[sample][is_telling] / whole[sample][is_telling]))
    else:
        balance = [factor for factor in raw.camera_whitebalance if factor > 0] or [1]
        gain = max(balance) / min(balance)
    if gain < 1.01:
        return cut
    photosites = develop(
        user_wb=[1, 1, 1, 1],
        output_color=rawpy.ColorSpace.raw,
        demosaic_algorithm=rawpy.DemosaicAlgorithm.LINEAR,
    )
    light = rescale(cut, np.float32)
    recorded, fullness = whole[is_bright] * (gain / _TOP), photosites[is_bright].max(1) / _TOP
    light[is_bright] = _without_false_colour(recorded, light[is_bright], fullness[:, None])
    return light


def _without_false_colour(light: np.ndarray, cut: np.ndarray, fullness: np.ndarray) -> np.ndarray:
    """Mend (N, C) highlights in which a photosite is full.

    Green fills first, which turns a white lamp pink. Cutting all colours at white avoids that, so
    such a pixel is raised to its cut colour, and the whiter that is, the nearer to its own peak.
    """
    level = 1 + (light.max(1, keepdims=True) - 1).clip(0) * cut.min(1, keepdims=True)
    share = ((fullness - _FILLING) / (_FULL - _FILLING)).clip(0, 1)
    return light + share * (level * cut - light).clip(0)


def _cropped(samples: np.ndarray, sizes: rawpy.ImageSizes) -> np.ndarray:
    """Cut off the margin that the camera records only for the sake of demosaicing."""
    if not getattr(sizes, "crop_width", 0):  # The file states none, or rawpy is too old to tell.
        return samples
    top, left = sizes.crop_top_margin - sizes.top_margin, sizes.crop_left_margin - sizes.left_margin
    crop = samples[top : top + sizes.crop_height, left : left + sizes.crop_width]
    # LibRaw resamples a sensor with oblong or diagonal pixels, on which the crop has no place.
    is_on_grid = samples.shape[:2] == (sizes.height, sizes.width) and min(top, left) >= 0
    is_stated = crop.shape[:2] == (sizes.crop_height, sizes.crop_width)
    return crop if is_on_grid and is_stated else samples


def _upright(samples: np.ndarray, flip: int) -> np.ndarray:
    """Apply LibRaw's code, whose bits mirror the columns, mirror the rows and swap the axes."""
    samples = samples[:: -1 if flip & 2 else 1, :: -1 if flip & 1 else 1]
    return samples.swapaxes(0, 1) if flip & 4 else samples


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
