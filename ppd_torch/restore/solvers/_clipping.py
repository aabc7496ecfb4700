"""Pixels that met the ends of the sensor's range."""

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ppd_torch.core.items import per_item, uploaded
from ppd_torch.core.pixels import both
from ppd_torch.restore._model import ImageModel, Sensor, Tiles

_HALF_NORMAL_MEAN = 0.8  # how far beyond the limit clipped noise lies on average, in deviations
_LEAST_BIAS = 5e-5  # of the range, averaged over the image
_LEAST_SATURATED, _LEAST_BLACK = 1e-5, 0.02  # shares of all values


def saturated(tiles: Tiles) -> Tensor | None:
    """Where the true value may be any amount higher, or None if that is nowhere."""

    def level(model: ImageModel) -> float:
        limits = model.sensor.limits
        return limits.high if limits.share_high > _LEAST_SATURATED else torch.inf

    clips = min(map(level, tiles.models)) < torch.inf
    return tiles.pixels.values >= tiles.column(level) if clips else None


def with_clipped_noise_restored(tiles: Tiles) -> Tensor:
    """Give back what clipping took from the noise, which would grey the shadows and highlights."""
    result = values = tiles.pixels.values
    for ends in zip(*(_shifted_ends(model.sensor) for model in tiles.models), strict=True):
        if any(shift for _, shift in ends):
            limit, shift = (per_item(column, values) for column in uploaded(ends, values).T)
            clipped = values == limit
            # A solid area is not noise that was clipped.
            result = result.addcmul(clipped ^ _eroded_by_a_cross(clipped), shift)
    return result


def _shifted_ends(sensor: Sensor) -> list[tuple[float, float]]:
    """Both ends of the range, each with the shift of its pixels, which is 0 unless it matters."""
    limits, shift = sensor.limits, _HALF_NORMAL_MEAN * sensor.noise
    ends = (limits.low, -shift, limits.share_low), (limits.high, shift, limits.share_high)
    return [(end, own * (shift * share > _LEAST_BIAS * sensor.span)) for end, own, share in ends]


def with_solid_black(images: Tensor, tiles: Tiles) -> Tensor:
    """Put back the areas at the lowest value in every channel, which no light has reached."""

    def level(model: ImageModel) -> float:
        limits = model.sensor.limits
        return limits.low if limits.share_low > _LEAST_BLACK else -torch.inf

    if max(map(level, tiles.models)) == -torch.inf:
        return images
    values, mask = tiles.pixels[:2]
    core = both(values.amax(1, keepdim=True) <= tiles.column(level), mask)
    assert core is not None
    core = _eroded_by_a_cross(_eroded_by_a_cross(core))
    return with_input(images, values, ~_eroded_by_a_cross(_eroded_by_a_cross(~core)))


def with_input(images: Tensor, given: Tensor, area: Tensor) -> Tensor:
    """The images, with the input put back in an area. In an enlargement its pixels are blocks."""
    if (size := images.shape[2:]) != given.shape[2:]:
        given, area = interpolate(given, size), interpolate(area.to(given), size) > 0
    return given.where(area, images)


def _eroded_by_a_cross(area: Tensor) -> Tensor:
    """The pixels whose neighbours along each axis lie in the area too."""
    area = area.view(torch.uint8)  # For which torch has vectorised code.
    inside = area.clone()
    for dim in range(2, area.ndim):
        length = area.shape[dim] - 1
        for here, neighbour in ((0, 1), (1, 0)):
            inside.narrow(dim, here, length).bitwise_and_(area.narrow(dim, neighbour, length))
    return inside.view(torch.bool)
