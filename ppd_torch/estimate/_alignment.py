"""Where a frame lies on another of the same scene, and how much brighter it is.

Frames with different blurs do not look alike, so each is first given the other's blur too. A search
over turns and shifts on small copies gives a start, which Gauss-Newton steps refine from coarse to
fine.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import fft, ndimage
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ppd_torch.core.fourier import fourier_multiply
from ppd_torch.core.items import squared_modulus
from ppd_torch.imaging import Grid
from ppd_torch.operators import transfer_function

_COARSEST = 160  # pixels along the longer side
# A hand turns a camera by a few degrees, and a telescope's mount by any angle. Where several turns
# fit a symmetric scene, the least is taken.
_TURNS, _DOUBT_PER_DEGREE = sorted(range(-174, 181, 6), key=abs), 5e-4
_POINTS, _STEPS, _SETTLED = 20_000, 12, 0.01
_SHADING = 6.0  # What is smoother than a Gaussian of this many pixels is not compared.
# Details that correlate this well match. Noisy frames stay far below it, and must only beat chance.
_SURE, _LEAD = 0.75, 0.3
_MOST_STRETCH = 1.06  # A map that is further from a turn and a zoom was forced on the frame.
_SAME_EXPOSURE, _MOST_CLIPPED = 0.1, 0.02
_BLOCK = 8  # Exposures are compared on the means of blocks of this side.


class Alignment(NamedTuple):
    """How a frame relates to the reference.

    Attributes:
        matrix: (3, 3). It takes (row, column, 1) of the reference to that place in the frame.
        gain, offset: (C,), such that gain · frame + offset is as bright as the reference.
        matches: Whether their details are more alike than those of two scenes can be by chance.
    """

    matrix: NDArray
    gain: NDArray
    offset: NDArray
    matches: bool


def align(reference: Tensor, frame: Tensor, kernels: tuple[Tensor, Tensor]) -> Alignment:
    """Align two (C, H, W) images on the CPU, which have these (h, w) blurs."""
    images = torch.stack([reference, frame])
    found = _aligned(images, kernels)
    if np.allclose(found.gain, 1, atol=_SAME_EXPOSURE):
        return found
    # The brighter frame has clipped what the other still shows, which would pass for a movement.
    gain, offset = (torch.from_numpy(own).to(frame)[:, None, None] for own in found[1:3])
    images[1] = offset.addcmul(frame, gain)
    again = _aligned(images.minimum(images.amax((2, 3), keepdim=True).amin(0)), kernels)
    return again._replace(
        gain=again.gain * found.gain, offset=again.gain * found.offset + again.offset
    )


def _aligned(images: Tensor, kernels: tuple[Tensor, Tensor]) -> Alignment:
    pair = _equally_blurred(images, kernels)
    levels = [pair.mean(1)]
    while max(levels[-1].shape[1:]) > _COARSEST and min(levels[-1].shape[1:]) >= 32:
        levels.append(avg_pool2d(levels[-1], 2))
    details = [(_details(first.numpy()), _details(second.numpy())) for first, second in levels]
    matrix, likeness = _refined(*details[-1], _searched(*details[-1]))
    for planes in details[-2::-1]:
        matrix, _ = _refined(*planes, enlarged(matrix, 2))
    most, least = np.linalg.svd(matrix[:2, :2], compute_uv=False)
    is_alike = likeness > _SURE or likeness > _chance(*details[-1])
    gain, offset = _exposure(pair, images >= images.amax((2, 3), keepdim=True), matrix)
    return Alignment(matrix, gain, offset, is_alike and most < _MOST_STRETCH * least)


def _chance(reference: NDArray, frame: NDArray) -> float:
    """The likeness that another scene could reach. The mirrored frame stands for one."""
    mirrored = frame[:, ::-1]
    return _LEAD + _refined(reference, mirrored, _searched(reference, mirrored))[1]


def enlarged(matrix: NDArray, factor: float) -> NDArray:
    """The same map, for images of the same area with this many times as many pixels a side."""
    zoom = np.array([[factor, 0, (factor - 1) / 2], [0, factor, (factor - 1) / 2], [0, 0, 1]])
    return zoom @ matrix @ np.linalg.inv(zoom)


def _equally_blurred(pair: Tensor, kernels: tuple[Tensor, Tensor]) -> Tensor:
    """Give each image the other's blur, and undo as much of the two as they have in common."""
    grid = Grid.for_fft(pair.shape[2:], [*map(max, kernels[0].shape, kernels[1].shape)])
    others = torch.stack([transfer_function(k.to(pair), grid.shape) for k in kernels[::-1]])
    filters = others * (squared_modulus(others).mean(0) + 0.02).rsqrt()
    return grid.crop(fourier_multiply(grid.extend(pair), filters[:, None]))


def _details(plane: NDArray) -> NDArray:
    """The plane without its finest noise and its shading, over its root mean square."""
    plane = plane.astype(np.float64)
    details = ndimage.gaussian_filter(plane, 1.0) - ndimage.gaussian_filter(plane, _SHADING)
    return details / (details.std() or 1)


def _turn(degrees: float, shape: tuple[int, ...]) -> NDArray:
    cosine, sine = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    matrix, centre = np.array([[cosine, -sine, 0], [sine, cosine, 0], [0, 0, 1]]), np.array(shape)
    matrix[:2, 2] = (np.eye(2) - matrix[:2, :2]) @ (centre - 1) / 2
    return matrix


