"""Read TIFF: every page, as the samples that it displays."""

import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
import tifffile
from PIL.TiffImagePlugin import TiffImageFile
from tifffile import COMPRESSION, PHOTOMETRIC, TiffPage

from ppd_torch.datasets._metadata import Metadata
from ppd_torch.datasets._pages import MODEL_CHANNELS, DecodedFile, Page, rescale, white, widen
from ppd_torch.datasets.formats.registry import ImageFileError, Limits, damaged
from ppd_torch.datasets.formats.tiff import _tags as tags

PREMULTIPLIED, STRAIGHT = 1, 2
_ALPHA_KINDS = {1: PREMULTIPLIED, 2: STRAIGHT, 999: STRAIGHT}  # Corel writes 999.
_REDUCED_OR_MASK = 0b101
_MODELS = {2: "rgb", 5: "cmyk", 6: "rgb", 8: "lab", 9: "lab"}
_JPEG = (COMPRESSION.JPEG, COMPRESSION.ALT_JPEG, COMPRESSION.JPEG_LOSSY)


@dataclass
class Layout:
    """How a page was stored."""

    photometric: int
    dtype: np.dtype
    options: dict[str, Any] = field(default_factory=dict)  # for TiffWriter.write
    extra_tags: list[tags.Tag] = field(default_factory=list)
    description: bytes | None = None
    alpha_index: int | None = None
    alpha_kind: int = STRAIGHT
    colour_map: np.ndarray | None = None


