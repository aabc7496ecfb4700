"""The frames of an animated PNG.

Pillow composes frames in 8 bits only, and imagecodecs gets the alpha of blended frames wrong.
"""

import struct
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from ppd_torch.datasets._limits import damaged
from ppd_torch.datasets._pages import Page
from ppd_torch.datasets._samples import rescale

Chunk = tuple[bytes, bytes]  # A name and a body.


def frames_of(chunks: list[Chunk]) -> list[tuple[bytes, list[bytes]]]:
    """Return the control chunk and the compressed data of each frame."""
    frames: list[tuple[bytes, list[bytes]]] = []
    for name, body in chunks:
        if name == b"fcTL":
            frames.append((body, []))
        elif frames and name in (b"IDAT", b"fdAT"):
            frames[-1][1].append(body[4:] if name == b"fdAT" else body)
    if len(frames) < int.from_bytes(dict(chunks)[b"acTL"][:4], "big"):
        raise damaged("some frames are missing")
    width, height = struct.unpack(">II", chunks[0][1][:8])
    for control, _ in frames:
        across, down, left, top = struct.unpack(">4I", control[4:20])
        if left + across > width or top + down > height:
            raise damaged("a frame lies outside the image")
    return frames


def play(
    patches: Iterator[tuple[bytes, np.ndarray]], height: int, width: int
) -> Iterator[tuple[np.ndarray, float]]:
    """Lay each patch on the canvas, and yield the whole frame with its milliseconds."""
    canvas = None
    for control, patch in patches:
        across, down, left, top, ticks, rate, dispose, blend = struct.unpack(">4x4I2H2B", control)
        if patch.shape[2] % 2:
            patch = np.insert(patch, patch.shape[2], np.iinfo(patch.dtype).max, axis=2)
        if canvas is None:
            canvas = np.zeros((height, width, patch.shape[2]), patch.dtype)
        region = canvas[top : top + down, left : left + across]
        before = region.copy()
        region[:] = _over(patch, before) if blend else patch
        yield canvas.copy(), 1000 * ticks / (rate or 100)
        if dispose:
            region[:] = before if dispose == 2 else 0


def _over(front: np.ndarray, back: np.ndarray) -> np.ndarray:
    above, below = rescale(front, np.float64), rescale(back, np.float64)
    through = below[..., -1:] * (1 - above[..., -1:])
    alpha = above[..., -1:] + through
    colour = (above[..., :-1] * above[..., -1:] + below[..., :-1] * through) / alpha.clip(1e-12)
    return rescale(np.dstack([colour, alpha]), front.dtype)


def drop_opaque_alpha(pages: list[Page]) -> None:
    """Leave either all pages with alpha or, if none needs it, none."""
    top = np.iinfo(pages[0].pixels.dtype).max
    needed = any(page.alpha is not None and page.alpha.min() < top for page in pages)
    for page in pages:
        if not needed:
            page.alpha = None
        elif page.alpha is None:
            page.alpha = np.full_like(page.pixels[..., 0], top)


def frame_delay(milliseconds: float) -> tuple[int, int]:
    """Return the seconds as a fraction of two 16-bit numbers."""
    seconds = Fraction(milliseconds / 1000)
    seconds = seconds.limit_denominator(max(1, int(65535 / max(1.0, milliseconds / 1000))))
    return min(seconds.numerator, 65535), seconds.denominator
