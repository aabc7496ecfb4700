"""OME-XML: the optics that it states, and the description of a result."""

import re
from collections.abc import Sequence
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring
from xml.sax.saxutils import escape

from ppd_torch.datasets._channels import Channel, length, stated_channel
from ppd_torch.datasets._pages import VoxelSize
from ppd_torch.datasets._series import Series

PIXEL_TYPES = {"float32": "float", "float64": "double"}
_NAMESPACE = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_MODES = {
    "widefield": "WideField",
    "confocal": "LaserScanningConfocalMicroscopy",
    "multiphoton": "MultiPhotonMicroscopy",
    "light-sheet": "SPIM",
    "TIRF": "TIRF",
}
# In an Image, these come after its Description.
_AFTER_DESCRIPTION = (
    "ExperimentRef|ExperimenterGroupRef|InstrumentRef|ObjectiveSettings|ImagingEnvironment"
    "|StageLabel|Pixels"
)


def _length(element: Element, name: str, default_unit: str) -> float | None:
    return length(element.get(name), element.get(f"{name}Unit", default_unit))


def ome_voxel_size(pixels: Element) -> VoxelSize:
    z, y, x = (_length(pixels, f"PhysicalSize{axis}", "µm") for axis in "ZYX")
    return z, y, x


def ome_channels(root: Element, image: Element) -> list[Channel]:
    """The optics of each channel of one Image."""
    settings = next(image.iterfind("{*}ObjectiveSettings"), Element(""))
    objectives = root.findall("{*}Instrument/{*}Objective")
    # Many writers list the objective that was used, and do not refer to it.
    named = [each for each in objectives if each.get("ID") == settings.get("ID")] or objectives
    objective = named[0] if len(named) == 1 else Element("")
    is_result = re.search(r"(?m)^ppd-torch \S+ deblur", image.findtext("{*}Description") or "")
    return [
        stated_channel(
            channel.get("Name") or channel.get("Fluor"),
            tuple(map(channel.get, ("AcquisitionMode", "ContrastMethod", "IlluminationType"))),
            na=objective.get("LensNA"),
            index=settings.get("RefractiveIndex"),
            medium=objective.get("Immersion", settings.get("Medium")),
            emission=_length(channel, "EmissionWavelength", "nm"),
            excitation=_length(channel, "ExcitationWavelength", "nm"),
            pinhole_diameter=_length(channel, "PinholeSize", "µm"),
            magnification=objective.get("NominalMagnification"),
            is_deconvolved=bool(is_result),
        )
        for channel in image.iterfind("{*}Pixels/{*}Channel")
    ]


def ome_xml(found: Sequence[Series], history: str, in_tiff: bool) -> bytes:
    """Describe series whose planes follow one another in the order of time, channel and Z."""
    root = Element("OME", xmlns=_NAMESPACE, Creator="ppd-torch")
    instrument, first_plane = _child(root, "Instrument", ID="Instrument:0"), 0
    for index, series in enumerate(found):
        optics, lens = series.channels[0], f"Objective:0:{index}"
        _child(instrument, "Objective", ID=lens, LensNA=optics.na)
        image = _child(root, "Image", ID=f"Image:{index}", Name=series.name or None)
        _child(image, "Description").text = history
        _child(image, "InstrumentRef", ID="Instrument:0")
        _child(image, "ObjectiveSettings", ID=lens, RefractiveIndex=optics.immersion_index)
        pixels = _child(
            image,
            "Pixels",
            ID=f"Pixels:{index}",
            DimensionOrder="XYZCT",
            Type=PIXEL_TYPES.get(series.dtype.name, series.dtype.name),
            TimeIncrement=series.interval,
            **{f"Size{axis}": size for axis, size in zip("TCZYX", series.shape, strict=True)},
            **{f"PhysicalSize{a}": size for a, size in zip("ZYX", series.voxel_size, strict=True)},
        )
        for number, channel in enumerate(series.channels):
            _child(
                pixels,
                "Channel",
                ID=f"Channel:{index}:{number}",
                Name=channel.name or None,
                SamplesPerPixel=1,
                AcquisitionMode=_MODES.get(channel.modality or ""),
                IlluminationType="Transmitted" if channel.modality == "transmitted" else None,
                EmissionWavelength=channel.emission and 1000 * channel.emission,
                ExcitationWavelength=channel.excitation and 1000 * channel.excitation,
            )
        count = series.shape[0] * series.shape[1] * series.shape[2]
        if in_tiff:
            _child(pixels, "TiffData", IFD=first_plane, PlaneCount=count)
        else:
            _child(pixels, "MetadataOnly")
        first_plane += count
    return b'<?xml version="1.0" encoding="UTF-8"?>' + tostring(root, "us-ascii")


def _child(parent: Element, tag: str, **attributes: Any) -> Element:
    def spelled(value: Any) -> str:
        text = f"{value:.7g}" if isinstance(value, float) else str(value)
        return re.sub(r"[\x00-\x1f]", " ", text)  # XML cannot hold control characters.

    return SubElement(parent, tag, {k: spelled(v) for k, v in attributes.items() if v is not None})


def with_history(xml: bytes, history: str) -> bytes:
    """Add a paragraph to the Description of each Image, and leave all other bytes as they are."""
    text = escape(history).encode("ascii", "xmlcharrefreplace")

    def extended(match: re.Match[bytes]) -> bytes:
        prefix = match[2] or b""
        start, end = b"<%sDescription>" % prefix, b"</%sDescription>" % prefix
        head = re.sub(rb"<(\w+:)?Description\s*/>", b"", match[0])
        return head.replace(end, b"\n" + text + end) if end in head else head + start + text + end

    return re.sub(
        rf"(?s)(<(\w+:)?Image[\s>]).*?(?=<(?:\w+:)?(?:{_AFTER_DESCRIPTION})\b)".encode(),
        extended,
        xml,
    )
