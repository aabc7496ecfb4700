"""Point spread functions of microscopes, from the vectorial theory of diffraction.

A dipole of random orientation radiates through the sample, the immersion medium and an aplanatic
objective. With θ the angle of a ray in the immersion medium, its image at radius r and defocus z is

    |I₀|² + 2 |I₁|² + |I₂|²,    Iₘ = ∫ aₘ(θ) Jₘ(k nᵢ r sin θ) exp(i k path(θ, z)) sin θ √cos θ dθ,

where the aₘ hold the Fresnel coefficients of the interface between sample and immersion. The cover
slip is taken to be the one that the objective was designed for. This is the model of F. Aguet,
"Super-resolution fluorescence microscopy based on physical models" (thesis, EPFL, 2009).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ppd_torch.core.checks import check_count, check_positive
from ppd_torch.operators._blur import Blur
from ppd_torch.operators._psf import disk_kernel

IMMERSION_INDICES = 1.0, 1.333, 1.515  # Air, water and oil.
STOKES_RATIO = 0.94  # Excitation over emission wavelength, as for GFP at 488 and 520 nm.
SAMPLES_PER_AIRY_RADIUS = 8
MOST_TAPS = 1 << 26
SAMPLES_AT_ONCE = 1 << 22
# A kernel for haze reaches at most this many planes and pixels each way, which bounds the memory.
HAZE_PLANES, HAZE_PIXELS = 31, 63


@dataclass(frozen=True)
class _Microscope:
    """The optics at one wavelength. Lengths are in micrometres."""

    na: float
    wavelength: float
    immersion: float
    sample: float
    depth: float

    @property
    def airy_radius(self) -> float:
        return 0.61 * self.wavelength / self.na

    @property
    def focal_depth(self) -> float:
        """The distance from the focus to the first minimum along the axis."""
        return self.wavelength / (self.immersion - math.sqrt(self.immersion**2 - self.na**2))

    def intensity(self, defocus: Tensor, radius: Tensor) -> Tensor:
        """The image of a point as (defocus, radius). Positive defocus is deeper in the sample."""
        k, n, ns = 2 * math.pi / self.wavelength, self.immersion, self.sample
        # The rule needs a few nodes for each turn that the phase makes across the aperture.
        extent = float(defocus.abs().max() + radius.max()) + self.depth
        nodes, weights = np.polynomial.legendre.leggauss(48 + int(k * self.na * extent / 2))
        aperture = math.asin(self.na / n)
        angle = (torch.from_numpy(nodes) + 1) * aperture / 2
        sine, cosine = angle.sin(), angle.cos()
        # Past the critical angle this root is imaginary, and the light decays with depth.
        axial = (ns**2 - (n * sine) ** 2).to(torch.complex128).sqrt()
        s_wave = 2 * n * cosine / (n * cosine + axial)
        p_wave = 2 * n * cosine / (ns * cosine + n * axial / ns)
        amplitudes = (
            s_wave + p_wave * axial / ns,
            p_wave * n * sine / ns,
            s_wave - p_wave * axial / ns,
        )

        path = self.depth * axial - n * defocus[:, None] * cosine
        pupil = torch.exp(1j * k * path) * (torch.from_numpy(weights) * sine * cosine.sqrt())
        phase = k * n * sine[:, None] * radius
        j0, j1 = torch.special.bessel_j0(phase), torch.special.bessel_j1(phase)
        j2 = torch.where(phase > 0, 2 * j1 / phase - j0, 0)
        i0, i1, i2 = (
            ((pupil * amplitude) @ bessel.to(pupil.dtype)).abs() ** 2
            for amplitude, bessel in zip(amplitudes, (j0, j1, j2), strict=True)
        )
        return i0 + 2 * i1 + i2

    def best_focus(self) -> float:
        """The defocus at which the point is brightest. A mismatch of indices moves it."""
        paraxial = self.depth * self.immersion / self.sample
        reach = abs(paraxial - self.depth) * 2 + self.focal_depth
        defocus = paraxial + reach * torch.linspace(-1, 1, 801, dtype=torch.float64, device="cpu")
        return float(defocus[self.intensity(defocus, defocus.new_zeros(1)).argmax()])

    def planes(self, defocus: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
        """The intensity on a grid, interpolated from a fine table over the radius."""
        step = self.airy_radius / (4 * SAMPLES_PER_AIRY_RADIUS)
        position = torch.hypot(rows[:, None], columns) / step
        below = position.long()
        radius = step * torch.arange(int(below.max()) + 2, dtype=torch.float64, device="cpu")
        table = self.intensity(defocus, radius)
        return torch.lerp(table[:, below], table[:, below + 1], position - below)


def widefield_kernel(
    na: float,
    wavelength: float | Sequence[float],
    voxel_size: Sequence[float],
    immersion_index: float | None = None,
    sample_index: float | None = None,
    *,
    depth: float = 0.0,
    shape: Sequence[int] | None = None,
) -> Tensor:
    """The point spread function of a widefield fluorescence microscope.

    Each pixel integrates over its area. The brightest plane is at the index `size // 2`, and
    later planes are focused deeper in the sample. All lengths are in micrometres.

    Args:
        na: The numerical aperture of the objective.
        wavelength: The emission wavelength, or one for each channel.
        voxel_size: (Z, Y, X) for a volume, or (Y, X) for the plane in focus.
        immersion_index: By default the first of air, water and oil that `na` allows.
        sample_index: The refractive index of the sample; by default that of the immersion.
        depth: How far the point lies behind the cover slip. If the two indices differ,
            spherical aberration grows with it.
        shape: The size of the kernel. By default it reaches four depths of focus each way, which
            suits a thin specimen. To undo the haze of a thick one, give twice the stack's size.

    Returns:
        A float64 kernel that sums to one. Several wavelengths add a leading axis.

    Examples:
        >>> from ppd_torch.operators import widefield_kernel
        >>> widefield_kernel(1.4, 0.52, (0.3, 0.1, 0.1), shape=(15, 33, 33)).shape
        torch.Size([15, 33, 33])

    References:
        B. Richards and E. Wolf, "Electromagnetic diffraction in optical systems II", Proceedings of
        the Royal Society A 253, 1959.

        F. Aguet, "Super-resolution fluorescence microscopy based on physical models", thesis, EPFL,
        2009.
    """

    def light(channel: int, defocus: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
        return microscopes[channel].planes(defocus, rows, columns)

    microscopes = _microscopes(na, wavelength, immersion_index, sample_index, depth)
    kernels = _sampled(light, microscopes, voxel_size, shape, focal_depths=4)
    return kernels if np.ndim(wavelength) else kernels[0]


def haze_shape(
    stack: Sequence[int],
    na: float,
    wavelength: float,
    voxel_size: Sequence[float],
    immersion_index: float | None = None,
    sample_index: float | None = None,
    *,
    depth: float = 0.0,
) -> list[int]:
    """The `shape` at which a widefield kernel carries light from any voxel of a stack to any other.

    Every plane of such a kernel holds as much light as the one in focus, so there is no depth at
    which it may be cut without loss. Past the bound on its size, that light is a smooth veil.
    """
    (microscope,) = _microscopes(na, wavelength, immersion_index, sample_index, depth)
    usual = _default_shape(microscope, voxel_size, 4)
    if len(stack) == 2:
        return usual
    planes = min(stack[0] - 1, HAZE_PLANES)
    slope = na / math.sqrt(microscope.immersion**2 - na**2)
    cone = planes * voxel_size[0] * slope + 8 * microscope.airy_radius
    sides = zip(stack[1:], voxel_size[1:], strict=True)
    reaches = [planes, *(min(n - 1, math.ceil(cone / size), HAZE_PIXELS) for n, size in sides)]
    return [max(side, 2 * reach + 1) for side, reach in zip(usual, reaches, strict=True)]


def confocal_kernel(
    na: float,
    wavelength: float | Sequence[float],
    voxel_size: Sequence[float],
    immersion_index: float | None = None,
    sample_index: float | None = None,
    *,
    excitation: float | Sequence[float] | None = None,
    pinhole: float = 1.0,
    depth: float = 0.0,
    shape: Sequence[int] | None = None,
) -> Tensor:
    """The point spread function of a point-scanning confocal microscope.

    It is the focus of the laser, times the share of the emitted light that passes the pinhole.

    Args:
        na, wavelength, voxel_size, immersion_index, sample_index, depth: As for
            `widefield_kernel`.
        excitation: The wavelength of the laser, or one for each channel; by default 0.94 times
            that of the emission.
        pinhole: The diameter of the pinhole in Airy units, 1.22 wavelength / na.
        shape: The size of the kernel. By default it reaches two depths of focus each way, and up
            to four as the pinhole opens.

    Returns:
        A float64 kernel that sums to one. Several wavelengths add a leading axis.

    Examples:
        >>> from ppd_torch.operators import confocal_kernel
        >>> confocal_kernel(1.2, [0.52, 0.6], (0.2, 0.08, 0.08), shape=(9, 15, 15)).shape
        torch.Size([2, 9, 15, 15])

    References:
        B. Richards and E. Wolf, "Electromagnetic diffraction in optical systems II", Proceedings of
        the Royal Society A 253, 1959.

        F. Aguet, "Super-resolution fluorescence microscopy based on physical models", thesis, EPFL,
        2009.
    """
    check_positive(pinhole, "pinhole")
    microscopes = _microscopes(na, wavelength, immersion_index, sample_index, depth)
    emitted = [microscope.wavelength for microscope in microscopes]
    lasers = [STOKES_RATIO * w for w in emitted] if excitation is None else _lengths(excitation)
    if len(lasers) not in (1, len(emitted)):
        raise ValueError(f"give one excitation, or one for each of {len(emitted)} wavelengths")

    def light(channel: int, defocus: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
        microscope = microscopes[channel]
        # The pinhole is applied on a square grid of its own, and read off along one radius.
        step = microscope.airy_radius / (2 * SAMPLES_PER_AIRY_RADIUS)
        hole = disk_kernel(pinhole * microscope.airy_radius / step).cpu()
        position = torch.hypot(rows[:, None], columns) / step
        below, reach = position.long(), len(hole) // 2
        along = torch.arange(
            -reach, int(below.max()) + 2 + reach, dtype=torch.float64, device="cpu"
        )
        strip = microscope.planes(defocus, step * along[: len(hole)], step * along)
        table = Blur(hole, "valid")(strip)[:, 0]
        passed = torch.lerp(table[:, below], table[:, below + 1], position - below)
        laser = replace(microscope, wavelength=lasers[channel % len(lasers)])
        return laser.planes(defocus, rows, columns) * passed

    kernels = _sampled(light, microscopes, voxel_size, shape, min(max(2, 1.5 + pinhole / 2), 4))
    return kernels if np.ndim(wavelength) else kernels[0]


def _lengths(wavelength: Any) -> list[float]:
    values = np.atleast_1d(wavelength).tolist()
    for value in values or [None]:
        check_positive(value, "a wavelength")
        if value > 20:
            raise ValueError(
                f"wavelengths are in micrometres: give {value / 1000:g}, not {value:g}"
            )
    return values


def _microscopes(
    na: float, wavelength: Any, immersion: float | None, sample: float | None, depth: float
) -> list[_Microscope]:
    check_positive(na, "na")
    if immersion is None:
        immersion = next((n for n in IMMERSION_INDICES if n > na), IMMERSION_INDICES[-1])
    sample = immersion if sample is None else sample
    check_positive(immersion, "immersion_index")
    check_positive(sample, "sample_index")
    if na >= immersion:
        raise ValueError(
            f"a numerical aperture of {na:g} needs an immersion index above it, not {immersion:g}"
        )
    if not 0 <= depth < math.inf:
        raise ValueError(f"depth must be a distance of zero or more, not {depth!r}")
    return [_Microscope(na, w, immersion, sample, depth) for w in _lengths(wavelength)]


def _sampled(
    light: Callable[[int, Tensor, Tensor, Tensor], Tensor],
    microscopes: list[_Microscope],
    voxel_size: Sequence[float],
    shape: Sequence[int] | None,
    focal_depths: float,
) -> Tensor:
    """One kernel for each microscope: `light` at each plane, averaged over the area of a pixel."""
    if np.ndim(voxel_size) != 1 or len(voxel_size) not in (2, 3):
        raise ValueError(f"voxel_size is (Z, Y, X) or (Y, X) in micrometres, not {voxel_size!r}")
    for size in voxel_size:
        check_positive(size, "voxel_size")
    if shape is None:
        shape = _default_shape(
            max(microscopes, key=lambda m: m.wavelength), voxel_size, focal_depths
        )
    if len(shape) != len(voxel_size):
        raise ValueError(f"shape {tuple(shape)} needs one side for each entry of voxel_size")
    for side in shape:
        check_count(side, "each side of shape")
    (planes, height, width), (dz, dy, dx) = (1, *shape)[-3:], (1.0, *voxel_size)[-3:]

    kernels = []
    for channel, microscope in enumerate(microscopes):
        if max(dy, dx) > 50 * microscope.airy_radius:
            raise ValueError(
                f"at voxel_size {tuple(voxel_size)} the blur is far smaller than a pixel; "
                "check that the sizes are in micrometres"
            )
        fine = (
            min(math.ceil(SAMPLES_PER_AIRY_RADIUS * max(dy, dx) / microscope.airy_radius), 31) | 1
        )
        if max(planes, fine**2) * height * width > MOST_TAPS:
            raise ValueError(
                f"a kernel of shape {tuple(shape)} at voxel_size {tuple(voxel_size)} is too large; "
                "check that the sizes are in micrometres, or give a smaller shape"
            )
        defocus = microscope.best_focus() + _positions(planes, dz, 1)
        rows, columns = _positions(height, dy, fine), _positions(width, dx, fine)
        slabs = defocus.split(max(SAMPLES_AT_ONCE // (len(rows) * len(columns)), 1))
        pooled = (avg_pool2d(light(channel, slab, rows, columns), fine) for slab in slabs)
        kernel = torch.cat(list(pooled)).clamp(min=0)
        kernels.append(kernel.reshape(*shape) / kernel.sum())
    return torch.stack(kernels)


def _default_shape(
    microscope: _Microscope, voxel_size: Sequence[float], depths: float
) -> list[int]:
    spread = abs(microscope.immersion / microscope.sample - 1) * microscope.depth
    axial = depths * microscope.focal_depth + spread if len(voxel_size) == 3 else 0
    # Out of focus the light fills a cone, most of whose power lies within this slope.
    lateral = axial * microscope.na / microscope.immersion + 2 * depths * microscope.airy_radius
    reaches = (axial, lateral, lateral)[-len(voxel_size) :]
    return [
        2 * math.ceil(reach / size) + 1 for reach, size in zip(reaches, voxel_size, strict=True)
    ]


def _positions(count: int, spacing: float, subsamples: int) -> Tensor:
    """Evenly spaced points within each of `count` cells, of which cell `count // 2` is at zero."""
    points = (
        torch.arange(count * subsamples, dtype=torch.float64, device="cpu") + 0.5
    ) / subsamples
    return spacing * (points - 0.5 - count // 2)
