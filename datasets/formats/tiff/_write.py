"""Write TIFF, always without loss, in the layout that each page was read from."""

import io
import math
from dataclasses import replace
from itertools import accumulate
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

from ppd_torch.datasets import _exif
from ppd_torch.datasets._ome import ome_xml
from ppd_torch.datasets._pages import MODEL_CHANNELS, DecodedFile, Page, Resizing
from ppd_torch.datasets._samples import times_alpha
from ppd_torch.datasets._series import WHOLE, as_series
from ppd_torch.datasets.formats.tiff import _tags as tags
from ppd_torch.datasets.formats.tiff._coding import PREMULTIPLIED, Layout, flip_coding
from ppd_torch.datasets.formats.tiff._descriptions import (
    note_resizing,
    resized_geo_tags,
    states_shape,
    updated_description,
    updated_imagej_tags,
)
from ppd_torch.datasets.formats.tiff._levels import remade_level
from ppd_torch.datasets.formats.tiff._read import all_pages

_PHOTOMETRIC = {"gray": 1, "rgb": 2, "cmyk": 5, "lab": 9}
_PREDICTED = (COMPRESSION.LZW, COMPRESSION.ADOBE_DEFLATE, COMPRESSION.ZSTD, COMPRESSION.LZMA)
_KEPT = (COMPRESSION.NONE, COMPRESSION.PACKBITS, *_PREDICTED)
_LARGEST_CLASSIC = 3 * 2**30  # This leaves room for compression that makes noise larger.
_DIRECTORY_BYTES = 512


def write(file: BinaryIO, decoded: DecodedFile) -> None:
    size = sum(page.pixels.nbytes for page in decoded.pages)
    if decoded.is_ome:
        return _write_ome(file, decoded, size > _LARGEST_CLASSIC)
    note_resizing(decoded)
    resized = any(page.resizing for page in decoded.pages)
    pages = decoded.main_pages if resized else decoded.pages  # Masks would not fit.
    pages = [remade_level(page) if page.native and page.native.level_of else page for page in pages]
    if size > _LARGEST_CLASSIC and _is_imagej(pages[0]) and len({*map(_kind, pages)}) == 1:
        return _write_large_imagej(file, decoded, pages, size)
    _write_pages(file, decoded, pages, size > _LARGEST_CLASSIC)


def _write_ome(file: BinaryIO, decoded: DecodedFile, big: bool) -> None:
    found = as_series(decoded)
    description: bytes | None = ome_xml(found, decoded.history, in_tiff=True)
    with tifffile.TiffWriter(file, bigtiff=big, ome=False) as writer:
        for series in found:
            volumes = (series.read(t, c, WHOLE) for t, c in np.ndindex(series.shape[:2]))
            writer.write(
                (plane for volume in volumes for plane in volume),
                shape=(math.prod(series.shape[:3]), *series.shape[3:]),
                dtype=series.dtype,
                photometric="minisblack",
                description=description,
                metadata=None,
                software=False,
            )
            description = None


def _write_large_imagej(file: BinaryIO, decoded: DecodedFile, pages: list[Page], size: int) -> None:
    """ImageJ opens no BigTIFF. Past 4 GB it keeps one directory, whose plane the others follow."""
    first = pages[0]
    layout = {"compression": COMPRESSION.NONE, "tile": None, "rowsperstrip": len(first.stored())}
    first.native.options |= layout | {"planarconfig": tifffile.PLANARCONFIG.CONTIG}
    if size + _DIRECTORY_BYTES * len(pages) < 1.3 * _LARGEST_CLASSIC:
        return _write_pages(file, decoded, pages, False)
    _write_pages(file, decoded, [first], False)
    # Other records may lie behind the first plane by now, so all the planes start anew.
    start = file.seek(0, io.SEEK_END)
    file.seek(0)
    with tifffile.TiffFile(file, name="image.tif") as tiff:
        tiff.pages.first.tags["StripOffsets"].overwrite(start)
        order = tiff.byteorder
    file.seek(start)
    for page in pages:
        samples = _prepare(replace(page, native=first.native))[0]
        file.write(samples.astype(samples.dtype.newbyteorder(order)).tobytes())


def _is_imagej(page: Page) -> bool:
    return bool(page.native) and (page.native.description or b"").startswith(b"ImageJ=")


def _write_pages(file: BinaryIO, decoded: DecodedFile, pages: list[Page], is_large: bool) -> None:
    stacks = _stacks(pages)
    exifs = [_exif_to_write(stack[0]) for stack in stacks]
    note = exifs[0].anchored_maker_note()
    order, big, _ = decoded.native or (exifs[0].order if note else "<", False, "")
    big = big or is_large
    directories = _exif.DirectoryWriter(file, order, big)
    with tifffile.TiffWriter(file, byteorder=order, bigtiff=big) as writer:  # type: ignore[arg-type]
        if note:
            directories.anchor(note)
        for stack, exif in zip(stacks, exifs, strict=True):
            first = stack[0]
            samples, arguments = _prepare(first)
            arguments["extratags"] += tags.stand_ins(exif)
            if first.native and first.native.description:
                arguments["description"] = updated_description(first, decoded)
            if first.native and first.native.imagej:
                arguments["extratags"] = updated_imagej_tags(arguments["extratags"], first, decoded)
            if first.resizing and first.native is not None:
                _resize(arguments, first.resizing, order)
            if len(stack) == 1:
                writer.write(samples, **arguments)
                continue
            arguments.update(shape=(len(stack), *samples.shape), dtype=samples.dtype, tile=None)
            writer.write((_prepare(page)[0] for page in stack), **arguments)
    if any(exif.entries or exif.children for exif in exifs):
        file.seek(0)
        with tifffile.TiffFile(file, name="image.tif") as tiff:
            written = list(all_pages(tiff))
            starts = accumulate(map(len, stacks), initial=0)
            for exif, start in zip(exifs, starts, strict=False):
                tags.insert_exif(directories, written[start], exif)


