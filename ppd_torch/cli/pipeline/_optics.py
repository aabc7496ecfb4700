"""What becomes of each channel of a microscope's image, given what its file and the flags state."""

import math
from argparse import Namespace
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from ppd_torch.cli._combinations import flag, takes_optics_from_files
from ppd_torch.core.notes import Note
from ppd_torch.datasets import Channel

VoxelSize = tuple[float | None, ...]  # Z, Y and X in micrometres, each None if it is unknown.

# Past this many depths of focus, a neighbouring plane adds only a smooth veil.
_FARTHEST_PLANES = 2
_PIXELS_PER_AIRY_RADIUS = 0.02, 50  # Outside this range, a file's pixel size is a placeholder.
_AS_A_PHOTOGRAPH = "so each plane is restored as a photograph would be"


@dataclass
class Treatment:
    """What is done with the channels of one series, by their numbers.

    Attributes:
        optics: Those from which a kernel is made. Flags are filled in.
        volumes: The channels whose planes are restored together.
        copied: The channels that are not restored.
    """

    optics: dict[int, Channel] = field(default_factory=dict)
    volumes: set[int] = field(default_factory=set)
    copied: set[int] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class OpticsFlags:
    """The flags that override a file's optics."""

    widefield: list[float] | None = None
    confocal: list[float] | None = None
    voxel: list[float] | None = None
    immersion_index: float | None = None
    sample_index: float | None = None
    pinhole: float | None = None

    @classmethod
    def of(cls, options: Namespace) -> "OpticsFlags | None":
        """None if the run leaves the optics in its files unread."""
        is_given = options.command == "deblur" and (options.widefield or options.confocal)
        if options.no_optics or not (is_given or takes_optics_from_files(options)):
            return None
        return cls(*(getattr(options, each.name) for each in fields(cls)))

    def treatment(
        self, stated: Mapping[int, Channel | None], voxel_size: VoxelSize, planes: int
    ) -> Treatment:
        """Decide for a series of which a file states this. None is no microscope's channel."""
        voxel = tuple(self.voxel or voxel_size)[-3 if planes > 1 else -2 :]
        channels = {number: own or Channel() for number, own in stated.items()}
        result = Treatment(copied=self._not_fluorescence(channels))
        if result.copied:
            names = _listed(f"{n + 1} {channels[n].name}".strip() for n in sorted(result.copied))
            result.notes.append(
                f"channel {names} shows no fluorescence that the file knows of, and is copied; "
                "--no-optics restores it too"
            )
        lacks = {}
        for number in sorted(channels.keys() - result.copied):
            own = self._completed(channels[number], number)
            if not self._given and (lack := _lacking(own, voxel)):
                lacks[number] = lack
                continue
            result.optics[number] = own
            if planes > 1 and not _are_far_apart(own, voxel):
                result.volumes.add(number)

        is_asked = any(vars(self).values())
        if lacks and (is_asked or any(stated.values())):
            which = f"channel {_listed(n + 1 for n in lacks)}" if result.optics else "it"
            result.notes += [f"{which} {lack}" for lack in dict.fromkeys(lacks.values())]
        if result.optics and not self._given:
            result.notes.append(self._taken(list(result.optics.values()), voxel))
        if any(own.is_deconvolved for own in result.optics.values()):
            text = (
                "it says that it has been deconvolved already, so the result is too sharp and too "
                "sparse; restore the original recording instead"
            )
            result.notes.append(Note(text, is_warning=True))
        if planes > 1 and result.optics.keys() - result.volumes:
            result.notes.append(
                f"its planes are {voxel[0]:.3g} micrometres apart, too far to form a volume, "
                "so they are restored one by one"
            )
        if self.pinhole and any(own.modality == "widefield" for own in result.optics.values()):
            result.notes.append(
                "it is widefield, so --pinhole is not used; --confocal overrides that"
            )
        return result

    @property
    def _given(self) -> list[float] | None:
        return self.widefield or self.confocal

    def _not_fluorescence(self, channels: Mapping[int, Channel]) -> set[int]:
        found = {number for number, own in channels.items() if own.modality == "transmitted"}
        if self._given:
            return found if len(found) < len(channels) else set()
        # Many instruments mark transmitted light only by giving it no wavelength.
        unlit = {number for number, own in channels.items() if not own.emission}
        return found | (unlit if len(unlit) < len(channels) else set())

    def _completed(self, own: Channel, number: int) -> Channel:
        modality = own.modality or ("confocal" if self.pinhole else None)
        if self._given:
            na, *wavelengths = self._given
            emission = wavelengths[number % len(wavelengths)]
            excitation = own.excitation if (own.excitation or 0) < emission else None
            modality = "widefield" if self.widefield else "confocal"
            own = own._replace(na=na, emission=emission, excitation=excitation)
        index = own.immersion_index if (own.immersion_index or 0) > (own.na or 0) else None
        return own._replace(
            modality=modality,
            immersion_index=self.immersion_index or index,
            pinhole=self.pinhole or own.pinhole,
        )

    def _taken(self, channels: list[Channel], voxel: VoxelSize) -> str:
        def part(title: str, name: str, values: Iterable[Any], unit: str = "") -> str:
            values = list(values)
            if not all(values):
                return f"{title} not stated ({flag(name)} gives it)"
            origin = f" (from {flag(name)})" if getattr(self, name, None) else ""
            return f"{title} {_listed(f'{value:.4g}' for value in values)}{unit}{origin}"

        parts = [
            _listed(own.modality for own in channels),
            part("NA", "", (own.na for own in channels)),
            part("immersion index", "immersion_index", (own.immersion_index for own in channels)),
            part("emission", "", (round(1000 * (own.emission or 0)) for own in channels), " nm"),
        ]
        if confocal := [own for own in channels if own.modality == "confocal"]:
            if all(own.excitation for own in confocal):
                lasers = (round(1000 * (own.excitation or 0)) for own in confocal)
                parts.append(part("excitation", "", lasers, " nm"))
            pinholes = (own.pinhole and round(own.pinhole, 2) for own in confocal)
            parts.append(part("pinhole", "pinhole", pinholes, " Airy units"))
        sizes = " x ".join(f"{size:.3g}" for size in voxel if size)
        parts.append(f"voxels of {sizes} micrometres" + " (from --voxel)" * bool(self.voxel))
        return f"its own optics are used: {'; '.join(parts)}. --no-optics ignores them"


