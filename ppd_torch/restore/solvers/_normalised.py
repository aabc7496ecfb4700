"""What the solvers of photographs do before and after they solve."""

from typing import cast

from torch import Tensor

from ppd_torch.core.pixels import masked
from ppd_torch.imaging import ToneCurve
from ppd_torch.restore._model import Restored, Solver, Tiles
from ppd_torch.restore.solvers._clipping import (
    saturated,
    with_clipped_noise_restored,
    with_solid_black,
)
from ppd_torch.restore.solvers._highlights import Highlights, smoothed, without_highlights

_MOST_TRUST = 4.0


class NormalisedSolver(Solver):
    """A solver that is handed linear data in the model's units, with bounds where they clipped.

    A subclass writes `solve`.

    Attributes:
        unclips_noise: Whether `solve` itself gives back what clipping took from the noise.
        keeps_black: Whether solid black is handed back as it was.
    """

    unclips_noise = False
    keeps_black = True

    def solve(self, tiles: Tiles) -> Restored:
        """Like `restore`, with the values in the units of each model."""
        raise NotImplementedError

    def restore(self, tiles: Tiles) -> Restored:
        pixels, model = tiles.pixels, tiles.models[0]
        is_camera = not (model.prior.is_verbatim or model.likelihood.counts_photons)
        if is_camera:
            values = pixels.values if self.unclips_noise else with_clipped_noise_restored(tiles)
            pixels = pixels._replace(values=values, clipped=saturated(tiles))
        tone = model.sensor.tone
        if tone.is_curved:
            tone = ToneCurve(*tiles.columns(lambda model: cast(tuple, model.sensor.tone)))
            trust = _trust(tiles, tone) if is_camera else None
            pixels = pixels._replace(values=tone.decode(pixels.values), trust=trust)
        highlights = Highlights()
        if model.sensor.has_highlights:
            pixels, highlights = without_highlights(pixels, tiles)

        offset, scale = tiles.columns(lambda model: model.units)
        result = self.solve(
            tiles._replace(pixels=pixels._replace(values=(pixels.values - offset).div_(scale)))
        )
        images, predicted = (
            tone.encode((part * scale).add_(offset + light))
            for part, light in zip(result[:2], highlights[:2], strict=True)
        )
        if model.likelihood.counts_photons:
            images.clamp_(min=0)
        if self.keeps_black and not model.prior.is_verbatim:
            images = with_solid_black(images, tiles)
        return result._replace(images=images, predicted=predicted, weights=highlights.weights)


def _trust(tiles: Tiles, tone: ToneCurve) -> Tensor:
    """Weigh each pixel so that the prior is as strong beside it as its own errors call for."""
    # Undoing the curve multiplies the noise by the slope s, but the scene's contrast too. So the
    # best weight for the prior grows as s, and not as s², which is where a variance would lead.
    slope = tone.slope(masked(*tiles.pixels[:2], 0.5 * (tone.black + tone.white)))
    error = slope.mean(1, keepdim=True) / tiles.column(lambda model: model.sensor.noise_gain)
    return (1 / smoothed(error, 2)).clamp(max=_MOST_TRUST)
