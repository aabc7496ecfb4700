"""What changes in the model of a photograph if its blur varies, or if it is enlarged."""

from collections.abc import Sequence
from dataclasses import replace

from ppd_torch.core.constants import fitted
from ppd_torch.core.notes import Note
from ppd_torch.imaging import BicubicReduction, BlurField, Pixels, Subsampled, edge_terms
from ppd_torch.restore._model import ImageModel, Restored
from ppd_torch.restore._options import DeblurOptions, GivenNumbers
from ppd_torch.restore._variational import VariationalRestorer

# These are shares of the image's range.
_NEGLIGIBLE_NOISE, _VISIBLE_GRAIN = 0.012, 0.02


def adapted(model: ImageModel, options: DeblurOptions, given: GivenNumbers) -> ImageModel:
    """Correct parameters that were chosen as if one kernel had blurred the image at its scale."""
    blur, names = model.degradation, []
    if isinstance(blur, Subsampled):
        # Shrinking removes most noise, and makes texture look like it. So the noise in a reduced
        # image is believed only if the user gave it.
        span = model.limits.high - model.limits.low
        is_noisy = (given.noise or 0.0) > _NEGLIGIBLE_NOISE * span
        is_reduced = isinstance(blur.fine, BicubicReduction) and not is_noisy
        names.append(f"{'reduced' if is_reduced else 'sampled'} {blur.scale}")
        is_free = not (options.prior or options.likelihood or options.method or given.weight)
        if is_reduced and is_free:
            model = replace(model, restorer=EnlargingRestorer())
        if is_reduced and given.noise is None and model.noise > _VISIBLE_GRAIN * span:
            text = (
                "Fine grain was taken for texture, and so was sharpened; if it is noise, give "
                f"noise={model.noise:.2g}."
            )
            model = replace(model, notes=(*model.notes, Note(text)))
        blur = blur.fine
    if isinstance(blur, BlurField):
        names.append("varying")
    return _with_factors(model, names, given) if names else model


def _with_factors(model: ImageModel, names: Sequence[str], given: GivenNumbers) -> ImageModel:
    parameters = model.parameters
    for name in names:
        factors = fitted("reconstruct")["forward_models"][name]
        heavier = factors["weight"] if given.weight is None else 1.0
        prior_delta = parameters.prior_delta * factors["threshold"] / heavier
        # What the pixels do not show moves only as fast as the data term's step allows.
        longer = factors["data_delta"] * prior_delta ** factors["data_delta_power"]
        parameters = parameters._replace(
            weight=parameters.weight * heavier,
            coarse_share=min(parameters.coarse_share * factors["coarse_share"], 1.0),
            data_delta=parameters.data_delta * longer,
            prior_delta=prior_delta,
            updates=max(parameters.updates, round(factors["updates"])),
        )
    return replace(model, parameters=parameters)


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
