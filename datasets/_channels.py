"""What a microscope's file states about one channel, in the same terms for every maker."""

import math
import re
from contextlib import suppress
from typing import Any, NamedTuple

_MICROMETRES = {
    **dict.fromkeys(("µm", "μm", "um", r"\u00b5m", r"\u03bcm", "micron", "microns"), 1.0),
    **dict.fromkeys(("micrometer", "micrometers", "micrometre", "micrometres"), 1.0),
    **dict.fromkeys(("nm", "nanometer", "nanometers", "nanometre"), 1e-3),
    **dict.fromkeys(("å", r"\u00c5", "angstrom"), 1e-4),
    **{"pm": 1e-6, "mm": 1e3, "millimeter": 1e3, "cm": 1e4, "m": 1e6, "meter": 1e6},
}
# The words of OME, Zeiss, Nikon and Leica. The first row that matches wins, because a spinning
# disk has a camera too, and a laser scanner may record transmitted light.
_MODALITIES = {
    "transmitted": r"bright ?field|dark ?field|phase|\bdic\b|dicontrast|hoffman|oblique"
    r"|polari[sz]ed|transmit|\btl-|\bbf\b",
    "multiphoton": r"multiphoton|nonlinear|harmonic",
    "light-sheet": r"spim|light ?sheet",
    "TIRF": r"tirf|totalinternal",
    "super-resolution": r"\bsted\b|structured|\bi?sim\b|palm|storm|singlemolecule|sora|livesr",
    "confocal": r"confocal|laserscan",
    "widefield": r"wide ?field|camera",
}
_MEDIA = {"air": 1.0, "dry": 1.0, "wat": 1.333, "sil": 1.405, "gly": 1.46, "oil": 1.515}


class Channel(NamedTuple):
    """The optics of one channel. Lengths are in micrometres, and None is what the file omits.

    Attributes:
        modality: "widefield", "confocal", "transmitted" for what is not fluorescence, or the name
            of a method for which there is no kernel.
        pinhole: Its diameter in Airy units.
    """

    name: str = ""
    modality: str | None = None
    na: float | None = None
    immersion_index: float | None = None
    emission: float | None = None
    excitation: float | None = None
    pinhole: float | None = None
    is_deconvolved: bool = False


def stated_channel(
    name: Any = None,
    methods: tuple[Any, ...] = (),
    *,
    na: Any = None,
    index: Any = None,
    medium: Any = None,
    emission: float | None = None,
    excitation: float | None = None,
    pinhole: Any = None,
    pinhole_diameter: float | None = None,
    magnification: Any = None,
    is_deconvolved: bool = False,
) -> Channel:
    """Make a channel of a file's own values. Those that no microscope can have are left out.

    Args:
        methods: The file's words for how the channel was recorded.
        index, medium: The refractive index of the immersion, and its name.
        pinhole, pinhole_diameter: In Airy units, and in micrometres where the pinhole stands.
    """
    words = " ".join(str(word) for word in methods if word).lower()
    modality = next((kind for kind, sign in _MODALITIES.items() if re.search(sign, words)), None)
    na, emission = number(na, 0.01, 1.7), number(emission, 0.2, 2)
    # Some programs write 1 for every objective whose immersion they do not know.
    indices = number(index, 1, 2), _MEDIA.get(str(medium).strip().lower()[:3])
    index = next((n for n in indices if n and n > (na or 0)), None)
    if not pinhole and pinhole_diameter and na and emission:
        pinhole = pinhole_diameter / (number(magnification) or 1) / (1.22 * emission / na)
    excitation = number(excitation, 0.2, emission or 2)
    pinhole = number(pinhole, 0.05, 20)
    return Channel(
        str(name or ""), modality, na, index, emission, excitation, pinhole, is_deconvolved
    )


def number(value: Any, least: float = 0, most: float = math.inf) -> float | None:
    """Return a value as a number if it is positive, finite and within these limits."""
    with suppress(TypeError, ValueError):
        if 0 < float(value) < math.inf and least <= float(value) <= most:
            return float(value)
    return None


def length(value: Any, unit: Any) -> float | None:
    """Return a length in micrometres, or None if it is absent, senseless or in no known unit."""
    size, factor = number(value), _MICROMETRES.get(str(unit).strip().lower())
    return size * factor if size and factor else None
