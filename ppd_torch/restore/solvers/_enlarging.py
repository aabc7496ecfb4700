"""Enlargement: the minimiser, and a fitted correction of what its prior gets wrong."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from ppd_torch.core.constants import fitted
from ppd_torch.core.pixels import masked
from ppd_torch.imaging import EdgeCorrection, Pixels, Subsampled
from ppd_torch.restore._model import ImageModel, Restored, Tiles
from ppd_torch.restore.solvers._variational import VariationalSolver


@dataclass(frozen=True)
class EnlargingSolver(VariationalSolver):
    """Solves as usual, then applies an `EdgeCorrection` in a few passes.

    It smooths the steps of slanted edges, and gives back the texture that the prior flattens.

    Attributes:
        name: That of the coefficients, which were fitted by least squares.
        noise: The white noise that the image is taken to have, in its own units.
        contrast: That of the image, in the same units.
    """

    name: str
    noise: float
    contrast: float

    def solve(self, tiles: Tiles) -> Restored:
        result, pixels = super().solve(tiles), tiles.pixels
        # Holes, and the light beyond a saturated pixel, are best known from the minimiser.
        target = masked(pixels.values, pixels.mask, result.predicted)
        if pixels.clipped is not None:
            target = target.maximum(result.predicted).where(pixels.clipped, target)
        images, residual = result.images, target - result.predicted
        correction = self._correction(tiles, Pixels(target))
        for coefficients in fitted("reconstruct")["enlargement"]["edges"][self.name]:
            images, residual = correction.applied(images, residual, coefficients)
        return result._replace(images=images, predicted=target - residual)

    def batch_key(self, model: ImageModel, region: Sequence[range]) -> object:
        return super().batch_key(model, region), self.name

    def _correction(self, tiles: Tiles, pixels: Pixels) -> EdgeCorrection:
        constants, sampling = fitted("reconstruct")["enlargement"], tiles.forward
        assert isinstance(sampling, Subsampled)

        def column(field: str) -> Tensor:
            return tiles.column(lambda m: getattr(m.solver, field) / m.units.scale)

        power = constants["noise"] * (column("noise") / column("contrast")) ** 2
        noise = constants["calm"] * column("noise")
        return EdgeCorrection(sampling, pixels, noise, power)
