"""What the stored samples of a TIFF page mean: palettes, odd depths, alpha and no-data."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from tifffile import PHOTOMETRIC, TiffPage

from ppd_torch.datasets._limits import damaged
from ppd_torch.datasets._metadata import Metadata
from ppd_torch.datasets._no_data import is_no_data
from ppd_torch.datasets._pages import MODEL_CHANNELS, Page, turn_upright
from ppd_torch.datasets._samples import rescale, times_alpha, white, widen
from ppd_torch.datasets.formats.tiff import _tags as tags

PREMULTIPLIED, STRAIGHT = 1, 2
_ALPHA_KINDS = {1: PREMULTIPLIED, 2: STRAIGHT, 999: STRAIGHT}  # Corel writes 999.
_FLIPPED = (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.CIELAB)
_MODELS = {2: "rgb", 5: "cmyk", 6: "rgb", 8: "lab", 9: "lab"}


@dataclass
class Layout:
    """How a page was stored."""

    photometric: int
    dtype: np.dtype
    size: tuple[int, ...] = ()  # Rows and columns.
    options: dict[str, Any] = field(default_factory=dict)  # Arguments of TiffWriter.write.
    extra_tags: list[tags.Tag] = field(default_factory=list)
    description: bytes | None = None
    alpha_index: int | None = None
    alpha_kind: int = STRAIGHT
    flipped: bool = False  # Whether `flip_coding` was applied.
    colour_map: np.ndarray | None = None
    imagej: dict[str, Any] = field(default_factory=dict)  # Its tables, ranges and outlines.
    is_mask: bool = False
    level_of: Page | None = None  # The page of which this one is a reduced copy.


def interpret(samples: np.ndarray, source: TiffPage, metadata: Metadata) -> Page:
    """Turn stored samples into levels that rise towards white (or towards full ink)."""
    photometric, bits = int(source.photometric), source.bitspersample
    if 262 not in source.tags and source.bitspersample != 1:
        photometric = PHOTOMETRIC.RGB if samples.shape[2] >= 3 else PHOTOMETRIC.MINISBLACK
    model = _MODELS.get(photometric, "gray")
    if samples.shape[2] - len(source.extrasamples) < MODEL_CHANNELS[model]:
        model = model if samples.shape[2] >= MODEL_CHANNELS[model] else "gray"
    if samples.dtype == bool:
        samples = samples.view(np.uint8)

    no_data = tags.no_data_value(source)
    missing = None if no_data is None else is_no_data(samples, no_data)
    colour_map, file_units = None, 1.0
    colours = MODEL_CHANNELS[model]
    extras = list(source.extrasamples) or [STRAIGHT] * (model == "rgb" and samples.shape[2] == 4)
    if photometric == PHOTOMETRIC.PALETTE and not _is_display_ramp(source):
        samples = _look_up(samples, source, keep_colour=metadata.icc is not None)
        colours = samples.shape[2] - source.samplesperpixel + 1
        model = "rgb" if colours == 3 else "gray"
        if missing is not None and not extras:  # An index means nothing without its palette.
            opaque = rescale((~missing).view(np.uint8), samples.dtype, 1)
            samples, extras = np.dstack([samples, opaque]), [STRAIGHT]
        no_data = missing = None
    else:
        if source.is_imagej or photometric == PHOTOMETRIC.PALETTE:
            colour_map = source.colormap
        if samples.dtype.kind == "u" and isinstance(bits, int):
            samples = widen(samples, 2**bits - 1)
            file_units = (2**bits - 1) / white(samples.dtype)
    # With a no-data value the samples are measurements, which are restored as they are stored.
    flipped = no_data is None and photometric in _FLIPPED
    if flipped:
        samples = flip_coding(samples, photometric)
    elif colour_map is None and photometric not in (*_FLIPPED, PHOTOMETRIC.ICCLAB):
        photometric = {"gray": 1, "rgb": 2, "cmyk": 5}[model]

    layout = Layout(photometric, samples.dtype, flipped=flipped, colour_map=colour_map)
    for index, kind in enumerate(extras[: samples.shape[2] - colours], colours):
        if kind in _ALPHA_KINDS:
            layout.alpha_index, layout.alpha_kind = index, _ALPHA_KINDS[kind]
            break
    page = Page.from_stored(samples, metadata, model, layout.alpha_index)
    if layout.alpha_kind == PREMULTIPLIED:
        assert page.alpha is not None
        page.pixels = times_alpha(page.pixels, page.alpha, power=-1)
    if missing is not None:
        missing = np.delete(missing, layout.alpha_index or [], axis=2)
        page.no_data, page.missing = no_data, turn_upright(missing, metadata.orientation)
    from_microscope = source.parent.is_imagej or source.parent.is_ome
    page.linear = from_microscope and model == "gray"
    page.native, page.file_units = layout, file_units
    # The calibration of a measurement refers to its numbers, so an odd depth is not left stretched.
    stretched = file_units != 1 and bits != 1
    page.keeps_counts = no_data is not None or (
        stretched and (from_microscope or source.is_geotiff)
    )
    return page


def flip_coding(samples: np.ndarray, photometric: int) -> np.ndarray:
    """Convert to or from white-is-zero, or the signed a* and b* of CIELAB."""
    if samples.dtype.kind == "f":
        return samples
    samples = samples.copy()
    if photometric == PHOTOMETRIC.MINISWHITE:
        samples[..., 0] = ~samples[..., 0]
    elif samples.dtype.kind == "u":
        samples[..., 1:3] ^= white(samples.dtype) // 2 + 1
    return samples


def _is_display_ramp(source: TiffPage) -> bool:
    """Tell a palette from the smooth false-colour table in which microscopes show intensities."""
    table = source.colormap
    if (
        table is None
        or source.bitspersample != 8
        or not (source.parent.is_imagej or source.parent.is_ome)
    ):
        return False
    return bool(np.median(np.abs(np.diff(table.astype(int))).max(axis=0)) <= 8 * 257)


def _look_up(samples: np.ndarray, source: TiffPage, keep_colour: bool) -> np.ndarray:
    if source.colormap is None:
        raise damaged("its palette is missing")
    table = source.colormap.T
    if source.bitspersample <= 8:  # Old writers fill only the low byte.
        table = (table >> 8 if table.max() > 255 else table).astype(np.uint8)
    if not keep_colour and (table == table[:, :1]).all():
        table = table[:, :1]
    extras = rescale(samples[..., 1:], table.dtype, 2**source.bitspersample - 1)
    return np.dstack([table[samples[..., 0]], extras])
