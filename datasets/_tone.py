"""What a file declares about the relation between its samples and light."""

import struct
from contextlib import suppress

import numpy as np

from ppd_torch.datasets._metadata import Metadata

# Transfer characteristics of ITU-T H.273. The video curves are close enough to count as sRGB.
_CICP_CURVES = {2: None, 8: "linear", **dict.fromkeys((1, 4, 6, 7, 13, 14, 15), "srgb")}


def declared_tone_curve(metadata: Metadata) -> str | None:
    """Return "linear", "srgb" for a display curve like sRGB's, "other", or None if undeclared."""
    coded = metadata.cicp and _CICP_CURVES.get(metadata.cicp[1], "other")
    if coded == "other":  # A profile beside a code for HDR is only a stand-in for old viewers.
        return coded
    if metadata.icc:
        with suppress(KeyError, IndexError, ValueError, ArithmeticError, TypeError, struct.error):
            return _profile_curve(metadata.icc)
    return coded or (_classify(0.5**metadata.gamma) if metadata.gamma else None)


def _classify(light: float) -> str:
    """Name a curve by the light at half of white: 0.21 in sRGB, and 0.29 for an exponent of 1.8."""
    if abs(light - 0.5) < 0.02:
        return "linear"
    return "srgb" if 0.17 < light < 0.3 else "other"


def _profile_curve(icc: bytes) -> str | None:
    (count,) = struct.unpack_from(">I", icc, 128)
    table = struct.iter_unpack(">4sII", icc[132 : 132 + 12 * count])
    tags = {name: icc[start : start + size] for name, start, size in table}
    if b"cicp" in tags:
        return _CICP_CURVES.get(tags[b"cicp"][9], "other")
    curve = tags.get(b"gTRC") or tags[b"kTRC"]
    if curve.startswith(b"para"):
        # Above its toe, each kind of parametric curve is (a x + b) ** g, but for a small offset.
        g, a, b = [*np.frombuffer(curve[12:], ">i4") / 65536, 1, 0][:3]
        return _classify(float(a / 2 + b) ** float(g))
    points = np.frombuffer(curve, ">u2", int.from_bytes(curve[8:12], "big"), 12)
    if len(points) < 2:  # No points mean a straight line, and one is an exponent.
        return _classify(0.5 ** (points[0] / 256 if len(points) else 1))
    return _classify(float(np.interp(0.5, np.linspace(0, 1, len(points)), points / 65535)))


def srgb_from_linear(light: np.ndarray) -> np.ndarray:
    light = light.clip(0, 1)
    return np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)
