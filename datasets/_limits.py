"""The error for a file that cannot be used, and the limits on what a file may hold."""

from dataclasses import dataclass


class ImageFileError(ValueError):
    """A file cannot be read or written. The message gives the cause and the remedy."""


def damaged(cause: object) -> ImageFileError:
    return ImageFileError(f"the file is damaged or cut short ({cause}); replace it by a good copy")


@dataclass(frozen=True)
class Limits:
    """Bounds on one file, which every reader checks from the header before it decodes."""

    megapixels: float = 500
    pages: int = 10_000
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
        # Counting channels past the fourth keeps this a bound on memory.
        megapixels = sum(h * w * max(1, channels / 4) for h, w, channels in shapes) / 1e6
        if megapixels > self.megapixels:
            raise ImageFileError(
                f"its {megapixels:.6g} megapixels exceed the limit of {self.megapixels:g}; "
                f"raise {self.pixels_option} if there is memory for them"
            )
