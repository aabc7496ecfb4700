"""The restorer for an image that is enlarged without a kernel."""

from collections.abc import Sequence

from ppd_torch.core.constants import fitted
from ppd_torch.imaging import Pixels, Subsampled, edge_terms
from ppd_torch.restore._model import ImageModel, Restored
from ppd_torch.restore._options import DeblurOptions
from ppd_torch.restore._variational import VariationalRestorer


class EnlargingRestorer(VariationalRestorer):
    """Solves as usual, then adds `edge_terms` with coefficients that were fitted by least squares.

    The correction smooths the steps of slanted edges, and goes back towards the linear estimate
    in texture, which the prior flattens.
    """

    def solve(
        self, pixels: Pixels, models: Sequence[ImageModel], options: DeblurOptions
    ) -> Restored:
        result, sampling = super().solve(pixels, models, options), models[0].degradation
        assert isinstance(sampling, Subsampled)
        terms = edge_terms(result.images, sampling.linear_estimate(pixels), sampling.scale)
        coefficients = fitted("reconstruct")["edges"][str(sampling.scale)]
        images = result.images.clone()
        for term, coefficient in zip(terms, coefficients, strict=True):
            images.add_(term, alpha=coefficient)
        return result._replace(images=images)