def _lacking(own: Channel, voxel: VoxelSize) -> str | None:
    """What keeps a kernel from being made, and the flag that would supply it."""
    if own.modality not in (None, "widefield", "confocal"):
        return (
            f"is {own.modality} microscopy, for which there is no model, {_AS_A_PHOTOGRAPH}; "
            "give a recording of beads with --psf"
        )
    is_possible = own.na and own.na < (own.immersion_index or 1.515)
    needs = {"modality": own.modality, "NA": is_possible, "wavelength": own.emission}
    missing, remedies = [name for name, value in needs.items() if not value], []
    if missing:
        values = (f"{v:.4g}" if v else n for v, n in [(own.na, "NA"), (own.emission, "WAVELENGTH")])
        kinds = [own.modality] if own.modality else ["confocal", "widefield"]
        remedies.append(f"{' or '.join(map(flag, kinds))} {','.join(values)}")
    airy = 0.61 * own.emission / own.na if own.emission and own.na else None
    least, most = _PIXELS_PER_AIRY_RADIUS
    if not all(voxel) or (
        airy and not all(least < airy / (size or 1) < most for size in voxel[-2:])
    ):
        missing.append("voxel size")
        remedies.append("--voxel Z,Y,X")
    if not missing:
        return None
    return (
        f"states no usable {_listed(missing, 'or')}, {_AS_A_PHOTOGRAPH}; "
        f"for fluorescence, give {' and '.join(remedies)} in micrometres"
    )


def _are_far_apart(own: Channel, voxel: VoxelSize) -> bool:
    assert own.na and own.emission
    index = own.immersion_index or next((n for n in (1.0, 1.333) if n > own.na), 1.515)
    focal_depth = own.emission / (index - math.sqrt(max(index**2 - own.na**2, 0)))
    return (voxel[0] or 0) > _FARTHEST_PLANES * focal_depth


def _listed(values: Iterable[Any], joint: str = "and") -> str:
    """Distinct values in words. A long list, as a sweep over wavelengths has, shows its ends."""
    *others, last = dict.fromkeys(map(str, values))
    if len(others) > 4:
        return f"{others[0]} to {last}"
    return f"{', '.join(others)} {joint} {last}" if others else last