def _exif_to_write(page: Page) -> _exif.Directory:
    exif = _exif.parse_exif(page.metadata.exif, tags.SHARED_WITH_EXIF)
    if page.native is not None:  # Its description comes from its layout.
        exif.entries.pop(tags.DESCRIPTION, None)
    return exif


def _resize(arguments: dict[str, Any], resizing: Resizing, order: str) -> None:
    arguments["extratags"] = resized_geo_tags(arguments["extratags"], resizing, order)
    arguments["subifds"] = None
    if "resolution" in arguments:
        dots = (d[0] / d[1] if isinstance(d, tuple) else d for d in arguments["resolution"])
        arguments["resolution"] = tuple(value * resizing.scale for value in dots)


def _stacks(pages: list[Page]) -> list[list[Page]]:
    """Split the pages into runs that are each stored in one piece.

    Given a description of their own, ImageJ and tifffile read only the first page of an
    uncompressed stack, and expect the pixels of the others to follow.
    """
    stacks = [[pages[0]]]
    for page in pages[1:]:
        first = stacks[-1][0]
        layout = first.native
        if (
            layout is not None
            and (_is_imagej(first) or states_shape(layout.description))
            and layout.options["compression"] == COMPRESSION.NONE
            and not layout.options["subifds"]
            and _kind(page) == _kind(first)
            and not states_shape(page.native.description)
        ):
            stacks[-1].append(page)
        else:
            stacks.append([page])
    return stacks


def _kind(page: Page) -> tuple[object, ...]:
    return page.pixels.shape, page.pixels.dtype, page.model, page.alpha is None, page.auxiliary


def _prepare(page: Page) -> tuple[np.ndarray, dict[str, Any]]:
    """Return the samples to store, and the arguments of `TiffWriter.write` for them."""
    dtype = page.pixels.dtype
    layout: Layout = page.native or Layout(_PHOTOMETRIC[page.model], dtype)
    photometric = layout.photometric
    if layout.alpha_kind == PREMULTIPLIED and page.alpha is not None:
        page = replace(page, pixels=times_alpha(page.pixels, page.alpha, power=1))
    samples = page.stored(layout.alpha_index)
    if layout.flipped:
        samples = flip_coding(samples, photometric)
        if dtype.kind == "f" and layout.dtype.kind != "f" and photometric == PHOTOMETRIC.MINISWHITE:
            photometric = PHOTOMETRIC.MINISBLACK  # Floats cannot be flipped back.

    extra_tags = layout.extra_tags + tags.metadata_tags(page.metadata, page.native is None)
    if page.native is None and page.no_data is not None:
        extra_tags.append((tags.NO_DATA, 2, 0, f"{page.no_data:.17g}", True))
    arguments = _storage_arguments(page, layout)
    if (table := layout.colour_map) is not None:
        if photometric == PHOTOMETRIC.PALETTE and dtype == np.uint8:
            arguments["colormap"] = table
        else:
            photometric = PHOTOMETRIC.MINISBLACK if photometric == 3 else photometric
            extra_tags.append((tags.COLOUR_MAP, 3, table.size, table.ravel(), True))

    colours = MODEL_CHANNELS[page.model]
    extras = [0] * (samples.shape[2] - colours)
    if page.alpha is not None:
        extras[layout.alpha_index - colours if layout.alpha_index else -1] = layout.alpha_kind
    if samples.shape[2] == 1:
        samples, arguments["planarconfig"] = samples[..., 0], None
    elif arguments.get("planarconfig") == tifffile.PLANARCONFIG.SEPARATE:
        samples = np.moveaxis(samples, 2, 0)
    else:
        arguments["planarconfig"] = tifffile.PLANARCONFIG.CONTIG
    arguments |= {"photometric": photometric, "extrasamples": extras, "extratags": extra_tags}
    return samples, arguments


def _storage_arguments(page: Page, layout: Layout) -> dict[str, Any]:
    """Keep the compression, tiles and resolution. Lossy and rare codings become Deflate."""
    dtype = page.pixels.dtype
    arguments: dict[str, Any] = {"compression": None, "predictor": dtype.kind != "f"}
    arguments.update(layout.options, metadata=None, software=False)
    if page.native is None and page.metadata.dpi:
        arguments.update(resolution=page.metadata.dpi, resolutionunit="inch")
    if arguments["compression"] not in _KEPT:
        arguments["compression"] = COMPRESSION.ADOBE_DEFLATE
    if arguments["compression"] not in _PREDICTED or (dtype.kind != "f" and dtype.itemsize > 4):
        arguments["predictor"] = False
    return arguments
