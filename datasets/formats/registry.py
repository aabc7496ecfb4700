"""What each file format is called and can hold, and how much a file may hold."""

from dataclasses import dataclass
from pathlib import PurePath


class ImageFileError(ValueError):
    """A file cannot be read or written. The message gives the cause and the remedy."""


def damaged(cause: object) -> ImageFileError:
    return ImageFileError(f"the file is damaged or cut short ({cause}); replace it by a good copy")


@dataclass(frozen=True)
class Format:
    suffixes: tuple[str, ...]
    signatures: tuple[bytes, ...]
    depths: tuple[str, ...]
    alpha: bool = True
    pages: bool = True
    models: tuple[str, ...] = ("gray", "rgb")
    longest_side: int = 2**31 - 1


FORMATS = {
    "png": Format((".png", ".apng"), (b"\x89PNG\r\n\x1a\n",), ("8", "16")),
    "jpeg": Format(
        (".jpg", ".jpeg", ".jpe", ".jfif"),
        (b"\xff\xd8\xff",),
        ("8",),
        alpha=False,
        pages=False,
        models=("gray", "rgb", "cmyk"),
        longest_side=65500,
    ),
    "tiff": Format(
        (".tif", ".tiff", ".btf", ".tf8"),
        (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
        ("8", "16", "float"),
        models=("gray", "rgb", "cmyk", "lab"),
    ),
    "webp": Format((".webp",), (b"RIFF",), ("8",), models=("rgb",), longest_side=16383),
    "bmp": Format((".bmp", ".dib"), (b"BM",), ("8",), pages=False),
    "pnm": Format(
        (".pnm", ".pbm", ".pgm", ".ppm", ".pam", ".pfm"),
        tuple(b"P%c" % kind for kind in b"1234567Ff"),
        ("8", "16", "float"),
    ),
}
DEPTHS = {"8": "uint8", "16": "uint16", "float": "float32"}


def format_of_name(path: PurePath) -> str | None:
    suffix = path.suffix.lower()
    return next((name for name, kind in FORMATS.items() if suffix in kind.suffixes), None)


def format_of_content(start: bytes) -> str | None:
    return next((name for name, kind in FORMATS.items() if start.startswith(kind.signatures)), None)


@dataclass(frozen=True)
class Limits:
    """Bounds on one file, which every reader checks from the header before it decodes."""

    megapixels: float = 500
    pages: int = 10_000
    side: int | None = None
    pixels_option: str = "max_megapixels"
    pages_option: str = "max_pages"

    def check_pages(self, count: int) -> None:
        if count > self.pages:
            raise ImageFileError(
                f"it has more than the limit of {self.pages} pages; raise {self.pages_option}"
            )

    def check(self, shapes: list[tuple[int, int, int]]) -> None:
        """Check the (height, width, channels) of all pages."""
        self.check_pages(len(shapes))
        if not shapes or min(map(min, shapes)) < 1:
            raise damaged("it holds no pixels")
        if self.side and any(max(shape[:2]) > self.side for shape in shapes):
            raise ImageFileError(f"a side exceeds the limit of {self.side} pixels; crop it")
        # Counting channels past the fourth keeps this a bound on memory.
        megapixels = sum(h * w * max(1, channels / 4) for h, w, channels in shapes) / 1e6
        if megapixels > self.megapixels:
            raise ImageFileError(
                f"its {megapixels:.6g} megapixels exceed the limit of {self.megapixels:g}; "
                f"raise {self.pixels_option} if there is memory for them"
            )
