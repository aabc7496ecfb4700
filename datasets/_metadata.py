"""The metadata that several formats share, and the orientation that it implies."""

import re
import warnings
from dataclasses import dataclass, replace

from ppd_torch.datasets import _exif

EXIF_PREFIX = b"Exif\0\0"
INCHES_PER_METRE = 1 / 0.0254
SRGB_CICP = (1, 13)
_UNSPECIFIED = 2
_DEFAULT_DPI = (72, 72)  # What many programs write when they know of no resolution.
_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation(?:=["']|>))([1-8])""")

# Cameras write faulty EXIF every day. It is copied as it is, so Pillow's remarks help nobody.
warnings.filterwarnings("ignore", "(Possibly c|C)orrupt EXIF|Metadata Warning", module="PIL")


@dataclass(frozen=True)
class Metadata:
    icc: bytes | None = None
    exif: bytes | None = None  # A TIFF structure, without EXIF_PREFIX.
    xmp: bytes | None = None
    dpi: tuple[float, float] | None = None
    iptc: bytes | None = None
    cicp: tuple[int, int] | None = None  # The codes of ITU-T H.273 for primaries and tone curve.
    gamma: float | None = None  # The exponent that turns a PNG's samples into light.
    orientation: int = 1

    @classmethod
    def found(
        cls,
        icc: bytes | None = None,
        exif: bytes | None = None,
        xmp: bytes | None = None,
        dpi: tuple[float, float] | None = None,
        *,
        iptc: bytes | None = None,
        cicp: tuple[int, int] | None = None,
        gamma: float | None = None,
    ) -> "Metadata":
        """Tidy what a file holds, and complete orientation and resolution from EXIF or XMP."""
        exif = exif.removeprefix(EXIF_PREFIX) if exif else None
        tags = _exif.parse_exif(exif)
        orientation = tags.number(_exif.ORIENTATION)
        if orientation is None and xmp and (match := _XMP_ORIENTATION.search(xmp)):
            orientation = int(match[2])
        dpi = _usable(dpi)
        if dpi in (None, _DEFAULT_DPI):
            dpi = exif_resolution(tags) or dpi
        return cls(
            icc or None,
            exif,
            xmp or None,
            dpi,
            iptc or None,
            None if cicp == (_UNSPECIFIED, _UNSPECIFIED) else cicp,
            gamma,
            int(orientation) if orientation and orientation in range(1, 9) else 1,
        )

    def upright(self) -> "Metadata":
        """Return the metadata of the same image stored the way that it is displayed."""
        if self.orientation == 1:
            return self
        swap_axes = self.orientation > 4
        return replace(
            self,
            exif=self.exif and _exif.upright_exif(self.exif, swap_axes),
            xmp=self.xmp and _XMP_ORIENTATION.sub(rb"\g<1>1", self.xmp),
            dpi=self.dpi[::-1] if self.dpi and swap_axes else self.dpi,
            orientation=1,
        )


def exif_resolution(tags: _exif.Directory) -> tuple[float, float] | None:
    """Return the dots per inch across and down that a directory states."""
    per_inch = {2: 1, 3: 2.54}.get(int(tags.number(_exif.RESOLUTION_UNIT) or 2), 0)
    across, down = (tags.number(tag) or 0 for tag in (_exif.X_RESOLUTION, _exif.Y_RESOLUTION))
    return _usable((across * per_inch, down * per_inch))


def _usable(dpi: tuple[float, float] | None) -> tuple[float, float] | None:
    if dpi is None or not all(0 < value < 1e8 for value in dpi):
        return None
    return float(dpi[0]), float(dpi[1])
