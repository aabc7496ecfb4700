"""The metadata that several formats share, and the orientation that it implies."""

import re
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace

from PIL import Image

EXIF_PREFIX = b"Exif\0\0"
INCHES_PER_METRE = 1 / 0.0254
ORIENTATION = 274
_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation(?:=["']|>))([1-8])""")

# Cameras write faulty EXIF every day. It is copied as it is, so Pillow's remarks help nobody.
warnings.filterwarnings("ignore", "(Possibly c|C)orrupt EXIF|Metadata Warning", module="PIL")


@dataclass(frozen=True)
class Metadata:
    icc: bytes | None = None
    exif: bytes | None = None  # a TIFF structure, without EXIF_PREFIX
    xmp: bytes | None = None
    dpi: tuple[float, float] | None = None
    orientation: int = 1

    @classmethod
    def found(
        cls,
        icc: bytes | None = None,
        exif: bytes | None = None,
        xmp: bytes | None = None,
        dpi: tuple[float, float] | None = None,
    ) -> "Metadata":
        """Tidy what a file holds, and take the orientation from EXIF or else from XMP."""
        exif = exif.removeprefix(EXIF_PREFIX) if exif else None
        orientation = parse_exif(exif).get(ORIENTATION)
        if orientation is None and xmp and (match := _XMP_ORIENTATION.search(xmp)):
            orientation = int(match[2])
        usable = dpi is not None and all(0 < value < 1e8 for value in dpi)
        return cls(
            icc or None,
            exif,
            xmp or None,
            (float(dpi[0]), float(dpi[1])) if dpi and usable else None,
            int(orientation) if orientation and orientation in range(1, 9) else 1,
        )

    def upright(self) -> "Metadata":
        """The metadata of the same picture stored the way that it is displayed."""
        if self.orientation == 1:
            return self
        exif = None
        if self.exif:
            tags = parse_exif(self.exif)
            tags[ORIENTATION] = 1
            exif = serialise_exif(tags)
        return replace(
            self,
            exif=exif,
            xmp=self.xmp and _XMP_ORIENTATION.sub(rb"\g<1>1", self.xmp),
            dpi=self.dpi[::-1] if self.dpi and self.orientation > 4 else self.dpi,
            orientation=1,
        )


def parse_exif(exif: bytes | None) -> Image.Exif:
    """The tags, or none if they are beyond repair: bad EXIF does not make a bad picture."""
    with suppress(Exception):
        tags = Image.Exif()
        tags.load(exif or b"")
        tags.get(ORIENTATION)
        return tags
    return Image.Exif()


def serialise_exif(tags: Image.Exif) -> bytes | None:
    with suppress(Exception):
        return tags.tobytes().removeprefix(EXIF_PREFIX)
    return None
