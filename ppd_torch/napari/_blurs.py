"""The kinds of blur that the widget offers, and the argument `psf` for each."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import ppd_torch as ppd
from ppd_torch.napari._layers import Stack

ESTIMATED, NONE, MEASURED = "Estimate it", "None: only remove noise", "From a layer"
WIDEFIELD, CONFOCAL = "Widefield microscope", "Confocal microscope"
_OPTICS = ("voxel", "aperture", "wavelengths", "immersion")
# For each kind, the fields of `Blur` that it reads.
FIELDS = {
    ESTIMATED: (),
    WIDEFIELD: _OPTICS,
    CONFOCAL: (*_OPTICS, "pinhole"),
    MEASURED: ("kernel", "voxel"),
    "Gaussian": ("size",),
    "Defocus": ("size",),
    "Motion": ("size", "angle"),
    NONE: (),
}
_FARTHEST_HAZE = 31, 63, 63  # voxels, as in the command; beyond that it is a smooth veil


@dataclass(frozen=True)
class Blur:
    """What the user has chosen. Lengths are in micrometres, except that `size` is in pixels."""

    kind: str = ESTIMATED
    size: float = 2.0
    angle: float = 0.0
    voxel: tuple[float, ...] = ()
    aperture: float = 1.4
    wavelengths: tuple[float, ...] = ()
    immersion: float | None = None
    pinhole: float = 1.0
    kernel: Stack | None = None
    kernel_voxel: tuple[float, ...] = ()

    @property
    def is_optical(self) -> bool:
        return self.kind in (WIDEFIELD, CONFOCAL)

    def spanned_axes(self, image: Stack) -> str:
        """A blur with a depth restores volumes, and any other goes plane by plane."""
        is_deep = self.is_optical or (self.kernel is not None and self.kernel.length("Z") > 1)
        return "ZYX" if is_deep and image.length("Z") > 1 and not image.is_rgb else "YX"

    def psf(self, image: Stack, channel: int) -> Any:
        if self.is_optical:
            return self._optical(image, channel)
        if self.kind == MEASURED:
            return self._measured(image, channel)
        if self.kind in (ESTIMATED, NONE):
            return "auto" if self.kind == ESTIMATED else None
        if self.kind == "Motion":
            return ppd.operators.motion_kernel(self.size, self.angle)
        is_disk = self.kind == "Defocus"
        return (ppd.operators.disk_kernel if is_disk else ppd.operators.gaussian_kernel)(self.size)

    def _optical(self, image: Stack, channel: int) -> Any:
        axes = self.spanned_axes(image)
        if len(self.voxel) < len(axes):
            raise ValueError(f"Enter the voxel size along {', '.join(axes)}, in micrometres.")
        wavelength = _for_channel(self.wavelengths, image, channel, "wavelength")
        optics = self.aperture, wavelength, self.voxel[-len(axes) :], self.immersion
        if self.kind == CONFOCAL:
            return ppd.operators.confocal_kernel(*optics, pinhole=self.pinhole)
        # Light from any plane of a stack reaches all others, so the kernel must span them.
        reaches = zip("ZYX", _FARTHEST_HAZE, strict=True)
        shape = [2 * min(image.length(name) - 1, most) + 1 for name, most in reaches]
        return ppd.operators.widefield_kernel(*optics, shape=shape if "Z" in axes else None)

    def _measured(self, image: Stack, channel: int) -> Any:
        if self.kernel is None or self.kernel.data is image.data:
            raise ValueError("Choose another layer as the kernel: a bead, or a field of beads.")
        own = "ZYX" if self.kernel.length("Z") > 1 else "YX"
        _, place = _for_channel([*self.kernel.places(own)], image, channel, "kernel")
        taps = np.asarray(self.kernel.data[place], float).transpose(self.kernel.order(own))
        taps = taps.mean(-1) if self.kernel.is_rgb else taps
        if taps.ndim > len(self.spanned_axes(image)):  # A plane takes the kernel in focus.
            taps = taps[taps.max((1, 2)).argmax()]
        given, wanted = self.kernel_voxel[-taps.ndim :], self.voxel[-taps.ndim :]
        if len(given) == len(wanted) == taps.ndim and not np.allclose(given, wanted, rtol=0.01):
            return ppd.operators.resample_kernel(taps, given, to=wanted)
        return taps


def _for_channel(values: Any, image: Stack, channel: int, name: str) -> Any:
    count = image.length("C")
    if len(values) not in (1, count):
        raise ValueError(
            f"The image has {count} channel(s), and there are {len(values)} {name}s. "
            "Give one, or one for each channel; and check Axes."
        )
    return values[channel % len(values)]
