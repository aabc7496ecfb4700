"""Leica's LIF, through the library liffile."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import liffile
import numpy as np

from ppd_torch.datasets._channels import Channel, length, number, stated_channel
from ppd_torch.datasets._series import Series, series_along

_EMISSION, _EXCITATION = "λ", "Λ"  # The axes of a sweep over wavelengths.


@contextmanager
def open_series(path: Path) -> Iterator[list[Series]]:
    with liffile.LifFile(path) as file:
        # Lifetime histograms are lists of photons, which the library does not decode.
        images = [image for image in file.images if not image.is_flim]
        extras = ("lifetime data",) * (len(images) < len(file.images))
        yield [series for image in images for series in _series_of(image, extras)]


def _series_of(image: Any, extras: tuple[str, ...]) -> Iterator[Series]:
    sizes, coordinates = image.sizes, image.coords
    stated = stated_channels(image.xml_element)

    def plane(at: dict[str, int]) -> np.ndarray:
        inner = image.frames.frame_dims  # They need not be Y and X, as in a scan along X and Z.
        frame = image.frame(**{a: i for a, i in at.items() if a in sizes and a not in inner})
        return frame[tuple(at.get(axis, slice(None)) for axis in inner)]

    def channel(at: dict[str, int]) -> Channel:
        own = stated[at.get("C", 0)] if len(stated) == sizes.get("C", 1) else stated_channel()
        for axis, field in (_EMISSION, "emission"), (_EXCITATION, "excitation"):
            if axis in at and (value := length(coordinates[axis][at[axis]], "m")):
                own = own._replace(name=f"{field} {1000 * value:.0f} nm", **{field: value})  # type: ignore[arg-type]
        # Leica states the pinhole in Airy units at 580 nm, whatever the channel detects.
        scaled = own.pinhole and own.emission and own.pinhole * 0.58 / own.emission
        return own._replace(pinhole=scaled or own.pinhole)

    def step(axis: str) -> float | None:
        along = coordinates.get(axis, ())
        return number(abs(along[1] - along[0])) if len(along) > 1 else None

    return series_along(
        image.path,
        sizes,
        plane,
        channel,
        f"C{_EXCITATION}{_EMISSION}S",
        dtype=image.dtype,
        voxel_size=tuple(length(step(axis), "m") for axis in "ZYX"),
        interval=step("T"),
        extras=extras,
    )


def stated_channels(element: Element) -> list[Channel]:
    """The channels that the settings of an image describe, in the order of recording."""
    hardware = next(element.iterfind("Data/Image/Attachment[@Name='HardwareSetting']"), Element(""))
    if (camera := hardware.find(".//ATLCameraSettingDefinition")) is not None:
        return [
            stated_channel(
                each.get("UserDefName") or each.get("FluoCubeName"),
                ("widefield", each.get("ContrastingMethodName")),
                emission=length(each.get("EmissionWavelength"), "nm"),
                **_objective(camera),
            )
            for each in camera.iter("WideFieldChannelInfo")
        ]
    main = hardware.findall("ATLConfocalSettingDefinition")[:1]
    # A sequential scan has settings for each pass, which state only what differs.
    passes = hardware.findall(".//LDM_Block_Sequential_List/ATLConfocalSettingDefinition")
    return [each for own in passes or main for each in _detected(own, (main or [own])[0])]


def _detected(own: Element, main: Element) -> Iterator[Channel]:
    """A channel for each active detector of one pass of a laser scanner."""
    bands = {b.get("Channel"): b for s in (main, own) for b in s.iterfind("Spectro/MultiBand")}
    lasers = [
        length(line.get("LaserLine"), "nm") or 0
        for line in own.iter("LaserLineSetting")
        if number(line.get("IntensityDev"))
    ]
    for detector in own.iterfind("DetectorList/Detector[@IsActive='1']"):
        band = bands.get(detector.get("Channel"), Element(""))
        low, high = (length(band.get(edge), "nm") for edge in ("LeftWorld", "RightWorld"))
        # A dye's light falls off towards the red, so the far end of a wide band adds little.
        emission = low and high and min((low + high) / 2, low + 0.03)
        is_transmitted = detector.get("ScanType") == "TLD" or "Trans" in detector.get("Name", "")
        yield stated_channel(
            band.get("DyeName", "").removeprefix("Leica/") or detector.get("Name"),
            (
                "confocal",
                is_transmitted and "transmitted",
                own.get("IsSTEDActive") == "1" and "sted",
            ),
            emission=emission,
            excitation=max((laser for laser in lasers if laser < (emission or 0)), default=None),
            pinhole=own.get("PinholeAiry", main.get("PinholeAiry")),
            **_objective(main),
        )


def _objective(settings: Element) -> dict[str, Any]:
    names = {"na": "NumericalAperture", "index": "RefractionIndex", "medium": "Immersion"}
    return {argument: settings.get(name) for argument, name in names.items()}
