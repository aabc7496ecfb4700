"""Read TIFF: every page, as the samples that it displays."""

import logging
import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import PurePath
from typing import Any, BinaryIO, NamedTuple

import imagecodecs
import numpy as np
import tifffile
from PIL.TiffImagePlugin import TiffImageFile
from tifffile import COMPRESSION, PHOTOMETRIC, TiffPage

from ppd_torch.datasets._limits import ImageFileError, Limits, damaged
from ppd_torch.datasets._metadata import Metadata
from ppd_torch.datasets._pages import DecodedFile, Page
from ppd_torch.datasets.formats.tiff import _tags as tags
from ppd_torch.datasets.formats.tiff._coding import Layout, interpret
from ppd_torch.datasets.formats.tiff._stacks import place_pages

_REDUCED_OR_MASK, _MASK = 0b101, 0b100
_JPEG = (COMPRESSION.JPEG, COMPRESSION.ALT_JPEG, COMPRESSION.JPEG_LOSSY)

# tifffile says this on every page of some microscopes' files, about a tag that is copied intact.
logging.getLogger("tifffile").addFilter(lambda record: "invalid ASCII" not in record.getMessage())


class Container(NamedTuple):
    """How the file as a whole was stored."""

    byteorder: str
    bigtiff: bool
    name: str


def read(file: BinaryIO, limits: Limits) -> DecodedFile:
    with tifffile.TiffFile(file, name="image.tif") as tiff:
        sources = []
        for source in all_pages(tiff):
            sources.append(source)
            limits.check_pages(len(sources))
        check_complete(tiff, sources)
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

        name = PurePath(str(getattr(file, "name", ""))).name
        decoded = DecodedFile("tiff", [], native=Container(tiff.byteorder, tiff.is_bigtiff, name))
        directories, parent = [], None
        for source in sources:
            pages = list(_read_pages(source, stack, file))
            if source.is_subifd:
                _link_level(pages[0], parent)
            else:
                parent = pages[0]
            decoded.pages += pages
            decoded.extras += tags.extras(source)
            directories += [source.treeindex[0] for page in pages if not page.auxiliary]
            if tags.LAYERS in source.tags:
                decoded.note("its Photoshop layers are merged into one")
        if len(main := decoded.main_pages) == 1:  # GeoTIFF keeps its overviews in the main chain.
            for page in decoded.pages:
                if page.auxiliary:
                    _link_level(page, main[0])
        if any(page.native.level_of for page in decoded.pages):
            decoded.extras.append("reduced levels")
        if decoded.main_pages:
            place_pages(tiff, decoded.main_pages, directories)
        else:
            for page in decoded.pages:
                page.auxiliary = False
    return decoded


def _link_level(page: Page, parent: Page | None) -> None:
    """Note that a page is a level of a pyramid, if it is a smaller twin. Thumbnails are not."""
    if parent is None or page.native.is_mask:
        return
    (height, width, bands), own = parent.pixels.shape, page.pixels.shape
    is_similar = abs(own[0] * width - own[1] * height) <= max(height, width) and own[1] < width
    if is_similar and (own[2], page.pixels.dtype) == (bands, parent.pixels.dtype):
        page.native.level_of, page.auxiliary = parent, True


def all_pages(tiff: tifffile.TiffFile) -> Iterator[TiffPage]:
    seen = set()
    for entry in tiff.pages:
        page = entry.aspage()
        if page.offset in seen:  # Some writers link the last page back to an earlier one.
            return
        seen.add(page.offset)
        yield page
        yield from (child.aspage() for child in page.pages or ())


def check_complete(tiff: tifffile.TiffFile, pages: list[TiffPage]) -> None:
    """Refuse a file that was cut short. tifffile would read what is left and only log the loss."""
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
        # The axes are (plane, separate samples, rows, columns, interleaved samples).
        separate, depth, height, width, _ = source.shaped
        samples = (source if stack is None else stack).asarray(maxworkers=1)
        samples = samples.reshape(-1, separate, depth, height, width, source.shaped[-1])
        samples = np.moveaxis(samples, 1, -1).reshape(-1, height, width, source.samplesperpixel)
        pages = [interpret(plane, source, metadata) for plane in samples]

    first = pages[0].native
    first.extra_tags = tags.copied_tags(source)
    if isinstance(imagej := source.tags.valueof(tags.IMAGEJ_METADATA), dict):
        first.imagej = imagej
    if pages[0].no_data is None:
        first.extra_tags = [tag for tag in first.extra_tags if tag[0] != tags.NO_DATA]
    description = tags.raw_value(source, tags.DESCRIPTION)
    reshaped = source.photometric == PHOTOMETRIC.PALETTE and first.colour_map is None
    if not (source.is_shaped and (reshaped or len(pages) > 1)):
        first.description = description
    for page in pages:
        page.auxiliary = bool(source.subfiletype & _REDUCED_OR_MASK)
        page.native.is_mask = bool(source.subfiletype & _MASK)
        page.native.options = _storage_options(source)
        page.native.size = source.imagelength, source.imagewidth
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


def _needs_libtiff(source: TiffPage) -> bool:
    """Tell whether this is one of the old codings that tifffile leaves undone."""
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
        # Pillow turns the image upright by itself.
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