def read(file: BinaryIO, limits: Limits) -> DecodedFile:
    with tifffile.TiffFile(file, name="picture.tif") as tiff:
        sources = []
        for source in all_pages(tiff):
            sources.append(source)
            limits.check_pages(len(sources))
        _check_complete(tiff, sources)
        planes = [source.imagedepth for source in sources]
        # ImageJ beyond 4 GB, MetaMorph and others describe only the first page of a stack.
        stack = tiff.series[0] if len(sources) == 1 else None
        if stack is not None and stack.is_truncated:
            planes = [stack.size // sources[0].size]
        else:
            stack = None
        limits.check_pages(sum(planes))
        shapes = [(page.imagelength, page.imagewidth, page.samplesperpixel) for page in sources]
        limits.check([shape for shape, n in zip(shapes, planes, strict=True) for _ in range(n)])

        options = {"byteorder": tiff.byteorder, "bigtiff": tiff.is_bigtiff}
        picture = DecodedFile("tiff", [], native=options)
        for source in sources:
            picture.pages += _read_pages(source, stack, file)
            if tags.LAYERS in source.tags:
                picture.note("its Photoshop layers are merged into one")
    if not picture.main_pages:
        for page in picture.pages:
            page.auxiliary = False
    return picture


def all_pages(tiff: tifffile.TiffFile) -> Iterator[TiffPage]:
    seen = set()
    for entry in tiff.pages:
        page = entry.aspage()
        if page.offset in seen:  # Some writers link the last page back to an earlier one.
            return
        seen.add(page.offset)
        yield page
        yield from (child.aspage() for child in page.pages or ())


def _check_complete(tiff: tifffile.TiffFile, pages: list[TiffPage]) -> None:
    """tifffile reads what there is of a file that was cut short, and only logs the loss."""
    if not pages:
        raise damaged("it has no readable page")
    handle = tiff.filehandle
    handle.seek(tiff.pages.next_page_offset or handle.size)
    with suppress(struct.error):
        if (
            struct.unpack(tiff.tiff.offsetformat, handle.read(tiff.tiff.offsetsize))[0]
            >= handle.size
        ):
            raise damaged("some pages are missing")
    for page in pages:
        pieces = zip(page.dataoffsets, page.databytecounts, strict=False)
        # Uncompressed strips often overstate their length, and fail by themselves when short.
        if page.compression != 1 and any(start + size > handle.size for start, size in pieces):
            raise damaged("some pixels are missing")
    if tiff.is_imagej and len(pages) == 1:
        images = (tiff.imagej_metadata or {}).get("images", 1)
        if pages[0].is_final and pages[0].dataoffsets[0] + images * pages[0].nbytes > handle.size:
            raise damaged("some pages are missing")


def _read_pages(source: TiffPage, stack: Any, file: BinaryIO) -> Iterator[Page]:
    metadata = tags.read_metadata(source, file)
    if _needs_libtiff(source):
        pages = [_read_with_libtiff(source, file, metadata)]
    else:
        if source.dtype is None or source.dtype.kind == "c":
            raise ImageFileError("its samples are not real numbers; save it as integer or float")
        # As (plane, separate samples, rows, columns, interleaved samples).
        separate, depth, height, width, _ = source.shaped
        samples = (source if stack is None else stack).asarray(maxworkers=1)
        samples = samples.reshape(-1, separate, depth, height, width, source.shaped[-1])
        samples = np.moveaxis(samples, 1, -1).reshape(-1, height, width, source.samplesperpixel)
        pages = [_interpret(plane, source, metadata) for plane in samples]

    first = pages[0].native
    first.extra_tags = tags.copied_tags(source)
    description = tags.raw_value(source, tags.DESCRIPTION)
    reshaped = source.photometric == PHOTOMETRIC.PALETTE and first.colour_map is None
    if not (source.is_shaped and (reshaped or len(pages) > 1)):
        first.description = description
    for page in pages:
        page.auxiliary = bool(source.subfiletype & _REDUCED_OR_MASK)
        page.native.options = _storage_options(source)
        with suppress(TypeError, ValueError):
            page.no_data = float(source.tags.valueof(tags.NO_DATA))
        yield page


def _storage_options(source: TiffPage) -> dict[str, Any]:
    options: dict[str, Any] = {
        "compression": source.compression,
        "predictor": source.predictor != 1,
        "planarconfig": source.planarconfig,
        "subfiletype": int(source.subfiletype) & 0b011,
        "subifds": len(source.pages or ()) or None,
    }
    if source.is_tiled and source.tilelength % 16 == source.tilewidth % 16 == 0:
        options["tile"] = source.tilelength, source.tilewidth
    resolution = source.tags.valueof(282), source.tags.valueof(283)
    if all(isinstance(value, tuple) and len(value) == 2 and value[1] for value in resolution):
        unit = source.resolutionunit if source.resolutionunit in range(1, 6) else None
        options |= {"resolution": resolution, "resolutionunit": unit}
    return options


def _interpret(samples: np.ndarray, source: TiffPage, metadata: Metadata) -> Page:
    """Turn stored samples into levels that rise towards white (or towards full ink)."""
    photometric, bits = int(source.photometric), source.bitspersample
    if 262 not in source.tags and source.bitspersample != 1:
        photometric = PHOTOMETRIC.RGB if samples.shape[2] >= 3 else PHOTOMETRIC.MINISBLACK
    model = _MODELS.get(photometric, "gray")
    if samples.shape[2] - len(source.extrasamples) < MODEL_CHANNELS[model]:
        model = model if samples.shape[2] >= MODEL_CHANNELS[model] else "gray"
    if samples.dtype == bool:
        samples = samples.view(np.uint8)

    colour_map = None
    colours = MODEL_CHANNELS[model]
    extras = list(source.extrasamples) or [STRAIGHT] * (model == "rgb" and samples.shape[2] == 4)
    if photometric == PHOTOMETRIC.PALETTE and not _is_display_ramp(source):
        samples = _look_up(samples, source, keep_colour=metadata.icc is not None)
        colours = samples.shape[2] - source.samplesperpixel + 1
        model = "rgb" if colours == 3 else "gray"
    else:
        if source.is_imagej or photometric == PHOTOMETRIC.PALETTE:
            colour_map = source.colormap
        if samples.dtype.kind == "u" and isinstance(bits, int):
            samples = widen(samples, 2**bits - 1)
    if photometric in (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.CIELAB):
        samples = flip_coding(samples, photometric)
    elif colour_map is None and photometric != PHOTOMETRIC.ICCLAB:
        photometric = {"gray": 1, "rgb": 2, "cmyk": 5}[model]

    layout = Layout(photometric, samples.dtype, colour_map=colour_map)
    for index, kind in enumerate(extras[: samples.shape[2] - colours], colours):
        if kind in _ALPHA_KINDS:
            layout.alpha_index, layout.alpha_kind = index, _ALPHA_KINDS[kind]
            break
    page = Page.from_stored(samples, metadata, model, layout.alpha_index)
    if layout.alpha_kind == PREMULTIPLIED:
        page.pixels = times_alpha(page, power=-1)
    page.native = layout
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


def times_alpha(page: Page, power: int) -> np.ndarray:
    """Multiply alpha into the pixels (power 1), or divide it out (power -1)."""
    assert page.alpha is not None
    exact = np.promote_types(page.pixels.dtype, np.float32)
    alpha = rescale(page.alpha, exact)[..., None]
    factor = np.where(alpha > 0, alpha, 1) ** power
    return rescale(rescale(page.pixels, exact) * factor, page.pixels.dtype)


def _is_display_ramp(source: TiffPage) -> bool:
    """Microscopes store intensities with a smooth false-colour table, which is no palette."""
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


def _needs_libtiff(source: TiffPage) -> bool:
    """Whether this is one of the old codings that tifffile leaves undone."""
    if source.photometric == PHOTOMETRIC.YCBCR:
        return source.compression not in _JPEG or source.planarconfig != 1
    return (
        source.compression == COMPRESSION.OJPEG
        or source.compression not in tifffile.TIFF.DECOMPRESSORS
    )


def _read_with_libtiff(source: TiffPage, file: BinaryIO, metadata: Metadata) -> Page:
    file.seek(0)
    try:
        image = TiffImageFile(file)
        image.seek(source.index)
        gray = image.mode in ("1", "L")
        # Pillow turns the picture upright by itself.
        page = Page.from_stored(np.asarray(image.convert("L" if gray else "RGB")))
    except (OSError, SyntaxError, ValueError):
        file.seek(0)
        try:
            samples = imagecodecs.tiff_decode(file.read(), index=source.index, asrgb=True)
        except Exception:
            name = getattr(source.compression, "name", source.compression)
            raise ImageFileError(
                f"its pixels (compression {name}) cannot be decoded; save it with LZW or ZIP"
            ) from None
        page = Page.from_stored(samples[..., :3])
    page.metadata = metadata
    page.native = Layout(1 if page.model == "gray" else 2, page.pixels.dtype)
    return page
