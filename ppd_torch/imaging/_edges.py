"""Second derivatives along and across edges, from which an enlargement is corrected."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ppd_torch.core.items import safe_divide
from ppd_torch.functions import mix
from ppd_torch.imaging._colour import opponent_basis
from ppd_torch.imaging._enlargement import LEAST_NOISE, Subsampled
from ppd_torch.imaging._observation import Pixels
from ppd_torch.operators import Blur, gaussian_kernel, pad

_WIDTHS = (0.25, 0.5, 1.0)  # Of the Gaussians that smooth the image, in pixels of the small image.
_NEIGHBOURHOOD = 0.8  # The width over which the direction of an edge is averaged, likewise.
_TEXTURE = 1.5  # And the width over which texture is told from calm.
_FINEST = 0.03  # The power of faint texture at the finest scale, in the units of `LEAST_NOISE`.
_FAINT_SLOPE = 0.05  # An edge counts half when it rises by this share of the range in one pixel.


class EdgeCorrection:
    """Mends an enlargement with `_edge_terms`, and then restores its agreement with the pixels.

    The terms so act only on what the pixels leave open, which depends little on the kernel.

    Args:
        noise: (B, 1, 1, 1), its standard deviation, in units in which the image's range is 1.
        power: The same, as `Subsampled.linear_estimate` takes it.

    Attributes:
        clearness: (B, 1, 1, 1), from 0 to 1 as the finest detail of the pixels exceeds the noise.
    """

    def __init__(self, sampling: Subsampled, pixels: Pixels, noise: Tensor, power: Tensor) -> None:
        self.scale, self.blur = sampling.scale, Blur(sampling.fine.kernel.to(noise), "symmetric")
        power, detail = power + LEAST_NOISE, _FINEST * sampling.transmission(0).to(noise)
        self.clearness = detail / (detail + power)
        self.enlarged = lambda values: sampling.linear_estimate(
            pixels._replace(values=values), power
        )
        self.linear = self.enlarged(pixels.values)
        # Where the slopes are no more than noise explains, agreeing would only bring it back.
        # Colour is mostly calm where brightness is not, so the two are judged apart.
        self.basis = opponent_basis(self.linear.shape[1], noise)
        down, right = (_slope(mix(self.basis, self.linear), dim) for dim in (-2, -1))
        steepness = self.scale**2 * _smoothed(down**2 + right**2, _TEXTURE * self.scale)
        self.calm = safe_divide(noise**2, noise**2 + steepness)

    def terms(self, image: Tensor) -> Iterator[Tensor]:
        """The images that the coefficients multiply. The first four come again where it is calm."""
        for index, term in enumerate(_edge_terms(image, self.linear, self.scale)):
            yield from (term, self._where_calm(term)) if index < 4 else (term,)

    def agreeing(self, change: Tensor, residual: Tensor | float) -> Tensor:
        """`change`, and what it then takes to explain the `residual` of the pixels."""
        missing = self.enlarged(residual - self.recorded(change))
        return change + missing - self._where_calm(missing)

    def _where_calm(self, image: Tensor) -> Tensor:
        return mix(self.basis.T, self.calm * mix(self.basis, image))

    def recorded(self, change: Tensor) -> Tensor:
        return self.blur(change)[..., :: self.scale, :: self.scale]

    def applied(
        self, image: Tensor, residual: Tensor, coefficients: Sequence[Sequence[float]]
    ) -> tuple[Tensor, Tensor]:
        """The mended image and its residual. Each pair of coefficients spans `clearness`."""
        change = torch.zeros_like(image)
        for term, (murky, clear) in zip(self.terms(image), coefficients, strict=True):
            change.addcmul_(term, murky + (clear - murky) * self.clearness)
        change = self.agreeing(change, residual)
        return image + change, residual - self.recorded(change)


def _edge_terms(image: Tensor, linear: Tensor, scale: int) -> Iterator[Tensor]:
    """Yield images whose weighted sum estimates the error of an enlargement.

    The prior treats all directions alike, so it leaves slanted edges stepped. Smoothing along an
    edge and sharpening across it mends that. The terms are second derivatives at three widths,
    and the way to the linear estimate. Each comes plain, and weighted by how clear the direction
    of the edge is and by how strong the edge is.

    Args:
        image: The (B, C, H, W) enlargement, in units in which the image's range is 1.
        linear: The linear estimate of the same.
    """
    down, right = (_slope(_smoothed(image, 0.3 * scale), dim) for dim in (-2, -1))
    products = [down * down - right * right, 2 * down * right, down * down + right * right]
    tensor = torch.cat([product.mean(1, keepdim=True) for product in products], 1)
    cosine, sine, energy = _smoothed(tensor, _NEIGHBOURHOOD * scale).split(1, 1)
    faint = (_FAINT_SLOPE / scale) ** 2
    # These two are the cosine and the sine of twice the edge's angle, times its clarity.
    cosine, sine = (part / (energy + 1e-4 * faint) for part in (cosine, sine))
    clarity, strength = cosine * cosine + sine * sine, energy / (energy + faint)
    gates = 1, clarity, strength, clarity * strength
    yield from ((linear - image) * gate for gate in gates)
    for width in _WIDTHS:
        smooth = _smoothed(image, width * scale)
        vertical, horizontal = (
            pad(smooth, d, 1, 1, "symmetric").diff(n=2, dim=d) for d in (-2, -1)
        )
        mixed = 2 * _slope(_slope(smooth, -2), -1)
        # The sum of these two is twice the derivative across the edge, and their difference along.
        for term in (vertical + horizontal, cosine * (vertical - horizontal) + sine * mixed):
            yield from (term * gate for gate in gates)


def _smoothed(image: Tensor, width: float) -> Tensor:
    return Blur(gaussian_kernel(width), "symmetric")(image)


def _slope(image: Tensor, dim: int) -> Tensor:
    padded, size = pad(image, dim, 1, 1, "symmetric"), image.shape[dim]
    return (padded.narrow(dim, 2, size) - padded.narrow(dim, 0, size)) / 2
