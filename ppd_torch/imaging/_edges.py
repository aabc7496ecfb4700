"""Second derivatives along and across edges, from which an enlargement is corrected."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ppd_torch.operators import Blur, gaussian_kernel, pad

_WIDTHS = (0.25, 0.5, 1.0)  # Of the Gaussians that smooth the image, in pixels of the small image.
_NEIGHBOURHOOD = 0.8  # The width over which the direction of an edge is averaged, likewise.
_FAINT_SLOPE = 0.05  # An edge counts half when it rises by this share of the range in one pixel.


def edge_terms(image: Tensor, linear: Tensor, scale: int) -> Iterator[Tensor]:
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
