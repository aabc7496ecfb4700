"""Common blur kernels, as float64 tensors that sum to one."""

import math

import torch
from torch import Tensor

from ppd_torch.core.checks import check_count, check_positive

FIRST_ZERO_OF_J1 = 3.8317059702075125


def gaussian_kernel(sigma: float, size: int | None = None) -> Tensor:
    """exp(-r² / 2σ²), sampled on `size` × `size` pixels around the index `size // 2`.

    The default size reaches three standard deviations each way.

    Args:
        sigma: The standard deviation in pixels.
        size: The side of the kernel.

    Returns:
        A float64 kernel that sums to one.

    Examples:
        >>> from ppd_torch.operators import gaussian_kernel
        >>> gaussian_kernel(2.0).shape
        torch.Size([13, 13])
    """
    check_positive(sigma, "sigma")
    if size is None:
        size = 2 * math.ceil(3 * sigma) + 1
    check_count(size, "size")
    offsets = torch.arange(size, dtype=torch.float64) - size // 2
    taps = torch.exp(-0.5 * (offsets / sigma) ** 2)
    return torch.outer(taps, taps) / taps.sum() ** 2


def disk_kernel(radius: float) -> Tensor:
    """Defocus: each pixel weighs the part of a disk of this radius that it covers.

    Args:
        radius: The radius in pixels, which need not be whole.

    Returns:
        A float64 kernel that sums to one.

    Examples:
        >>> from ppd_torch.operators import disk_kernel
        >>> disk_kernel(2.5).shape
        torch.Size([5, 5])
    """
    check_positive(radius, "radius")
    reach = math.ceil(radius - 0.5)
    edges = torch.arange(-reach, reach + 2, dtype=torch.float64) - 0.5
    corners = _disk_area(edges[:, None] / radius, edges / radius)
    area = corners.diff(dim=0).diff(dim=1)
    nearest = (edges[1:] - 0.5).abs().sub(0.5).clamp(min=0)
    area = area.clamp(min=0) * (torch.hypot(nearest[:, None], nearest) < radius)
    return area / area.sum()


def _disk_area(x: Tensor, y: Tensor) -> Tensor:
    """The signed area of the unit disk between the origin and the corner (x, y)."""
    width, height = x.abs().clamp(max=1), y.abs().clamp(max=1)
    meets_circle = torch.minimum(width, (1 - height**2).sqrt())

    def under_arc(t: Tensor) -> Tensor:
        return (t * (1 - t**2).sqrt() + t.asin()) / 2

    area = meets_circle * height + under_arc(width) - under_arc(meets_circle)
    return x.sign() * y.sign() * area


def motion_kernel(length: float, angle: float = 0.0) -> Tensor:
    """Straight motion that smears a point over `length` pixels.

    `angle` is in degrees, anticlockwise from the horizontal as the image is displayed.
    Length 5 at angle 0 is five equal taps in a row.

    Args:
        length: The length of the path in pixels.
        angle: Its direction in degrees.

    Returns:
        A float64 kernel that sums to one.

    Examples:
        >>> from ppd_torch.operators import motion_kernel
        >>> round(float(motion_kernel(5).max()), 3)
        0.2
    """
    check_positive(length, "length")
    if not math.isfinite(angle):
        raise ValueError(f"angle must be a finite number of degrees, not {angle!r}")
    # Unit cells along the path, each shared among the four pixels around its centre.
    reach = math.ceil(length / 2 - 0.5)
    along = torch.arange(-reach, reach + 1, dtype=torch.float64)
    exposure = (length / 2 + 0.5 - along.abs()).clamp(0, 1)

    def shares(slope: float) -> Tensor:
        position = along * round(slope, 12)
        extent = math.ceil(position.abs().max())
        return (1 - (torch.arange(-extent, extent + 1)[:, None] - position).abs()).clamp(min=0)

    radians = math.radians(angle)
    kernel = (shares(-math.sin(radians)) * exposure) @ shares(math.cos(radians)).T
    return kernel / kernel.sum()


def airy_kernel(radius: float, size: int | None = None, obstruction: float = 0.0) -> Tensor:
    """The diffraction pattern of a circular aperture, sampled at the centres of the pixels.

    Args:
        radius: The radius in pixels of the first dark ring without an obstruction, which is
            1.22 times the wavelength times the focal ratio.
        size: The side of the kernel. By default it holds eight rings, or 97% of the light.
        obstruction: The diameter of a central mirror, as a fraction of the aperture's.

    Returns:
        A float64 kernel that sums to one.

    Examples:
        >>> from ppd_torch.operators import airy_kernel
        >>> airy_kernel(3.0, obstruction=0.3).shape
        torch.Size([43, 43])
    """
    check_positive(radius, "radius")
    if not 0 <= obstruction < 1:
        raise ValueError(f"obstruction is a fraction from 0 to below 1, not {obstruction!r}")
    phase = FIRST_ZERO_OF_J1 / radius * _distances(size, 6.8 * radius)

    def field(diameter: float) -> Tensor:
        bessel = torch.special.bessel_j1(diameter * phase)
        return torch.where(phase > 0, 2 * diameter * bessel / phase, diameter**2)

    kernel = (field(1.0) - field(obstruction)) ** 2
    return kernel / kernel.sum()


def moffat_kernel(fwhm: float, beta: float = 2.5, size: int | None = None) -> Tensor:
    """A star seen through the atmosphere: (1 + (r / α)²)^-β at the centres of the pixels.

    Args:
        fwhm: The full width at half maximum, in pixels.
        beta: The power of the wings, above 1. Smaller values give heavier wings.
        size: The side of the kernel. By default it holds 99% of the light, but reaches no
            further than eight times `fwhm`.

    Returns:
        A float64 kernel that sums to one.

    Examples:
        >>> from ppd_torch.operators import moffat_kernel
        >>> moffat_kernel(3.0, beta=3.0).shape
        torch.Size([19, 19])

    References:
        A. F. J. Moffat, "A theoretical investigation of focal stellar images in the photographic
        emulsion and application to photographic photometry", Astronomy and Astrophysics 3, 1969.
    """
    check_positive(fwhm, "fwhm")
    check_positive(beta, "beta")
    if beta <= 1:
        raise ValueError(f"beta must be above 1 for the star's light to be finite, not {beta!r}")
    alpha = fwhm / (2 * math.sqrt(2 ** (1 / beta) - 1))
    reach = min(alpha * math.sqrt(100 ** min(1 / (beta - 1), 10) - 1), 8 * fwhm)
    kernel = (1 + (_distances(size, reach) / alpha) ** 2) ** -beta
    return kernel / kernel.sum()


def _distances(size: int | None, reach: float) -> Tensor:
    """The distance of each pixel from the index `size // 2`, by default out to `reach`."""
    size = 2 * math.ceil(reach) + 1 if size is None else size
    check_count(size, "size")
    offsets = torch.arange(size, dtype=torch.float64) - size // 2
    return torch.hypot(offsets[:, None], offsets)