def _searched(reference: NDArray, frame: NDArray) -> NDArray:
    """The turn and the whole shift under which the planes correlate best."""
    # The limit keeps one bright thing, such as a cosmic ray, from deciding alone.
    reference, frame = (own.clip(-2, 2).astype(np.float32) for own in (reference, frame))
    shape = np.array([fft.next_fast_len(side + side // 2, real=True) for side in frame.shape])
    wanted, found = fft.rfft2(reference, shape).conj(), []
    for degrees in _TURNS:
        matrix = _turn(degrees, frame.shape)
        turned = ndimage.affine_transform(frame, matrix, order=1)
        scores = fft.irfft2(fft.rfft2(turned, shape) * wanted, shape)
        shift = (np.unravel_index(scores.argmax(), scores.shape) + shape // 2) % shape - shape // 2
        matrix[:2, 2] += matrix[:2, :2] @ shift
        found.append((scores.max() * (1 - _DOUBT_PER_DEGREE * abs(degrees)), matrix))
    return max(found, key=lambda own: own[0])[1]


def _refined(reference: NDArray, frame: NDArray, matrix: NDArray) -> tuple[NDArray, float]:
    """Improve an affine map on the steepest pixels. Return it, and the correlation under it."""
    slopes = np.array(np.gradient(np.pad(reference, 1, "edge")))[:, 1:-1, 1:-1].reshape(2, -1)
    count = max(min(_POINTS, reference.size // 2), 1)
    chosen = np.argpartition(np.hypot(*slopes), -count)[-count:]
    places = np.stack([*np.unravel_index(chosen, reference.shape), np.ones(count)])
    # About the middle and in units of the size, all six unknowns move a pixel about equally far.
    size, (middle_row, middle_column) = max(reference.shape) / 2, np.array(reference.shape) / 2
    centring = np.array([[1, 0, -middle_row], [0, 1, -middle_column], [0, 0, size]]) / size
    wanted = reference.ravel()[chosen]
    moves = (slopes[:, None, chosen] * (centring @ places)).reshape(6, -1)
    columns, splines = np.vstack([moves, wanted]), ndimage.spline_filter(frame, mode="mirror")
    for _ in range(_STEPS):
        where = (matrix @ places)[:2]
        # The rim is left out, because what lies past it has tainted the details there.
        inside = ((where > 2) & (where < np.array(frame.shape)[:, None] - 3)).all(0)
        seen = ndimage.map_coordinates(splines, where, mode="mirror", prefilter=False) * inside
        target = wanted * inside
        error = target - seen * (np.abs(target).sum() / (np.abs(seen).sum() or 1))
        # Cauchy's weights let go of whatever only one of the frames shows.
        scale = 4 * np.median(np.abs(np.append(error[inside], 0))) + 1e-3
        weighted = columns * inside / (1 + (error / scale) ** 2)
        normal = np.einsum("ip,jp->ij", weighted, columns)
        normal += (1e-4 * np.trace(normal[:6, :6]) + 1e-12) * np.eye(7)
        step = np.linalg.solve(normal, np.einsum("ip,p->i", weighted, error))[:6].reshape(2, 3)
        matrix = matrix @ (np.eye(3) + np.vstack([step @ centring, np.zeros(3)]))
        if np.abs(step).max() < _SETTLED:
            break
    first, second = target.clip(-2, 2), seen.clip(-2, 2)
    likeness = (first * second).sum() / (np.sqrt((first**2).sum() * (second**2).sum()) or 1)
    return matrix, float(likeness * (inside.mean() > 0.25))


def _exposure(pair: Tensor, clipped: Tensor, matrix: NDArray) -> tuple[NDArray, ...]:
    """The gain and the offset of each channel."""
    block = min(_BLOCK, max(min(pair.shape[2:]) // 40, 1))
    moved, lines = enlarged(matrix, 1 / block), []
    # Smoothing first keeps the interpolation from dimming the stars of one frame alone.
    means = avg_pool2d(torch.cat([pair, clipped.to(pair)]), block).transpose(0, 1).double()
    for first, second, cut, also_cut in ndimage.gaussian_filter(means, (0, 0, 1.5, 1.5)):
        second, also_cut = (
            ndimage.affine_transform(x, moved, mode="mirror") for x in (second, also_cut)
        )
        seen = ndimage.affine_transform(np.ones_like(first), moved, order=0) > 0
        seen = ndimage.binary_erosion(seen, iterations=3)  # Smoothing has tainted both rims.
        seen &= cut + also_cut < _MOST_CLIPPED
        seen |= not seen.any()
        lines.append(_line(first[seen], second[seen]))
    return tuple(np.array(lines).T)


def _line(first: NDArray, second: NDArray) -> tuple[float, float]:
    """The slope and the intercept of `first` over `second`. Medians let go of what one alone shows.

    The slope is that of the rays from a point on the line, and so the two are found in turn.
    """
    middle, gain = np.median(second), 1.0
    run, level = second - middle, np.median(first)
    for _ in range(4):
        rise = first - level
        agrees = rise * run > 0
        # The appended slope of 1 decides where the images have no contrast at all.
        slopes = np.append(rise[agrees] / run[agrees], 1)
        weights = np.append(np.sqrt((rise * run)[agrees]), 0)[slopes.argsort()].cumsum()
        gain = np.sort(slopes)[np.searchsorted(weights, weights[-1] / 2)]
        level = np.median(first - gain * run)
    return gain, level - gain * middle
