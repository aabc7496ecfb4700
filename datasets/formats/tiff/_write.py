"""Write TIFF, always without loss, in the layout that each page was read from."""

from dataclasses import replace
from itertools import accumulate
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

from ppd_torch.datasets._pages import MODEL_CHANNELS, DecodedFile, Page
from ppd_torch.datasets.formats.tiff import _tags as tags
from ppd_torch.datasets.formats.tiff._read import (
    PREMULTIPLIED,
    Layout,
    all_pages,
    flip_coding,
    times_alpha,
)

_PHOTOMETRIC = {"gray": 1, "rgb": 2, "cmyk": 5, "lab": 9}
_PREDICTED = (COMPRESSION.LZW, COMPRESSION.ADOBE_DEFLATE, COMPRESSION.ZSTD, COMPRESSION.LZMA)
_KEPT = (COMPRESSION.NONE, COMPRESSION.PACKBITS, *_PREDICTED)
_SHAPES = (b'{"shape":', b"shape=")
_LARGEST_CLASSIC = 3 * 2**30  # Leaves room for compression that makes noise larger.


def write(file: BinaryIO, picture: DecodedFile) -> None:
    options = dict(picture.native or {})
    if sum(page.pixels.nbytes for page in picture.pages) > _LARGEST_CLASSIC:
        options["bigtiff"] = True
    stacks = _stacks(picture.pages)
    with tifffile.TiffWriter(file, **options) as writer:
        for stack in stacks:
            samples, arguments = _prepare(stack[0])
            if len(stack) == 1:
                writer.write(samples, **arguments)
                continue
            arguments.update(shape=(len(stack), *samples.shape), dtype=samples.dtype, tile=None)
            writer.write((_prepare(page)[0] for page in stack), **arguments)
    if any(stack[0].metadata.exif for stack in stacks):
        file.seek(0)
        with tifffile.TiffFile(file, name="picture.tif") as tiff:
            written = list(all_pages(tiff))
            starts = accumulate(map(len, stacks), initial=0)
            for stack, start in zip(stacks, starts, strict=False):
                tags.append_exif(file, written[start], stack[0].metadata)


def _stacks(pages: list[Page]) -> list[list[Page]]:
    """Runs of pages to store in one piece.

    Given a description of their own, ImageJ and tifffile read only the first page of an
    uncompressed stack, and expect the pixels of the others to follow.
    """
    stacks = [[pages[0]]]
    for page in pages[1:]:
        first = stacks[-1][0]
        layout = first.native
        if (
            layout is not None
            and (layout.description or b"").startswith((b"ImageJ=", *_SHAPES))
            and layout.options["compression"] == COMPRESSION.NONE
            and not layout.options["subifds"]
            and _kind(page) == _kind(first)
            and not (page.native.description or b"").startswith(_SHAPES)
        ):
            stacks[-1].append(page)
        else:
            stacks.append([page])
    return stacks


def _kind(page: Page) -> tuple[object, ...]:
    return page.pixels.shape, page.pixels.dtype, page.model, page.alpha is None, page.auxiliary


def _prepare(page: Page) -> tuple[np.ndarray, dict[str, Any]]:
    """The samples to store, and the arguments of `TiffWriter.write` for them."""
    dtype = page.pixels.dtype
    layout: Layout = page.native or Layout(_PHOTOMETRIC[page.model], dtype)
    photometric = layout.photometric
    if layout.alpha_kind == PREMULTIPLIED:
        page = replace(page, pixels=times_alpha(page, power=1))
    samples = page.stored(layout.alpha_index)
    if dtype.kind == "f" and layout.dtype.kind != "f" and photometric == PHOTOMETRIC.MINISWHITE:
        photometric = PHOTOMETRIC.MINISBLACK
    if photometric in (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.CIELAB):
        samples = flip_coding(samples, photometric)

    extra_tags = layout.extra_tags + tags.metadata_tags(
        page.metadata, with_text=page.native is None
    )
    arguments = _storage_arguments(page, layout)
    if description := layout.description:
        if dtype != layout.dtype:
            description = tags.retyped_description(description, dtype)
        arguments["description"] = description.rstrip(b"\0")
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
    """The source's compression, tiles and resolution. Lossy and rare codings become Deflate."""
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
