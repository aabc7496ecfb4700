"""Converters from the text after a flag to its value. Each refuses with an example to follow."""

import math
from argparse import ArgumentTypeError
from collections.abc import Callable
from pathlib import Path
from typing import Any

_FORMAT_ALIASES = {"jpg": "jpeg", "tif": "tiff", "fit": "fits", "heif": "heic"}


def _number(kind: type, wanted: str, accept: Callable[[float], bool]) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            if math.isfinite(value := kind(text)) and accept(value):
                return value
        except (ValueError, OverflowError):
            pass
        raise ArgumentTypeError(f"needs {wanted}, not {text!r}")

    return convert


def _within(convert: Callable[[str], Any], least: float, most: float) -> Callable[[str], Any]:
    """Also refuse magnitudes that would overflow or vanish in the solver's arithmetic."""

    def bounded(text: str) -> Any:
        value = convert(text)
        if value and not least <= abs(value) <= most:
            limit = f"at most {most:g}" if abs(value) > most else f"at least {least:g}"
            raise ArgumentTypeError(f"needs a number of {limit}, not {text!r}")
        return value

    return bounded


positive = _number(float, "a number above zero, such as 1.5", lambda value: value > 0)
count = _number(int, "a whole number above zero", lambda value: value > 0)
whole = _number(int, "a whole number that is not negative", lambda value: value >= 0)
_not_negative = _number(float, "a number that is not negative, such as 0.01", lambda v: v >= 0)
_angle = _number(float, "an angle in degrees", lambda value: True)

length = _within(positive, 1e-12, 1e9)
factor = _within(positive, 1e-12, 1e9)
iterations = _within(count, 1, 1e9)
scale = _number(int, "1, 2, 3 or 4", lambda value: 1 <= value <= 4)
refractive_index = _number(float, "a refractive index, such as 1.33", lambda v: 1 <= v <= 4)
pinhole = _number(float, "Airy units from 0.05 to 20, such as 1", lambda v: 0.05 <= v <= 20)
# These are in an image's own units, which in a float file may be anything that float32 holds.
level = _within(_not_negative, 0, 1e38)
gain = _within(positive, 1e-38, 1e38)
offset = _within(_number(float, "a number, such as 100", lambda value: True), 0, 1e38)
share = _number(float, "a number from 0 to 1", lambda value: 0 <= value <= 1)


def _split(text: str, least: int, most: float, wanted: str) -> list[str]:
    parts = text.split(",")
    if not least <= len(parts) <= most:
        raise ArgumentTypeError(f"needs {wanted}, not {text!r}")
    return parts


def motion(text: str) -> list[float]:
    distance, angle = _split(text, 2, 2, "a length and an angle, such as 15,30")
    return [length(distance), _angle(angle)]


def moffat(text: str) -> list[float]:
    width, beta = _split(text, 2, 2, "a width and an exponent, such as 3.5,2.5")
    if factor(beta) <= 1:
        raise ArgumentTypeError(f"needs an exponent above 1, such as 2.5, not {beta!r}")
    return [length(width), factor(beta)]


def optics(text: str) -> list[float]:
    wanted = "a numerical aperture and a wavelength in micrometres, such as 1.4,0.52"
    aperture, *wavelengths = map(length, _split(text, 2, math.inf, wanted))
    if not all(0.01 <= wavelength <= 20 for wavelength in wavelengths) or aperture > 4:
        raise ArgumentTypeError(f"needs {wanted}, not {text!r}")
    return [aperture, *wavelengths]


def voxel(text: str) -> list[float]:
    wanted = "the sizes Z,Y,X in micrometres, such as 0.3,0.1,0.1"
    return [length(size) for size in _split(text, 3, 3, wanted)]


def device(text: str) -> str:
    kind, colon, index = text.lower().partition(":")
    if text != "auto" and (kind not in ("cpu", "cuda", "mps") or (colon and not index.isdecimal())):
        raise ArgumentTypeError(f"needs auto, cpu, cuda, cuda:N or mps, not {text!r}")
    return text.lower()


def file_format(text: str) -> str:
    name = text.lower().lstrip(".")
    return _FORMAT_ALIASES.get(name, name)


def path(text: str) -> Path:
    return Path(text).expanduser()
