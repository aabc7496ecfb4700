"""Labelled images side by side."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ppd_torch.cli.pipeline._records import publish, sweep
from ppd_torch.datasets import DecodedFile, Page, change_format, encode, format_of_name, rescale

Panel = tuple[str, np.ndarray]  # a label, and (H, W, 1 or 3) pixels

_GAP, _LABEL, _FONT_SIZE = 8, 24, 14


def collage(rows: Sequence[Sequence[Panel]]) -> np.ndarray:
    """The (H, W, 3) sheet of panels that all have one size."""
    font = ImageFont.load_default(_FONT_SIZE)
    height, width = rows[0][0][1].shape[:2]
    longest = max(font.getlength(label) for row in rows for label, _ in row)
    across, down = max(width, int(longest)) + _GAP, height + _LABEL + _GAP
    size = _GAP + across * max(map(len, rows)), _GAP + down * len(rows)
    sheet = Image.new("RGB", size, "white")
    draw = ImageDraw.Draw(sheet)
    for row, panels in enumerate(rows):
        for column, (label, pixels) in enumerate(panels):
            left, top = _GAP + column * across, _GAP + row * down
            colours = np.broadcast_to(rescale(pixels, np.uint8), (height, width, 3))
            sheet.paste(Image.fromarray(colours), (left, top + _LABEL))
            draw.text((left, top + 4), label, "black", font)
    return np.asarray(sheet)


def save(path: Path, pixels: np.ndarray, overwrite: bool) -> None:
    image = change_format(
        DecodedFile("", [Page.from_stored(pixels)]), format_of_name(path) or "png"
    )
    sweep([path])
    publish(path, lambda file: encode(file, image), overwrite)
