"""A field of kernels that was estimated, and how much of a restoration under it is kept."""

import math
from collections.abc import Sequence
from functools import cached_property

from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from ppd_torch.estimate import dilated
from ppd_torch.estimate.blur import BlurEstimate, KernelField, zoomed
from ppd_torch.imaging import BlurField, Box, Pixels
from ppd_torch.restore._model import Restored

_CELL, _CELLS = 4, 3  # pixels of the reduced copy, and how many of those each mean takes in
_PLAIN_MISFIT, _LEAST_MISFIT = 1.3, 0.2  # of the noise, and of the field's error
_MOST_MISFIT = 0.08  # of the change, both squared


class EstimatedField(BlurField):
    """Its kernels are those of a reduced copy, and are enlarged only for a solver that needs it.

    Attributes:
        reduced: The blur of that copy.
    """

    def __init__(self, estimate: BlurEstimate, field: KernelField, size: Sequence[int]) -> None:
        self.field, self.size = field, tuple(size)
        self.reduced = BlurField(field.kernels(), [math.ceil(side / field.factor) for side in size])
        self.kernel = estimate.kernel.cpu().double()[None, None]
        self.steady_length = field.factor * self.reduced.steady_length

    @property
    def is_dense(self) -> bool:
        return True

    @cached_property
    def kernels(self) -> Tensor:  # type: ignore[override]
        return self.field.enlarged().kernels()

    def kernel_within(self, box: Box) -> Tensor:
        factor = self.field.factor
        small = tuple(slice(own.start // factor, math.ceil(own.stop / factor)) for own in box)
        kernels = self.reduced.kernel_within(small)
        return zoomed(max(kernels, key=lambda own: float(own.max())), factor)[None].double()

    def steadiest_box(self, size: Sequence[int]) -> Box:
        return tuple(slice(0, side) for side in size)

    def tempered(self, pixels: Pixels, result: Restored) -> Restored:
        """The result of a tile without holes, taken back towards it wherever there is doubt."""
        share = self._share(pixels, result.images, result.predicted)
        images, predicted = (pixels.values.lerp(own, share) for own in result[:2])
        return result._replace(images=images, predicted=predicted)

    def _share(self, pixels: Pixels, images: Tensor, predicted: Tensor) -> Tensor:
        """How far each pixel of a tile goes from the input to its restoration.

        It stays where the field has no blur. It also holds back where the result, blurred again,
        misses the input by much for the change that it makes, as it does beside a sharper edge.
        """
        field, given = self.field, pixels.values
        rows, columns, blurred = BlurField(field.blurred_shares(), self.size).within(pixels)
        blurred = rows.to(given) @ blurred[..., 0, 0].movedim(2, 0).to(given) @ columns.T.to(given)
        misfit, change = (
            _local_mean(
                (blurred * (other - predicted)).square().mean(1, keepdim=True), _CELL * field.factor
            )
            for other in (given, images)
        )
        plain = (_PLAIN_MISFIT * field.noise) ** 2 + (_LEAST_MISFIT * field.error) ** 2
        doubt = dilated((misfit - plain).relu() / (change + plain), 1) / _MOST_MISFIT
        trusted = interpolate(
            (-doubt.square()).exp(), scale_factor=_CELL * field.factor, mode="bilinear"
        )
        # The border of a sharp part lies anywhere between two nodes, so it gets the nearer half.
        return (2 * blurred - 1).relu() * trusted[..., : given.shape[2], : given.shape[3]]


def _local_mean(planes: Tensor, cell: int) -> Tensor:
    cells = avg_pool2d(planes, cell, ceil_mode=True)
    for _ in range(2):
        cells = pad(cells, [_CELLS // 2] * 4, "replicate")
        cells = avg_pool2d(cells, _CELLS, 1)
    return cells
