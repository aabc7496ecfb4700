"""Labelled images side by side, on one sheet."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ppd_torch.cli.pipeline._records import publish, sweep
from ppd_torch.datasets import DecodedFile, Page, change_format, encode, format_of_name, rescale

Panel = tuple[str, np.ndarray]  # A label, and (H, W, 1 or 3) pixels.

_GAP, _LABEL, _FONT_SIZE = 8, 24, 14


def collage(rows: Sequence[Sequence[Panel]]) -> np.ndarray:
    """The (H, W, 3) sheet. Its columns have one width, and each row is as high as it needs."""
    font = ImageFont.load_default(_FONT_SIZE)
    widths = (max(p.shape[1], font.getlength(label)) for row in rows for label, p in row)
    across = int(max(widths)) + _GAP
    heights = [max(len(pixels) for _, pixels in row) + _LABEL + _GAP for row in rows]
    sheet = Image.new("RGB", (_GAP + across * max(map(len, rows)), _GAP + sum(heights)), "white")
    draw = ImageDraw.Draw(sheet)
    for row, panels in enumerate(rows):
        for column, (label, pixels) in enumerate(panels):
            left, top = _GAP + column * across, _GAP + sum(heights[:row])
            colours = np.broadcast_to(rescale(pixels, np.uint8), (*pixels.shape[:2], 3))
            sheet.paste(Image.fromarray(colours), (left, top + _LABEL))
            draw.text((left, top + 4), label, "black", font)
    return np.asarray(sheet)


def save(path: Path, pixels: np.ndarray, overwrite: bool) -> None:
    """Write 8-bit pixels in the format that the name suggests, with a record."""
    unformatted = DecodedFile("png", [Page.from_stored(pixels)])
    decoded = change_format(unformatted, format_of_name(path) or "png")
    sweep([path])
    publish(path, lambda file: encode(file, decoded), overwrite)
